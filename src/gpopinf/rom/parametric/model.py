"""A parametric reduced model: an average of members, each weighed by the error that it foresees at each time."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.basis import Basis
from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import paired_normal
from gpopinf.core.trajectory import Trajectory
from gpopinf.rom.averaging import owners, weights_of
from gpopinf.rom.inputs import unknown_effect, untested_inputs
from gpopinf.rom.outside import Outside, spread_of
from gpopinf.rom.parametric.runs import Case, Member, origins, same_inputs, since
from gpopinf.rom.space import Space
from gpopinf.rom.start import reduced_start
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

PILOT_DRAWS = 64
_RAMP = 0.15  # of the span: the lead by which what the backtest in time measures has set in
_DOUBLING = 0.3  # of a parameter's range: this far outside it, the variance is doubled
_BEND = 0.3  # the sd of the departure from a line through two values, halfway, beside the difference between them
_WIDEST = 2.0  # times the data's own spread, past which a band is inflated no further
_USELESS = 0.7  # a foreseen error, beside that of the mean: half of the variance is then unexplained
_USUAL_START = 3.0  # the largest mean square miss, in variances, of a start that the parameters account for
_ASIDE = 0.05  # of the ranges


@dataclass(frozen=True)
class Inflation:
    """By which a member's variance in each coordinate, (R,), must grow to explain its misses."""

    unseen: Array  # in runs that were left out
    ahead: Array  # past the end of its data
    started: Array  # in runs that were left out, given their first snapshots

    def at(self, case: Case, span: float) -> Array:
        """(T, R)."""
        usual = self.unseen if case.start is None else self.started
        return usual + np.clip((case.times / span - 1) / _RAMP, 0, 1)[:, None] * np.maximum(self.ahead - usual, 0)


@dataclass(frozen=True)
class Ensemble:
    """All that the fit adds to the basis and the data."""

    space: Space
    members: tuple[Member, ...]
    inflations: tuple[Inflation, ...]
    outside: Outside
    span: float  # of the longest run
    climate: Array  # (R,), each coordinate's standard deviation
    noise: Array  # (R,)

    def mix(self, case: Case, usable: list[int], draws: int, seed: int, integrator: str) -> tuple[Array, Array]:
        """Paths, (draws, T, R), shared out among the `usable` members; and their weights, (len(usable), T)."""
        drawn = [bounded(self.members[k].draw(case, draws, seed, integrator), self.climate, seed) for k in usable]
        return mixed(drawn, [self.inflations[k].at(case, self.span) for k in usable], self.climate)


def bounded(paths: Array, climate: Array, seed: int) -> Array:
    """With each unstable draw given way to one of the data's own spread."""
    normal = paired_normal(np.random.default_rng([seed, 7]), len(paths), len(climate))
    return np.where(np.isfinite(paths), paths, (climate * normal)[:, None])


def mixed(drawn: list[Array], inflations: list[Array], climate: Array) -> tuple[Array, Array]:
    """The mixture of the members' paths, each inflated by its (T, R) factor, and the weights, (M, T)."""
    means, variances = [each.mean(axis=0) for each in drawn], [each.var(axis=0) for each in drawn]
    weights = weights_of(
        [np.sum(own * factor, axis=1) + 1e-300 for own, factor in zip(variances, inflations, strict=True)]
    )
    centre = np.einsum("mt,mtr->tr", weights, means)
    owner, paths = owners(weights, len(drawn[0])), np.zeros(drawn[0].shape)
    for k in np.flatnonzero(weights.any(axis=1)):
        widest = np.maximum(_WIDEST * np.linalg.norm(climate), np.linalg.norm(means[k], axis=1))
        room = np.maximum(1, widest / np.sqrt(variances[k].sum(axis=1) + 1e-300))
        own = means[k] + np.minimum(np.sqrt(inflations[k]), room[:, None]) * (drawn[k] - means[k])
        np.copyto(paths, own, where=(owner == k)[:, :, None])
    return paths + centre - paths.mean(axis=0), weights


@dataclass(frozen=True)
class ParametricRom:
    """It forecasts at `point`; see `at`."""

    basis: Basis  # of R modes
    trajectories: list[Trajectory]  # the training runs, in those
    ensemble: Ensemble
    point: Array  # (p,)

    @property
    def states(self) -> int:
        """R."""
        return len(self.basis.modes)

    def at(self, point: Array) -> "ParametricRom":
        """The same model, at other parameters."""
        return replace(self, point=point)

    def usable(self, case: Case) -> list[int]:
        """The members that can forecast it. Only a polynomial takes a start, and the fallback knows of no inputs."""
        members, first = self.ensemble.members, origins(self.trajectories)
        followed = not case.inputs.width or all(
            same_inputs(case.inputs, since(run.inputs, origin), min(case.times[-1], run.times[-1] - origin))
            for run, origin in zip(self.trajectories, first, strict=True)
        )
        if case.start is not None:
            return [k for k, each in enumerate(members) if each.family == "polynomial"]
        return [k for k, each in enumerate(members) if followed or each.family != "fallback"]

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
        """Paths of the R coordinates."""
        ensemble, series = self.ensemble, np.vstack([each.values for each in self.trajectories])
        elapsed, inputs = scenario.solved_times - scenario.start_time, since(scenario.inputs, scenario.start_time)
        case, missed, findings = Case(self.point, elapsed, inputs), np.zeros(1), list[Finding]()
        if scenario.start is not None:
            start, missed, findings = reduced_start(self.basis, series, scenario.start)
            if not self._is_usual(case, start, seed, integrator):
                case = replace(case, start=start.values[0])
        if not (usable := self.usable(case)):
            raise InputError(
                "no member of this model can follow a new start or new inputs. Fit it with all --families."
            )
        paths = self._widened(case, usable, ensemble.mix(case, usable, draws, seed, integrator)[0], seed, integrator)
        size = max(np.sum(ensemble.climate**2), np.mean(np.sum(paths.mean(axis=0) ** 2, axis=1)))
        if (useless := spread_of(paths) > _USELESS * np.sqrt(size)).any():
            findings.append(Finding("parametric_past_skill", {"time": scenario.times[useless][0]}))
        findings += self.doubts() + untested_inputs(self.trajectories, scenario)
        if any(each.code == "untested_input" for each in findings):
            normal = paired_normal(np.random.default_rng([seed, 13]), draws, self.states)
            paths += unknown_effect(self.trajectories, scenario) * normal[:, None]
        lead = np.maximum(elapsed - ensemble.span, 0)
        return Draws(paths, 0, findings, ensemble.outside.unresolved(series, paths, lead, missed))

    def doubts(self) -> list[Finding]:
        """A warning for each way in which the runs leave `point` untested."""
        space, findings = self.ensemble.space, []
        for k, (far, between) in enumerate(zip(space.beyond(self.point), self._between(), strict=True)):
            values = {"k": k, "low": space.points[:, k].min(), "high": space.points[:, k].max()}
            findings += [Finding("outside_parameters" if far else "between_two", values)] * bool(far or between)
        return findings + [Finding("aside_parameters")] * bool(space.aside(self.point) > _ASIDE)

    def _between(self) -> Array:
        """(p,): for a parameter that took only two values, 0 at those and 1 halfway; and 0 for the others."""
        space = self.ensemble.space
        bulge = np.abs(1 - 4 * space.unit(self.point[None])[0] ** 2)
        return np.where((np.array(space.levels) == 2) & (bulge > 1e-5), bulge, 0.0)

    def _is_usual(self, case: Case, start: Trajectory, seed: int, integrator: str) -> bool:
        """Whether `start` only confirms the one that was learned, whose hidden states are known too."""
        first, ensemble = replace(case, times=np.zeros(1)), self.ensemble
        if np.abs(origins(self.trajectories) - start.times[0]).min() > 1e-6 * ensemble.span or not self.usable(first):
            return False
        paths = ensemble.mix(first, self.usable(first), PILOT_DRAWS, seed, integrator)[0][:, 0]
        spread, miss = paths.var(axis=0).sum(), np.sum((paths.mean(axis=0) - start.values[0]) ** 2)
        return bool(
            spread < _USUAL_START * ensemble.noise.sum() and miss < _USUAL_START * (spread + ensemble.noise.sum())
        )

    def _widened(self, case: Case, usable: list[int], paths: Array, seed: int, integrator: str) -> Array:
        """For what no backtest can measure: the outside of the range, and the shape between only two values."""
        space, mean, climate = self.ensemble.space, paths.mean(axis=0), self.ensemble.climate
        room = np.maximum(1, _WIDEST * np.linalg.norm(climate) / (spread_of(paths) + 1e-300))
        factor = np.sqrt(1 + np.sum((space.beyond(self.point) / _DOUBLING) ** 2))
        paths = mean + np.minimum(factor, room)[:, None] * (paths - mean)
        unknown = np.square(min(space.aside(self.point), 1) * climate) * np.ones_like(mean)
        for k in np.flatnonzero(between := self._between()):
            ends = [
                replace(case, point=np.where(np.arange(space.width) == k, value, self.point))
                for value in (space.points[:, k].min(), space.points[:, k].max())
            ]
            low, high = (
                self.ensemble.mix(each, usable, PILOT_DRAWS, seed, integrator)[0].mean(axis=0) for each in ends
            )
            effect = np.maximum((high - low) ** 2, np.mean((high - low) ** 2, axis=0))
            unknown += min(_BEND * between[k], 2) ** 2 * effect
        normal = paired_normal(np.random.default_rng([seed, 23]), len(paths), self.states)
        return np.asarray(paths + np.sqrt(unknown) * normal[:, None])

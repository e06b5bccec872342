"""The calibration of a parametric model, by the runs that were left out. Time counts from each run's start."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Stream, student_scales
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.series.member import Request
from gpopinf.series.mixture import PILOT_DRAWS, USELESS, Calibration, Runs, weights_of
from gpopinf.series.truncation import spread_of
from gpopinf.studies.clocks import origins, same_inputs, since
from gpopinf.studies.space import Space

# Stored models forecast through these numbers, so they belong to the format.
_RAMP = 0.15  # of the span: the lead by which what the backtest in time measures has set in
_DOUBLING = 0.3  # of a parameter's range: this far outside it, the variance is doubled
_BEND = 0.3  # the sd of the departure from a line through two values, halfway, beside the difference between them
_WIDEST = 2.0  # times the data's own spread, past which a band is inflated no further
_USUAL_START = 3.0  # the largest mean square miss, in variances, of a start that the parameters account for
_ASIDE = 0.05  # of the ranges


@dataclass(frozen=True)
class Inflation:
    """By which a member's variance in each coordinate, (R,), must grow to explain its misses."""

    unseen: Array  # in runs that were left out
    ahead: Array  # past the end of its data
    started: Array  # in runs that were left out, given their first snapshots

    def at(self, scenario: Scenario, span: float) -> Array:
        """(T, R)."""
        usual = self.unseen if scenario.start is None else self.started
        share = np.clip((scenario.times / span - 1) / _RAMP, 0, 1)[:, None]
        return np.asarray(usual + share * np.maximum(self.ahead - usual, 0))


@dataclass(frozen=True)
class LeftOutErrors:
    """The mixture's misses in N runs that were left out, each beside the spread that it foresaw at that time.

    A member's variance is much the same at all times and independent between modes. A new run's miss is neither: it
    gathers where the signal is strong. So part of each draw is a random sum of these misses.
    """

    times: Array  # (G,)
    shapes: Array  # (N, G, R)
    share: Array  # (G,), of the variance; it is small where noise hides the misses
    freedom: float  # of Student's t, since a few runs show the size of a miss only roughly

    def applied(self, request: Request, paths: Array) -> Array:
        """`paths`, (draws, T, R), with that share of their variance replaced."""
        times, mean = request.scenario.times, paths.mean(axis=0)
        position = np.interp(times, self.times, np.arange(len(self.times)))
        before = position.astype(int)
        after, late = np.minimum(before + 1, len(self.times) - 1), (position - before)[:, None]
        shapes = (1 - late) * self.shapes[:, before] + late * self.shapes[:, after]
        past = np.maximum(times - self.times[-1], 0) / (_RAMP * (self.times[-1] or 1))
        lasting = np.maximum(1 - past, 0)[:, None]  # past the runs' end, the backtest in time takes over
        share = np.interp(times, self.times, self.share)[:, None] * lasting
        normal = request.normal(Stream.LEFT_OUT_ERRORS, len(shapes))[:, 0] / np.sqrt(len(shapes))
        seen = np.tensordot(normal, shapes * spread_of(paths)[:, None] * np.sqrt(share), 1)
        tails = student_scales(Stream.HEAVY_TAILS.generator(request.seed), len(paths), self.freedom)[:, None, None]
        deviations = (np.sqrt(1 - share) * (paths - mean) + seen) * (1 + (tails - 1) * np.sqrt(share / self.most))
        return np.asarray(mean + deviations - deviations.mean(axis=0))

    most = 0.7  # the share where there is no noise


@dataclass(frozen=True)
class ByRun(Calibration):
    """Each member is weighed by the error that it foresees at each time, at the scenario's parameters."""

    space: Space
    inflations: tuple[Inflation, ...]
    span: float  # of the longest run
    noise: Array  # (R,)
    left_out_errors: LeftOutErrors | None = None  # format 2 has none
    idle: tuple[int, ...] = ()  # members that are needed only outside the runs' span and ranges, or for a new start

    @property
    def sensor_noise(self) -> Array:
        """As the runs together show it."""
        return self.noise

    def lead(self, runs: Runs, scenario: Scenario) -> Array:
        """Past the end of the longest run."""
        return np.maximum(scenario.solved_times - scenario.start_time - self.span, 0)

    def ask(self, runs: Runs, request: Request) -> Request:
        """On the run's own clock, and without a start that only confirms the one that was learned."""
        given = request.scenario
        elapsed, inputs = given.solved_times - given.start_time, since(given.inputs, given.start_time)
        own = replace(request, scenario=Scenario(elapsed, 0.0, inputs, parameters=given.parameters))
        if given.start is not None and not self._is_usual(runs, own, given):
            own = replace(own, scenario=replace(own.scenario, start=given.start))
        if not self._usable(runs, own.scenario):
            raise InputError(
                "no member of this model can follow a new start or new inputs. Fit it with all --families."
            )
        return own

    def _usable(self, runs: Runs, scenario: Scenario) -> list[int]:
        if scenario.start is not None:
            return [k for k, each in enumerate(self.members) if each.takes_start]
        followed = not scenario.inputs.width or all(
            same_inputs(scenario.inputs, since(run.inputs, origin), min(scenario.times[-1], run.times[-1] - origin))
            for run, origin in zip(runs, origins(runs), strict=True)
        )
        return [k for k, each in enumerate(self.members) if followed or each.takes_inputs]

    def _is_usual(self, runs: Runs, request: Request, given: Scenario) -> bool:
        """Whether the parameters account for the given start, whose hidden states are then known too."""
        assert given.start is not None
        first = _pilot(request, times=np.zeros(1))
        on_time = np.abs(origins(runs) - given.start.times[0]).min() <= 1e-6 * self.span
        if not on_time or not self._usable(runs, first.scenario):
            return False
        paths = self.mix(runs, first).paths[:, 0]
        spread, miss = paths.var(axis=0).sum(), np.sum((paths.mean(axis=0) - given.start.values[0]) ** 2)
        return bool(spread < _USUAL_START * self.noise.sum() and miss < _USUAL_START * (spread + self.noise.sum()))

    def weigh(self, runs: Runs, request: Request) -> tuple[Array, dict[int, Draws]]:
        """A member that cannot forecast the scenario has none."""
        usable = self._usable(runs, request.scenario)
        needed = [k for k in usable if not self._resting(request.scenario, k, usable).all()]
        drawn = {k: self.members[k].draw(request) for k in needed}
        bounded = {k: self.bounded(request, each.paths) for k, each in drawn.items()}
        return self.weights_for(request.scenario, bounded), drawn

    def weights_for(self, scenario: Scenario, drawn: dict[int, Array]) -> Array:
        """(M, T), from these members' paths."""
        risks = np.full((len(self.members), len(scenario.times)), np.inf)
        for k, paths in drawn.items():
            risks[k] = np.sum(paths.var(axis=0) * self.inflations[k].at(scenario, self.span), axis=1) + 1e-300
            risks[k, self._resting(scenario, k, drawn)] = np.inf
        return weights_of(risks)

    def _resting(self, scenario: Scenario, member: int, usable: Collection[int]) -> Array:
        """At which times an idle member is left out, (T,)."""
        if (
            member not in self.idle
            or {*usable} <= {*self.idle}
            or self.space.distance_outside(scenario.parameters).any()
        ):
            return np.zeros(len(scenario.times), dtype=bool)
        return np.asarray(scenario.times <= self.span * (1 + 1e-9))

    def inflated(self, runs: Runs, request: Request, member: int, paths: Array) -> Array:
        """By its own factor for each coordinate."""
        mean, factor = paths.mean(axis=0), np.sqrt(self.inflations[member].at(request.scenario, self.span))
        widest = np.maximum(_WIDEST * np.linalg.norm(self.marginal_sd), np.linalg.norm(mean, axis=1))
        room = np.maximum(1, widest / np.sqrt(paths.var(axis=0).sum(axis=1) + 1e-300))
        return np.asarray(mean + np.minimum(factor, room[:, None]) * (paths - mean))

    def widened(self, runs: Runs, request: Request, paths: Array) -> Array:
        """For where the misses fell, the outside of the range, and the shape between only two values."""
        if self.left_out_errors and request.scenario.start is None:
            paths = self.left_out_errors.applied(request, paths)
        space, mean, point = self.space, paths.mean(axis=0), request.scenario.parameters
        room = np.maximum(1, _WIDEST * np.linalg.norm(self.marginal_sd) / (spread_of(paths) + 1e-300))
        factor = np.sqrt(1 + np.sum((space.distance_outside(point) / _DOUBLING) ** 2))
        paths = mean + np.minimum(factor, room)[:, None] * (paths - mean)
        unknown = np.square(min(space.distance_from_plane(point), 1) * self.marginal_sd) * np.ones_like(mean)
        for k in np.flatnonzero(between := self._between(point)):
            ends = [np.where(np.arange(space.width) == k, end(space.points[:, k]), point) for end in (min, max)]
            low, high = (self.mix(runs, _pilot(request, parameters=end)).paths.mean(axis=0) for end in ends)
            effect = np.maximum((high - low) ** 2, np.mean((high - low) ** 2, axis=0))
            unknown += min(_BEND * between[k], 2) ** 2 * effect
        return np.asarray(paths + np.sqrt(unknown) * request.normal(Stream.UNTESTED_PARAMETERS, len(self.marginal_sd)))

    def _between(self, point: Array) -> Array:
        """(p,): for a parameter that took only two values, 0 at those and 1 halfway; and 0 for the others."""
        bulge = np.abs(1 - 4 * self.space.normalised(point[None])[0] ** 2)
        return np.where((np.array(self.space.levels) == 2) & (bulge > 1e-5), bulge, 0.0)

    def warnings(self, runs: Runs, scenario: Scenario, drawn: Draws, basis_lead: Array) -> list[Finding]:
        """Where the forecast loses its skill, and each way in which the runs leave the parameters untested."""
        space, point, findings = self.space, scenario.parameters, []
        size = max(np.sum(self.marginal_sd**2), np.mean(np.sum(drawn.paths.mean(axis=0) ** 2, axis=1)))
        if (useless := spread_of(drawn.paths) > USELESS * np.sqrt(size)).any():
            findings.append(Finding("parametric_past_skill", {"time": scenario.times[useless][0]}))
        for k, (far, between) in enumerate(zip(space.distance_outside(point), self._between(point), strict=True)):
            values = {"k": k, "low": space.points[:, k].min(), "high": space.points[:, k].max()}
            findings += [Finding("outside_parameters" if far else "between_two", values)] * bool(far or between)
        return findings + [Finding("aside_parameters")] * bool(space.distance_from_plane(point) > _ASIDE)


def _pilot(request: Request, **changes: Array) -> Request:
    """A few draws of a changed scenario."""
    scenario = replace(request.scenario, **changes)  # type: ignore[arg-type]
    return replace(request, scenario=scenario, draws=PILOT_DRAWS, joint=False)

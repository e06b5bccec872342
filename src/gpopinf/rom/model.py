"""The refined reduced model: an average of members, with weights and bands from their backtests."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.basis import Basis
from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import paired_normal
from gpopinf.core.trajectory import Trajectory
from gpopinf.forecast.bands import UNSTABLE_SHARE
from gpopinf.rom.averaging import Record, owners, weights_of
from gpopinf.rom.inputs import unknown_effect, untested_inputs
from gpopinf.rom.member import Member, Request
from gpopinf.rom.outside import Outside, overshoot, spread_of
from gpopinf.rom.skill import Skill
from gpopinf.rom.start import reduced_start
from gpopinf.runtime.arrays import Array

_PILOT_DRAWS = 64  # from which the weights are found
_WIDEST = 1.5  # times the data's own spread, past which a band is inflated no further
_UNRESOLVED = 1.5e-3  # of the data's size, a span ahead: what terms too small to be found in clean data can grow to
_USELESS = 0.7  # a foreseen error, beside that of the mean: half of the variance is then unexplained
_DOUBTFUL = 0.45  # the same, past the lead up to which the backtests found skill
_LEAKY = 0.4  # the signal foreseen outside the basis, beside the data's size


@dataclass(frozen=True)
class Average:
    """All that the fit adds to the basis and the data."""

    members: tuple[Member, ...]
    records: tuple[Record, ...]
    outside: Outside
    skill: Skill
    input_offset: Array  # (p,), taken from the inputs before a member sees them
    climate: Array  # (R,), each coordinate's standard deviation, without the noise
    outlook: Array | None = None  # (M,), for `weights_of`; it holds where a forecast continues the data


@dataclass(frozen=True)
class FittedRom:
    """A forecast shares out its draws among the members, by weights that depend on the time and the scenario."""

    basis: Basis  # of R modes
    trajectories: list[Trajectory]  # the training data, in those
    average: Average

    @property
    def states(self) -> int:
        """R."""
        return len(self.basis.modes)

    def risks(self, scenario: Scenario, seed: int, integrator: str) -> Array:
        """The members' foreseen mean square errors, (M, T), for a scenario whose start is in the R coordinates."""
        request = self._request(scenario, _PILOT_DRAWS, seed, integrator)[0]
        variances = (self._bounded(member.draw(request).paths, seed).var(axis=0) for member in self.average.members)
        return np.array([record.risk(each) for record, each in zip(self.average.records, variances, strict=True)])

    def weigh(self, scenario: Scenario, seed: int, integrator: str) -> Array:
        """The members' weights, (M, T), for such a scenario."""
        if len(self.average.members) == 1:
            return np.ones((1, len(scenario.solved_times)))
        return weights_of(self.risks(scenario, seed, integrator), self.average.outlook if scenario.continues else None)

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
        """Paths of the R coordinates. An unstable draw gives way to one of the data's own spread."""
        series, missed = np.vstack([each.values for each in self.trajectories]), np.zeros(1)
        findings: list[Finding] = []
        if scenario.start is not None:
            start, missed, findings = reduced_start(self.basis, series, scenario.start)
            scenario = replace(scenario, start=start)
        weights = self.weigh(scenario, seed, integrator)
        request, lead = self._request(scenario, draws, seed, integrator)
        owner, paths = owners(weights, draws), np.zeros((draws, len(lead), self.states))
        mean, lost = np.zeros(paths.shape[1:]), np.zeros(draws, dtype=bool)
        for k in np.flatnonzero(weights.any(axis=1)).tolist():
            drawn, mine = self.average.members[k].draw(request), owner == k
            lost |= (np.isnan(drawn.paths[:, :, 0]) & mine).any(axis=1)
            own = self._inflated(k, self._bounded(drawn.paths, seed), request, lead)
            paths[mine] = own[mine]
            mean += weights[k, :, None] * own.mean(axis=0)
            findings += drawn.findings if weights[k].mean() >= 0.5 * weights.mean(axis=1).max() else []
        paths += mean - paths.mean(axis=0)  # free of the rounding of weights to whole draws
        if lost.mean() > UNSTABLE_SHARE and self.average.skill.useful_lead != 0:  # without skill, it says so instead
            findings.append(Finding("replaced", {"unstable": lost.sum(), "draws": draws}))
        findings += self._doubts(scenario.times, lead, paths, series) + untested_inputs(self.trajectories, scenario)
        if any(each.code == "untested_input" for each in findings):
            normal = paired_normal(np.random.default_rng([seed, 13]), draws, self.states)
            paths += unknown_effect(self.trajectories, scenario) * normal[:, None]
        return Draws(paths, int(lost.sum()), findings, self.average.outside.unresolved(series, paths, lead, missed))

    def _request(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> tuple[Request, Array]:
        """What to ask of a member, and each time's lead over the last data that the forecast uses."""
        data, offset = self.trajectories[scenario.trajectory], self.average.input_offset
        lead = np.maximum(scenario.times - (data.times[-1] if scenario.continues else scenario.start_time), 0)
        scenario, data = (replace(each, inputs=each.inputs.less(offset)) for each in (scenario, data))  # type: ignore[assignment]
        return Request(scenario, data, draws, seed, integrator), lead

    def _bounded(self, paths: Array, seed: int) -> Array:
        normal = paired_normal(np.random.default_rng([seed, 7]), len(paths), self.states)
        return np.where(np.isnan(paths), (self.average.climate * normal)[:, None], paths)

    def _inflated(self, k: int, paths: Array, request: Request, lead: Array) -> Array:
        """A member's paths, spread as widely as its backtests ask."""
        mean, average, member = paths.mean(axis=0), self.average, self.average.members[k]
        share, size = np.minimum(lead / average.outside.ramp, 1), np.linalg.norm(average.climate)
        widest = np.maximum(_WIDEST * size, np.linalg.norm(mean, axis=1))
        room = np.maximum(1, widest / np.maximum(spread_of(paths), 1e-300))
        factor = np.minimum(1 + (np.sqrt(average.records[k].inflation) - 1) * share[:, None], room[:, None])
        paths = mean + factor * (paths - mean)
        if followed := average.records[k].followed_noise:
            normal = paired_normal(np.random.default_rng([request.seed, 12]), len(paths), member.rank)[:, None]
            paths[:, :, : member.rank] += np.sqrt(followed / member.rank * (1 - share[:, None])) * normal
        if member.extrapolates:
            unknown = _UNRESOLVED * np.outer(lead / np.ptp(request.data.times), average.climate)
        else:  # the data say nothing of such dynamics outside their range: reach back to its edge
            starts = [] if request.scenario.start is None else [request.scenario.start.values[:1]]
            seen = np.vstack([*(each.values for each in self.trajectories), *starts])
            unknown = overshoot(mean, seen.min(axis=0), seen.max(axis=0)) / 2 * (lead[:, None] > 0)
        normal = paired_normal(np.random.default_rng([request.seed, 11]), len(paths), self.states)
        return paths + unknown * normal[:, None]

    def _doubts(self, times: Array, lead: Array, paths: Array, series: Array) -> list[Finding]:
        """The first of the times asked for at which the forecast is of little use, and why."""
        average, mean = self.average, paths.mean(axis=0)
        size = np.maximum(np.sum(average.climate**2), np.sum(mean**2, axis=1))
        leak = np.sqrt(average.outside.factor(lead, paths) * average.outside.ahead.sum() / size)
        error = np.hypot(spread_of(paths) / np.sqrt(size), leak)
        beyond = overshoot(mean, series.min(axis=0), series.max(axis=0))
        past_skill = lead > (np.inf if average.skill.useful_lead is None else average.skill.useful_lead)
        faults = {
            "leaving_basis": leak > _LEAKY,
            "past_skill": (leak <= _LEAKY) & (error > np.where(past_skill, _DOUBTFUL, _USELESS)),
            "outside_range": np.linalg.norm(beyond, axis=1) > np.linalg.norm(np.ptp(series, axis=0)) / 2,
        }
        return [
            Finding(code, {"time": times[at & (lead > 0)][0]}) for code, at in faults.items() if (at & (lead > 0)).any()
        ]

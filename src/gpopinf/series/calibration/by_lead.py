"""The calibration of a forecast in time: each member is weighed and widened by its backtests' misses at each lead."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Stream
from gpopinf.forecast.bands import UNSTABLE_SHARE
from gpopinf.runtime.arrays import Array
from gpopinf.series.calibration.novelty import input_distance, start_distance
from gpopinf.series.member import Request
from gpopinf.series.mixture import PILOT_DRAWS, USELESS, Calibration, Runs, Update, weights_of
from gpopinf.series.truncation import overshoot, spread_of

# Stored models forecast through these numbers, so they belong to the format.
_WIDEST = 1.5  # times the data's own spread, past which a band is inflated no further
_UNRESOLVED = 1.5e-3  # of the data's size, a span ahead: what terms too small to be found in clean data can grow to
_SHORT_START = 5  # snapshots
_FAVOUR = 3.0  # divides the risk of a structure that all the data support, and that a fold may be too short to find

_INNOVATIONS = 10
_DOUBTFUL = 0.45  # a foreseen error, beside that of the mean, past the lead up to which the backtests found skill
_FADED = 0.7  # a sinusoid's RMS, beside its amplitude
_LOCAL = 0.3  # the error of a generic map, a unit of distance from its data
_FAR = 0.2  # the distance at which the second order doubles that
_LEAKY = 0.4  # the signal foreseen outside the basis, beside the data's size
_BEATS = 0.8  # of the fallback's error: a few folds cannot show a smaller gain
_ACCURATE = 0.35  # an error that is useful even where persistence does as well


@dataclass(frozen=True)
class Record:
    """What a member's backtests and its evidence say of it."""

    inflation: Array  # (R,), by which each coordinate's variance must grow to explain the misses
    favoured: bool  # by decisive evidence within its family
    followed_noise: float = 0.0  # format 2: the variance of measurement noise that it takes for signal
    discount: float = 1.0  # format 2: on its variance, as far as its backtests missed by less
    backtest_error: float = 1.0  # its mean square miss in them, less the noise
    hindsight: float = 0.0  # the say of that miss in its risk
    start_factor: float = 1.0  # a factor on its risk from a start of only a few snapshots

    def risk(self, variance: Array) -> Array:
        """The mean square error to expect, (T,), where its draws have this `variance`, (T, R).

        The backtests' own misses would alone be a worse guide: they know neither the latest data nor the scenario.
        """
        foreseen = self.discount * variance @ np.maximum(self.inflation, 1) + self.followed_noise
        foreseen = foreseen / (_FAVOUR if self.favoured else 1) + 1e-300
        return np.asarray(foreseen ** (1 - self.hindsight) * self.backtest_error**self.hindsight)


@dataclass(frozen=True)
class Skill:
    """Each (L,). Errors leave out the held-out data's noise, and predicting the training mean scores 1."""

    lead: Array
    error: Array
    coverage: Array  # of the held-out data, by the 95% band with their noise added
    fallback_error: Array

    @property
    def useful_lead(self) -> float | None:
        """The last lead before the forecast ceases to beat the fallback for good. None if it does to the end."""
        useful = np.flatnonzero((self.error < _BEATS * np.minimum(self.fallback_error, 1)) | (self.error < _ACCURATE))
        if not len(useful):
            return 0.0
        return None if useful[-1] == len(self.lead) - 1 else float(self.lead[useful[-1]])


@dataclass(frozen=True)
class ByLead(Calibration):
    """Its backtests are forecasts from several origins in time, or of whole runs from their starts."""

    records: tuple[Record, ...]
    skill: Skill
    input_offset: Array  # (p,), taken from the inputs before a member sees them
    mean_risk: Array | None = None  # (M,), for `weights_of`; it holds where a forecast continues the data

    @property
    def sensor_noise(self) -> Array:
        """As the most trusted member found it."""
        return self.members[0 if self.mean_risk is None else int(self.mean_risk.argmin())].sensor_noise

    def updated(self, update: Update) -> Self:
        """With the records that the update has renewed, too."""
        return replace(super().updated(update), records=update.records, mean_risk=update.mean_risk)

    def lead(self, runs: Runs, scenario: Scenario) -> Array:
        """Since the end of the run that is continued, or else since the start."""
        origin = runs[scenario.trajectory].times[-1] if scenario.continues else scenario.start_time
        return np.maximum(scenario.times - origin, 0)

    def ask(self, runs: Runs, request: Request) -> Request:
        """With the inputs about their means."""
        scenario, data = request.scenario, request.data
        return replace(
            request,
            scenario=replace(scenario, inputs=scenario.inputs.less(self.input_offset)),
            data=replace(data, inputs=data.inputs.less(self.input_offset)),
        )

    def risks(self, request: Request) -> Array:
        """The members' foreseen mean square errors, (M, T). `request` is as they take it."""
        pilot = replace(request, draws=PILOT_DRAWS, joint=False)
        variances = (self.bounded(pilot, member.draw(pilot).paths).var(axis=0) for member in self.members)
        risks = np.array([record.risk(each) for record, each in zip(self.records, variances, strict=True)])
        if request.scenario.start is not None and len(request.scenario.start.times) < _SHORT_START:
            doubt = np.array([record.start_factor for record in self.records])[:, None]
            risks = risks * doubt + (doubt - 1) * _UNRESOLVED**2 * np.sum(self.marginal_sd**2)
        return risks

    def weigh(self, runs: Runs, request: Request) -> tuple[Array, dict[int, Draws]]:
        """From a few draws, so that the weights do not depend on how many are asked for."""
        if len(self.members) == 1:
            return np.ones((1, len(request.scenario.times))), {}
        return weights_of(self.risks(request), self.mean_risk if request.scenario.continues else None), {}

    def path_weights(self, request: Request, weights: Array) -> Array:
        """Members that forecast alike far ahead can differ in memory. The forecast of the next step tells them apart.

        Its variance is that of the innovations, so the weights go as a likelihood of a few of those.
        """
        data = request.data
        step = Scenario(data.times[-1:] + data.step, data.times[0], data.inputs, trajectory=request.scenario.trajectory)
        pilot = replace(request, scenario=step, draws=4 * PILOT_DRAWS)
        drawn = ((each, self.bounded(pilot, each.draw(pilot).paths)) for each in self.members)
        variances = np.array([paths.var(axis=0).sum() + each.sensor_noise.sum() for each, paths in drawn])
        shares = weights.mean(axis=1) * ((variances.min() + 1e-300) / (variances + 1e-300)) ** (_INNOVATIONS / 2)
        return np.asarray(shares / shares.sum())

    def inflated(self, runs: Runs, request: Request, member: int, paths: Array) -> Array:
        """The inflation sets in over the lead `ramp`. Before that, the band allows for noise that it follows."""
        record, rank, lead = self.records[member], self.members[member].rank, self.lead(runs, request.scenario)
        mean, share = paths.mean(axis=0), np.minimum(lead / self.truncation.ramp, 1)[:, None]
        widest = np.maximum(_WIDEST * np.linalg.norm(self.marginal_sd), np.linalg.norm(mean, axis=1))
        room = np.maximum(1, widest / np.maximum(spread_of(paths), 1e-300))
        factor = np.minimum(1 + (np.sqrt(record.inflation) - 1) * share, room[:, None])
        paths = mean + factor * (paths - mean)
        if record.followed_noise:
            normal = request.normal(Stream.FOLLOWED_NOISE, rank, request.data.step)
            paths[:, :, :rank] += np.sqrt(record.followed_noise / rank * (1 - share)) * normal
        if self.members[member].extrapolates:
            unknown = _UNRESOLVED * np.outer(lead / np.ptp(request.data.times), self.marginal_sd)
        else:  # the data say nothing of such dynamics outside their range: reach back to its edge
            starts = [] if request.scenario.start is None else [request.scenario.start.values[:1]]
            seen = np.vstack([*(each.values for each in runs), *starts])
            unknown = overshoot(mean, seen.min(axis=0), seen.max(axis=0)) / 2 * (lead[:, None] > 0)
            unknown *= min(self.members[member].locality / _LOCAL, 1)
        return np.asarray(paths + unknown * request.normal(Stream.EXTRAPOLATION, len(self.marginal_sd)))

    def untested(self, runs: Runs, scenario: Scenario, request: Request) -> dict[str, Array]:
        """A unit of distance away, the dynamics are as wrong as in the backtests, and more so if they are local.

        Rates that are wrong by that share put a forecast from a new start further out of phase as it goes on.
        Inputs that are far off bring in the second order too.
        """
        start, inputs = (
            start_distance(runs, scenario, self.marginal_sd),
            input_distance(runs, scenario, self.truncation.ramp),
        )
        if not start and not inputs.any():
            return {}
        locality = self.weigh(runs, request)[0].mean(axis=1) @ [each.locality for each in self.members]
        wrong = min(self.skill.error.mean() + _LOCAL * locality, 1)
        return {
            "new_start": np.minimum(wrong * start * self.lead(runs, scenario) / self.truncation.ramp, max(1, start)),
            "new_inputs": np.minimum(wrong * inputs * (1 + inputs / _FAR), _WIDEST * np.maximum(1, inputs)),
        }

    def warnings(self, runs: Runs, scenario: Scenario, drawn: Draws, basis_lead: Array) -> list[Finding]:
        """The first of the times asked for at which the forecast is of little use, and why."""
        paths, lead, series = drawn.paths, self.lead(runs, scenario), np.vstack([each.values for each in runs])
        mean = paths.mean(axis=0)
        size = np.maximum(np.sum(self.marginal_sd**2), np.sum(mean**2, axis=1))
        leak, basis_leak = (
            np.sqrt(self.truncation.factor(each, paths) * self.truncation.ahead.sum() / size)
            for each in (lead, basis_lead)
        )
        error = np.hypot(spread_of(paths) / np.sqrt(size), leak)
        beyond = np.linalg.norm(overshoot(mean, series.min(axis=0), series.max(axis=0)), axis=1)
        past_skill = lead > (np.inf if self.skill.useful_lead is None else self.skill.useful_lead)
        # Where the mean goes on swinging by more than the band, only a part of the signal is unforeseen.
        swing = np.maximum.accumulate(np.linalg.norm(mean, axis=1)[::-1])[::-1]
        faded = spread_of(paths) > _FADED * np.maximum(swing, swing[2 * len(swing) // 3])
        for cause in (each for each in drawn.findings if each.code in ("new_start", "new_inputs")):
            faded &= scenario.times < cause.values["time"]
        faults = {
            "leaving_basis": (basis_lead > 0) & (basis_leak > _LEAKY),
            "past_skill": (lead > 0) & faded & (leak <= _LEAKY) & (error > np.where(past_skill, _DOUBTFUL, USELESS)),
            "outside_range": (lead > 0) & (beyond > np.linalg.norm(np.ptp(series, axis=0)) / 2),
        }
        findings = [Finding(code, {"time": scenario.times[at][0]}) for code, at in faults.items() if at.any()]
        if drawn.unstable > UNSTABLE_SHARE * len(paths) and self.skill.useful_lead != 0:  # else it says so instead
            findings.insert(0, Finding("replaced", {"unstable": drawn.unstable, "draws": len(paths)}))
        return findings

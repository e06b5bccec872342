"""The refined reduced model: a mixture of members, weighed and widened as their backtests ask."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np

from gpopinf.basis.start import reduced_start
from gpopinf.core.basis import Basis
from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Stream
from gpopinf.core.trajectory import Trajectory
from gpopinf.forecast.coupling import coupled
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report
from gpopinf.series.inputs import untested_input_sd, untested_inputs
from gpopinf.series.member import Member, Request
from gpopinf.series.truncation import TruncationError
from gpopinf.statespace.measurements import Measurements

PILOT_DRAWS = 64  # enough for weights and backtests
USELESS = 0.7  # a foreseen error, beside that of the mean: half of the variance is then unexplained
_SHARPNESS = 2.0  # weights go as this inverse power of the risk; 1 would suit independent errors, which these are not
_NEGLIGIBLE = 0.05  # of the largest weight; a smaller one would only widen the band
_MATERIAL = 0.1  # an added sd, beside the data's
_STRETCH = 2000  # times

Runs = Sequence[Trajectory]


@dataclass(frozen=True)
class Calibration(ABC):
    """The M members, and what their backtests say of them. `runs` is always the data, in the R coordinates."""

    members: tuple[Member, ...]
    truncation: TruncationError
    marginal_sd: Array  # (R,), each coordinate's standard deviation

    @abstractmethod
    def lead(self, runs: Runs, scenario: Scenario) -> Array:
        """How far each time is past the data that the forecast uses, (T,)."""

    @abstractmethod
    def ask(self, runs: Runs, request: Request) -> Request:
        """`request`, as the members take it."""

    @abstractmethod
    def weigh(self, runs: Runs, request: Request) -> tuple[Array, dict[int, Draws]]:
        """The weights, (M, T); and any member's answer to `request` that was drawn in order to find them."""

    @abstractmethod
    def inflated(self, runs: Runs, request: Request, member: int, paths: Array) -> Array:
        """One member's paths, (draws, T, R), spread as widely as its backtests ask."""

    def updated(self, update: "Update") -> Self:
        """With the members as later measurements have left them."""
        return replace(self, members=update.members, truncation=update.truncation or self.truncation)

    def path_weights(self, request: Request, weights: Array) -> Array:
        """The share of whole paths, (M,), that take their memory from each member."""
        return np.asarray(weights.mean(axis=1))

    def widened(self, runs: Runs, request: Request, paths: Array) -> Array:
        """The mixed paths, with an allowance for what no backtest can measure."""
        return paths

    def untested(self, runs: Runs, scenario: Scenario, request: Request) -> dict[str, Array]:
        """By the code of its warning, the sd that each untested condition adds, (T,), as a share of the climate."""
        return {}

    @abstractmethod
    def warnings(self, runs: Runs, scenario: Scenario, drawn: Draws, basis_lead: Array) -> list[Finding]:
        """Warnings about the mixed paths. `basis_lead`, (T,), counts from the data that the basis was learned on."""

    @property
    @abstractmethod
    def sensor_noise(self) -> Array:
        """The variance that a measurement adds to the mixed paths, (R,)."""

    def bounded(self, request: Request, paths: Array) -> Array:
        """An unstable draw gives way to one of the data's own spread."""
        if np.isfinite(paths).all():
            return paths
        normal = request.normal(Stream.MARGINAL, len(self.marginal_sd), self.truncation.ramp)
        return np.where(np.isfinite(paths), paths, self.marginal_sd * normal)

    def mix(self, runs: Runs, request: Request) -> Draws:
        """The members' calibrated draws, shared out by their weights. `request` is as the members take it."""
        weights, drawn = self.weigh(runs, request)
        owner = owners(self.path_weights(request, weights)[:, None] if request.joint else weights, request.draws)
        lost, findings = np.zeros(request.draws, dtype=bool), list[Finding]()

        def calibrated(k: int) -> Array:
            own = drawn.pop(k, None) or self.members[k].draw(request)
            lost[:] |= (np.isnan(own.paths[:, :, 0]) & (owner == k)).any(axis=1)
            findings.extend(own.findings if weights[k].mean() >= 0.5 * weights.mean(axis=1).max() else [])
            return self.inflated(runs, request, k, self.bounded(request, own.paths))

        paths = shared_out(weights, owner, ((k, calibrated(k)) for k in np.flatnonzero(weights.any(axis=1)).tolist()))
        return Draws(paths, int(lost.sum()), findings)


def weights_of(risks: Sequence[Array] | Array, mean_risk: Array | None = None) -> Array:
    """From the members' foreseen mean square errors, (M, T), to weights that sum to one at each time.

    `mean_risk`, (M,), is each one's overall risk up to the horizon. It counts as much as the risk at the time itself: a
    member that will soon be lost is seldom as good in the meantime as it believes.
    """
    risks = np.array(risks) if mean_risk is None else np.sqrt(risks) * np.sqrt(mean_risk)[:, None]
    weights = np.maximum((risks.min(axis=0) / risks) ** _SHARPNESS - _NEGLIGIBLE, 0)
    return np.asarray(weights / weights.sum(axis=0))


def owners(weights: Array, draws: int) -> Array:
    """The member that gives each draw at each time, (draws, T). Opposite pairs of draws stay together."""
    positions = (np.arange(draws) // 2 + 0.5) / ((draws + 1) // 2)
    return np.asarray(np.sum(positions[:, None, None] > np.cumsum(weights, axis=0)[:-1], axis=1))


def shared_out(weights: Array, owner: Array, drawn: Iterable[tuple[int, Array]]) -> Array:
    """Each draw from its `owner`, given (member, paths). The mean is free of the rounding of weights to whole draws."""
    paths: Any = 0.0
    mean: Any = 0.0
    for k, own in drawn:
        paths = np.where((owner == k)[:, :, None], own, paths)
        mean = mean + weights[k, :, None] * own.mean(axis=0)
    return np.asarray(paths + (mean - paths.mean(axis=0)))


def _in_stretches(calibration: Calibration, runs: Runs, request: Request) -> Draws:
    """The mixed and widened draws. Very many times are taken a stretch at once, as mixing needs several copies.

    Each stretch is solved from the start again, so it holds at least as many times as that takes steps.
    """
    times = request.scenario.times
    steps = (times[-1] - request.scenario.start_time) / runs[0].step if len(times) > 2 * _STRETCH else np.inf
    count = 1 if request.joint else max(int(len(times) / max(_STRETCH, steps)), 1)
    paths, unstable = np.empty((request.draws, len(times), len(calibration.marginal_sd))), 0
    findings: dict[str, Finding] = {}
    for done, rows in enumerate(np.array_split(np.arange(len(times)), count)):
        if count > 1:
            report("Drawing forecasts", done, count)
        own = replace(request, scenario=replace(request.scenario, times=times[rows]))
        mixed = calibration.mix(runs, own)
        paths[:, rows[0] : rows[-1] + 1] = calibration.widened(runs, own, mixed.paths)
        unstable, findings = max(unstable, mixed.unstable), {repr(each): each for each in mixed.findings} | findings
    return Draws(paths, unstable, list(findings.values()))


@dataclass(frozen=True)
class Update:
    """All that later measurements of the first run add to a mixture. A further update filters them again."""

    measurements: Measurements
    noise: Array  # the variance found in each variable's latest measurements, or zero
    members: tuple[Member, ...]
    records: tuple[Any, ...]  # in place of the calibration's, as is the outlook
    values: Array  # (m, R), the best member's coordinates at the measurements' times
    mean_risk: Array | None = None
    truncation: TruncationError | None = None  # its leads still count from the end of the training data


Calibrated = TypeVar("Calibrated", bound=Calibration, covariant=True)


@dataclass(frozen=True)
class Mixture(Generic[Calibrated]):
    """A forecast shares out its draws among the members, by weights that depend on the time and the scenario."""

    basis: Basis  # of R modes
    trajectories: list[Trajectory]  # the training data, in those
    calibration: Calibrated
    update: Update | None = None  # it bears only on a forecast that continues the first run

    @property
    def states(self) -> int:
        """R."""
        return len(self.basis.modes)

    @property
    def sensor_noise(self) -> Array:
        """The variance that a measurement adds at each point, (n,)."""
        return np.asarray(self.calibration.sensor_noise @ self.basis.modes**2 + self.calibration.truncation.residual)

    @cached_property
    def continued(self) -> "Mixture[Calibrated]":
        """As if any later measurements had been part of the first run."""
        if (update := self.update) is None:
            return self
        first = self.trajectories[0]
        times, values = np.append(first.times, update.measurements.times), np.vstack([first.values, update.values])
        calibration = self.calibration.updated(update)
        return Mixture(self.basis, [Trajectory(times, values, first.inputs), *self.trajectories[1:]], calibration)

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str, joint: bool = False) -> Draws:
        """The R coordinates. With `joint`, each draw keeps to one member, and so ignores how the weights change."""
        current = self.continued if scenario.continues and not scenario.trajectory else self
        runs, calibration = current.trajectories, current.calibration
        series, missed = np.vstack([each.values for each in self.trajectories]), np.zeros(1)
        findings: list[Finding] = []
        if scenario.start is not None:
            start, missed, findings = reduced_start(self.basis, series, scenario.start)
            scenario = replace(scenario, start=start)
        request = calibration.ask(runs, Request(scenario, runs[scenario.trajectory], draws, seed, integrator, joint))
        mixed = _in_stretches(calibration, runs, request)
        paths, causes = mixed.paths, list[Finding]()
        for code, share in calibration.untested(runs, scenario, request).items():
            if share.any():
                normal = request.normal(Stream.UNTESTED, self.states, calibration.truncation.ramp)
                paths += share[:, None] * calibration.marginal_sd * normal
                causes += [Finding(code, {"time": time}) for time in scenario.times[share > _MATERIAL][:1]]
        mixed = replace(mixed, findings=[*mixed.findings, *causes])

        basis_lead = calibration.lead(self.trajectories, scenario)  # an update does not renew the basis
        findings += [*mixed.findings, *calibration.warnings(runs, scenario, mixed, basis_lead)]
        findings += untested_inputs(runs, scenario)
        if any(each.code == "untested_input" for each in findings):
            paths += untested_input_sd(runs, scenario) * request.normal(Stream.UNTESTED_INPUTS, self.states)
        unresolved = calibration.truncation.along(self.basis.modes, series, scenario.times, paths, basis_lead, missed)
        return Draws(paths, mixed.unstable, findings, unresolved)

    def simulate(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
        """Whole paths: those of single members, moved to the mixture's own distribution at each time."""
        marginal = self.draw(scenario, draws, seed, integrator)
        whole = self.draw(scenario, draws, seed, integrator, joint=True)
        return replace(marginal, paths=coupled(whole.paths, marginal.paths))

"""The refined reduced model of format 1: one polynomial, which fades into the climate if it lacks skill.

Nothing fits one any more. It is here so that stored models forecast as they did.
"""

from dataclasses import dataclass
from functools import partialmethod

import numpy as np

from gpopinf.core.basis import Basis
from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Posterior, Stream, paired_normal
from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.dynamics.integrate import make_control
from gpopinf.forecast.bands import UNSTABLE_SHARE, is_stable
from gpopinf.rom.start import unusual_start
from gpopinf.rom.truncation import TruncationError, overshoot, spread_of
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.paths import FORECAST_RTOL, draw_paths
from gpopinf.statespace.red_noise import fluctuations


@dataclass(frozen=True)
class Inflation:
    """What its forecast adds to the draws, as its one backtest measured it."""

    factor: float  # of the draws about their mean, at a lead of `ramp` or more
    ramp: float
    trust: float  # the model's lasting weight against the mean; 1 unless it lacks skill
    trust_time: float  # in which its weight falls from 1 to `trust`
    climate_sd: list[float]  # (r,), of the states about the mean
    rough_sd: list[float]  # (r,), signal that the model takes for noise
    low: list[float]  # (r,), the range of the training states
    high: list[float]

    def weight(self, lead: Array) -> Array:
        """The model's weight against the mean at each lead."""
        return self.trust + (1 - self.trust) * np.exp(-lead / self.trust_time)

    def apply(self, paths: Array, lead: Array, start: Array, normal: Array) -> Array:
        """Widen (draws, times, r) paths. `normal`, (draws, 1 or times, r), is independent of them.

        Where a draw has left the bound, one of the climate takes its place, so that instability widens the band.
        """
        climate_sd = np.array(self.climate_sd)
        climate = climate_sd * normal
        paths = np.where(np.isnan(paths), climate, paths)
        mean, spread = paths.mean(axis=0), spread_of(paths)
        room = np.maximum(1, np.sqrt(2) * np.linalg.norm(climate_sd) / np.maximum(spread, 1e-300))
        inflation = np.minimum(1 + (self.factor - 1) * np.minimum(lead / self.ramp, 1), room)
        weight = self.weight(lead)[:, None]
        # The data say nothing of the dynamics outside their range: let the band reach back to its edge.
        unknown = np.where(
            lead[:, None] > 0, overshoot(mean, np.minimum(self.low, start), np.maximum(self.high, start)) / 2, 0
        )
        added = np.sqrt((1 - weight**2) * climate_sd**2 + np.square(self.rough_sd) + unknown**2)
        return weight * (mean + inflation[:, None] * (paths - mean)) + added * normal


@dataclass(frozen=True)
class SingleRom:
    """Within its data a forecast follows the smoothed states, and past them it runs from the last."""

    basis: Basis
    series: Array  # (m, K), the training data's coordinates
    model: StateSpaceModel
    posterior: Posterior
    smoothed: SmoothedStates  # of the first trajectory
    step: float  # for which a draw's process noise is constant
    inflation: Inflation
    truncation: TruncationError
    margin: float  # a draw is unstable past this many times the largest training state

    @property
    def states(self) -> int:
        """r."""
        return self.model.dynamics.rank

    @property
    def sensor_noise(self) -> Array:
        """The variance that a measurement adds at each point, (n,)."""
        return np.asarray(self.model.measurement_noise @ self.basis.modes**2 + self.truncation.residual)

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str, joint: bool = False) -> Draws:
        """An unstable draw gives way to one of the data's own spread."""
        model, smoothed, series = self.model, self.smoothed, self.series[:, : self.states]
        start, outside, findings, unknowns = series[0], np.zeros(1), [], self.posterior.mean.size
        if scenario.start is not None:
            start, outside = self.basis.project(scenario.start.values[0])
            findings = unusual_start(self.basis, self.series, start, outside)
            smoothed = SmoothedStates.start(scenario.start_time, start, np.sqrt(model.measurement_noise), unknowns)
        elif not scenario.continues:
            smoothed = SmoothedStates.start(scenario.start_time, smoothed.mean[0], smoothed.sd[0], unknowns)
        radius = np.full(self.states, self.margin * max(np.abs(series).max(), np.abs(start).max()))
        size = np.full(self.states, np.sqrt(np.mean(series**2)))
        control = make_control(size, rtol=FORECAST_RTOL, radius=radius, max_steps=20_000, method=integrator)
        field, times = model.dynamics.field(scenario.inputs), scenario.solved_times
        paths = draw_paths(
            field, control, self.posterior, smoothed, model.process_noise, self.step, times, draws, seed, joint
        )
        unstable, lead = int(np.sum(~is_stable(paths))), np.maximum(times - smoothed.times[-1], 0)
        if self.inflation.trust > 0 and unstable > UNSTABLE_SHARE * draws:  # at no trust the draws have no weight
            findings.append(Finding("replaced", {"unstable": unstable, "draws": draws}))
        generator, memory = Stream.CLIMATE.generator(seed), self.inflation.ramp
        if joint:
            normal = fluctuations(memory, times, generator, draws, self.states)
        else:
            normal = paired_normal(generator, draws, self.states)[:, None]
        paths = self.inflation.apply(paths, lead, smoothed.mean[-1], normal)
        unresolved = self.truncation.along(self.basis.modes, series, times, paths, lead, outside)
        return Draws(paths, unstable, findings, unresolved)

    simulate = partialmethod(draw, joint=True)

"""The refined reduced model: a state-space model, with bands calibrated by its backtest."""

from dataclasses import dataclass

import numpy as np

from gpopinf.arrays import Array
from gpopinf.core.basis import Basis
from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario, Unresolved
from gpopinf.core.posterior import Posterior, paired_normal
from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.dynamics.integrate import make_control
from gpopinf.forecast.bands import UNSTABLE_SHARE, is_stable
from gpopinf.rom.inflation import Inflation, PointVariances
from gpopinf.rom.paths import FORECAST_RTOL, draw_paths
from gpopinf.rom.start import unusual_start


@dataclass(frozen=True)
class FittedRom:
    """Within its data a forecast follows the smoothed states, and past them it runs from the last."""

    basis: Basis
    series: Array  # (m, K), the training data's coordinates
    model: StateSpaceModel
    posterior: Posterior
    smoothed: SmoothedStates  # of the first trajectory
    step: float  # for which a draw's process noise is constant
    inflation: Inflation
    variances: PointVariances
    margin: float  # a draw is unstable past this many times the largest training state

    @property
    def states(self) -> int:
        """r."""
        return self.model.dynamics.rank

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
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
        paths = draw_paths(field, control, self.posterior, smoothed, model.process_noise, self.step, times, draws, seed)
        unstable, lead = int(np.sum(~is_stable(paths))), np.maximum(times - smoothed.times[-1], 0)
        if self.inflation.trust > 0 and unstable > UNSTABLE_SHARE * draws:  # at no trust the draws have no weight
            findings.append(Finding("replaced", {"unstable": unstable, "draws": draws}))
        normal = paired_normal(np.random.default_rng([seed, 7]), draws, self.states)
        paths = self.inflation.apply(paths, lead, smoothed.mean[-1], normal)
        return Draws(paths, unstable, findings, self._unresolved(paths, lead, outside))

    def _unresolved(self, paths: Array, lead: Array, outside: Array) -> Unresolved:
        """The variance that the basis leaves out. `outside` is the part of a new start that it misses."""
        series, (residual, inside, ahead) = self.series[:, : self.states], self.variances
        leverage = 1 / len(series) + np.sum(paths.mean(axis=0) ** 2 / np.sum(series**2, axis=0), axis=1)
        factor = self.inflation.outside_factor(lead, paths)
        if outside.any():  # as far as it exceeds the usual noise
            inside = np.maximum(inside, outside**2 * max(0, 1 - residual.sum() / max(np.sum(outside**2), 1e-300)))

        def variance(rows: slice, points: slice) -> Array:
            unmodelled = np.maximum(inside[points], factor[rows, None] * ahead[points])
            return leverage[rows, None] * residual[points] + unmodelled

        return variance

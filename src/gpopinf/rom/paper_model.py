"""The paper's reduced model: uncertain operators, and nothing else uncertain."""

from dataclasses import dataclass

import numpy as np

from gpopinf.core.basis import Basis
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Posterior
from gpopinf.dynamics.integrate import make_control, solve_ensemble
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.forecast.bands import is_stable
from gpopinf.regression.stability import CLEARANCE, dropped_draws, stability_bound
from gpopinf.rom.start import unusual_start
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.paths import FORECAST_RTOL


@dataclass(frozen=True)
class PaperRom:
    """dq/dt = O d(q, u), with the rows of O independent and Gaussian."""

    basis: Basis
    series: Array  # (m, K), the training data's coordinates
    dynamics: Polynomial
    posterior: Posterior
    initial_state: Array  # (r,)
    gp_states: Array  # (m', r), whose range sets the stability bound
    margin: float  # φ
    until: float
    noise: Array  # (r,), as the GPs found it

    @property
    def states(self) -> int:
        """r."""
        return self.dynamics.rank

    @property
    def sensor_noise(self) -> Array:
        """The variance that a measurement adds at each point, (n,). What the basis leaves is shared out evenly."""
        moving = self.basis.modes.any(axis=0)
        left = np.sum(self.basis.singular_values[self.states :] ** 2) / len(self.series)
        return np.asarray(self.noise @ self.basis.modes**2 + moving * left / moving.sum())

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
        """A draw is NaN from where it leaves the stability bound."""
        start, findings = self.initial_state, []
        if scenario.start is not None:
            start, outside = self.basis.project(scenario.start.values[0])
            findings = unusual_start(self.basis, self.series, start, outside)
        centre, radius = stability_bound(np.vstack([self.gp_states, start]), CLEARANCE * self.margin)
        size = radius / self.margin
        control = make_control(size, rtol=FORECAST_RTOL, centre=centre, radius=radius, method=integrator)
        field, theta = self.dynamics.field(scenario.inputs), self.posterior.sample(draws, seed)
        paths = solve_ensemble(field, control, theta, start, scenario.start_time, scenario.solved_times)
        findings += dropped_draws(paths, scenario.times[-1], self.until)
        return Draws(paths, int(np.sum(~is_stable(paths))), findings)

    simulate = draw  # each draw is a solution already

"""An ODE with uncertain parameters, as either method leaves it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gpopinf.arrays import Array
from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Posterior
from gpopinf.dynamics.integrate import solve_ensemble
from gpopinf.forecast.bands import UNSTABLE_SHARE, is_stable
from gpopinf.ode.draws import draw_unknowns
from gpopinf.ode.problem import initial_states, ode_control
from gpopinf.ode.system import Ode
from gpopinf.regression.stability import dropped_draws


@dataclass(frozen=True)
class OdeModel(ABC):
    """dq/dt = f(t, q, u; θ). The unknowns x are θ, and then any initial states that were estimated."""

    ode: Ode
    posterior: Posterior  # of x, as one block
    state_size: Array  # (r,), for the integrator's tolerance
    span: float  # of the data

    @property
    def states(self) -> int:
        """r."""
        return len(self.ode.parsed.states)

    @abstractmethod
    def unknowns(self, draws: int, seed: int) -> Array:
        """Draws of x, (draws, unknowns)."""

    @abstractmethod
    def _start(self, x: Array, experiment: int) -> Array:
        """(draws, r)."""

    @abstractmethod
    def _instability(self, paths: Array, times: Array) -> list[Finding]: ...

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
        """The states under `unknowns(draws, seed)`. A draw is NaN from where it could not be integrated."""
        x, parsed, times, findings = self.unknowns(draws, seed), self.ode.parsed, scenario.solved_times, []
        start = self._start(x, scenario.trajectory)
        if scenario.start is not None:
            absent = np.isnan(scenario.start.values[0])
            start = np.where(absent, start, scenario.start.values[0])
            findings += [Finding("partial_start", {"states": np.array(parsed.states)[absent]})] * int(absent.any())
        control = ode_control(self.state_size, max(self.span, (times[-1] - scenario.start_time) / 100), integrator)
        field, theta = self.ode.field(scenario.inputs), x[:, : len(parsed.parameters)]
        paths = solve_ensemble(field, control, theta, start, scenario.start_time, times)
        return Draws(paths, int(np.sum(~is_stable(paths))), findings + self._instability(paths, times))


@dataclass(frozen=True)
class PaperOde(OdeModel):
    """θ is Gaussian, and the start is certain."""

    initial_state: Array  # (r,)
    until: float

    def unknowns(self, draws: int, seed: int) -> Array:
        """Draws of θ, (draws, P)."""
        return self.posterior.sample(draws, seed)

    def _start(self, x: Array, experiment: int) -> Array:
        return np.tile(self.initial_state, (len(x), 1))

    def _instability(self, paths: Array, times: Array) -> list[Finding]:
        return dropped_draws(paths, times[-1], self.until)


@dataclass(frozen=True)
class FittedOde(OdeModel):
    """x has a t distribution within its bounds, in the logarithms of some of its entries."""

    degrees_of_freedom: float
    bounds: tuple[Array, Array]  # each (unknowns,)
    logarithmic: Array  # (unknowns,)

    def unknowns(self, draws: int, seed: int) -> Array:
        """Draws of x, (draws, unknowns)."""
        mean, factor = self.posterior.mean[0], self.posterior.factor[0]
        return draw_unknowns(mean, factor, self.logarithmic, self.degrees_of_freedom, self.bounds, draws, seed)

    def _start(self, x: Array, experiment: int) -> Array:
        return initial_states(self.ode, experiment, x)

    def _instability(self, paths: Array, times: Array) -> list[Finding]:
        lost = ~is_stable(paths)
        if lost.sum() <= UNSTABLE_SHARE * len(paths) and np.sum(~lost) >= 2:
            return []
        ended = times[np.isnan(paths[lost, :, 0]).argmax(axis=1)]
        values = {"unstable": lost.sum(), "draws": len(paths), "time": np.sort(ended)[len(ended) // 2]}
        return [Finding("blows_up" if np.sum(~lost) >= 2 else "all_blow_up", values)]

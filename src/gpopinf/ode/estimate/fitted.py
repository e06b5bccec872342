"""An ODE with uncertain parameters, as either method fits it, from which forecasts are drawn."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.compiled.tables import Control
from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Posterior, Stream
from gpopinf.forecast.bands import UNSTABLE_SHARE, is_stable
from gpopinf.ode.equations.design import Layout
from gpopinf.ode.equations.solver import ExperimentSolver, ode_control
from gpopinf.ode.equations.system import Ode
from gpopinf.ode.estimate.draws import draw_unknowns
from gpopinf.paper.stability import dropped_draws
from gpopinf.runtime.arrays import Array


@dataclass(frozen=True)
class OdeModel(ABC):
    """The model dq/dt = f(t, q, u; θ). `layout` says what the unknowns x are."""

    ode: Ode
    layout: Layout
    posterior: Posterior  # of x, as one block
    state_size: Array  # (r,), for the integrator's tolerance
    span: float  # of the data

    @property
    def states(self) -> int:
        """The number of states, r."""
        return len(self.ode.parsed.states)

    @property
    def runs(self) -> int:
        """How many of the experiments it can forecast."""
        return len(self.layout.designs)

    @abstractmethod
    def unknowns(self, draws: int, seed: int) -> Array:
        """Draws of x, (draws, unknowns)."""

    def unknowns_in(self, scenario: Scenario, draws: int, seed: int) -> Array:
        """Draws of x in which the parameters that the scenario sets are fixed. The others keep their uncertainty."""
        return self.layout.with_parameters(self.unknowns(draws, seed), scenario.parameters)

    @abstractmethod
    def _initial_states(self, x: Array, solver: ExperimentSolver) -> Array:
        """The initial states, (draws, r), for x, (draws, unknowns)."""

    @abstractmethod
    def _instability(self, paths: Array, times: Array) -> list[Finding]:
        """The warnings about those of the `paths`, (draws, times, r), that could not be integrated."""

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
        """Solve the scenario for each draw of x. A draw is NaN from where it could not be integrated."""
        findings = []
        if scenario.start is not None:
            is_missing = np.isnan(scenario.start.values[0])
            if is_missing.any():
                findings.append(Finding("partial_start", {"states": np.array(self.ode.parsed.states)[is_missing]}))

        paths = self._paths(scenario, draws, seed, integrator)
        unstable_count = int(np.sum(~is_stable(paths)))
        return Draws(paths, unstable_count, findings + self._instability(paths, scenario.solved_times))

    simulate = draw  # each draw is a solution already

    def _paths(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Array:
        x = self.unknowns_in(scenario, draws, seed)
        return self.solve(scenario, x, scenario.solved_times, integrator)

    def solve(self, scenario: Scenario, x: Array, times: Array, integrator: str) -> Array:
        """The states, (draws, times, r), for x, (draws, unknowns)."""
        solver, start, control = self._set_up(scenario, x, times, integrator)
        return solver.solve(x, start, times, control)

    def _set_up(
        self, scenario: Scenario, x: Array, times: Array, integrator: str
    ) -> tuple[ExperimentSolver, Array, Control]:
        """The scenario's solver, its initial states, (draws, r), and the integrator's tolerances."""
        design = replace(self.layout.designs[scenario.trajectory], start=scenario.start_time)
        if scenario.doses is not None:
            design = replace(design, doses=scenario.doses)
        # The states at the restarts of a fit in pieces apply only to the experiment as it was fitted.
        if not scenario.continues or scenario.parameters.size:
            design = replace(design, restarts=np.zeros(0))
        solver = ExperimentSolver(
            ode=self.ode,
            layout=self.layout,
            index=scenario.trajectory,
            design=design,
            field=self.ode.field(scenario.inputs),
            sizes=(self.state_size, self.span),
        )

        start = self._initial_states(x, solver)
        if scenario.start is not None:
            given_start = scenario.start.values[0]
            start = np.where(np.isnan(given_start), start, given_start)

        time_scale = max(self.span, (times[-1] - scenario.start_time) / 100)
        return solver, start, ode_control(self.state_size, time_scale, integrator)


@dataclass(frozen=True)
class PaperOde(OdeModel):
    """The result of the paper's method: θ is Gaussian, and the initial state is certain."""

    initial_state: Array  # (r,)
    until: float

    runs = 1  # it has only one initial state

    def unknowns(self, draws: int, seed: int) -> Array:
        """Draws of θ, (draws, P)."""
        return self.posterior.sample(draws, seed)

    def _initial_states(self, x: Array, solver: ExperimentSolver) -> Array:
        return np.tile(self.initial_state, (len(x), 1))

    def _instability(self, paths: Array, times: Array) -> list[Finding]:
        return dropped_draws(paths, times[-1], self.until)


@dataclass(frozen=True)
class FittedOde(OdeModel):
    """The result of the default method.

    x has a t distribution within its bounds, in the logarithms of some of its entries, unless there is a `sample`.
    """

    degrees_of_freedom: float
    bounds: tuple[Array, Array]  # each (unknowns,)
    logarithmic: Array  # (unknowns,)
    sample: Array | None = None  # (many, unknowns), where the likelihood is far from Gaussian

    def unknowns(self, draws: int, seed: int) -> Array:
        """Draws of x, (draws, unknowns)."""
        if self.sample is not None:
            return self.sample[sample_rows(len(self.sample), draws, seed)]
        mean = self.posterior.mean[0]
        factor = self.posterior.factor[0]
        return draw_unknowns(mean, factor, self.logarithmic, self.degrees_of_freedom, self.bounds, draws, seed)

    def _initial_states(self, x: Array, solver: ExperimentSolver) -> Array:
        return solver.initial_states(x)

    def _instability(self, paths: Array, times: Array) -> list[Finding]:
        is_unstable = ~is_stable(paths)
        enough_remain = np.sum(~is_unstable) >= 2
        if is_unstable.sum() <= UNSTABLE_SHARE * len(paths) and enough_remain:
            return []
        failure_times = times[np.isnan(paths[is_unstable, :, 0]).argmax(axis=1)]
        median_time = np.sort(failure_times)[len(failure_times) // 2]
        values = {"unstable": is_unstable.sum(), "draws": len(paths), "time": median_time}
        return [Finding("blows_up" if enough_remain else "all_blow_up", values)]


def sample_rows(count: int, draws: int, seed: int) -> Array:
    """Which of a stored sample's `count` rows each draw uses."""
    return np.resize(Stream.ODE_SAMPLE.generator(seed).permutation(count), draws)

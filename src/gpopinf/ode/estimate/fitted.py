"""An ODE with uncertain parameters, as either method leaves it."""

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
    """dq/dt = f(t, q, u; θ). `layout` says what the unknowns x are."""

    ode: Ode
    layout: Layout
    posterior: Posterior  # of x, as one block
    state_size: Array  # (r,), for the integrator's tolerance
    span: float  # of the data

    @property
    def states(self) -> int:
        """r."""
        return len(self.ode.parsed.states)

    @property
    def runs(self) -> int:
        """How many of the experiments it can forecast."""
        return len(self.layout.designs)

    @abstractmethod
    def unknowns(self, draws: int, seed: int) -> Array:
        """Draws of x, (draws, unknowns)."""

    def unknowns_in(self, scenario: Scenario, draws: int, seed: int) -> Array:
        """`unknowns`, with the parameters that the scenario sets in their places. The others keep their uncertainty."""
        return self.layout.with_parameters(self.unknowns(draws, seed), scenario.parameters)

    @abstractmethod
    def _start(self, x: Array, course: ExperimentSolver) -> Array:
        """(draws, r)."""

    @abstractmethod
    def _instability(self, paths: Array, times: Array) -> list[Finding]: ...

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
        """The states under `unknowns_in`. A draw is NaN from where it could not be integrated."""
        times, findings = scenario.solved_times, []
        if scenario.start is not None and (absent := np.isnan(scenario.start.values[0])).any():
            findings.append(Finding("partial_start", {"states": np.array(self.ode.parsed.states)[absent]}))
        paths = self._paths(scenario, draws, seed, integrator)
        return Draws(paths, int(np.sum(~is_stable(paths))), findings + self._instability(paths, times))

    simulate = draw  # each draw is a solution already

    def _paths(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Array:
        return self.solve(scenario, self.unknowns_in(scenario, draws, seed), scenario.solved_times, integrator)

    def solve(self, scenario: Scenario, x: Array, times: Array, integrator: str) -> Array:
        """The states, (draws, times, r), for x, (draws, unknowns)."""
        course, start, control = self._prepared(scenario, x, times, integrator)
        return course.solve(x, start, times, control)

    def _prepared(
        self, scenario: Scenario, x: Array, times: Array, integrator: str
    ) -> tuple[ExperimentSolver, Array, Control]:
        design = replace(self.layout.designs[scenario.trajectory], start=scenario.start_time)
        if scenario.doses is not None:
            design = replace(design, doses=scenario.doses)
        if not scenario.continues or scenario.parameters.size:
            design = replace(design, restarts=np.zeros(0))
        course = ExperimentSolver(
            self.ode,
            self.layout,
            scenario.trajectory,
            design,
            self.ode.field(scenario.inputs),
            (self.state_size, self.span),
        )
        start = self._start(x, course)
        if scenario.start is not None:
            start = np.where(np.isnan(scenario.start.values[0]), start, scenario.start.values[0])
        control = ode_control(self.state_size, max(self.span, (times[-1] - scenario.start_time) / 100), integrator)
        return course, start, control


@dataclass(frozen=True)
class PaperOde(OdeModel):
    """θ is Gaussian, and the start is certain."""

    initial_state: Array  # (r,)
    until: float

    runs = 1  # it has one start

    def unknowns(self, draws: int, seed: int) -> Array:
        """Draws of θ, (draws, P)."""
        return self.posterior.sample(draws, seed)

    def _start(self, x: Array, course: ExperimentSolver) -> Array:
        return np.tile(self.initial_state, (len(x), 1))

    def _instability(self, paths: Array, times: Array) -> list[Finding]:
        return dropped_draws(paths, times[-1], self.until)


@dataclass(frozen=True)
class FittedOde(OdeModel):
    """x has a t distribution within its bounds, in the logarithms of some of its entries; or else a `sample`."""

    degrees_of_freedom: float
    bounds: tuple[Array, Array]  # each (unknowns,)
    logarithmic: Array  # (unknowns,)
    sample: Array | None = None  # (many, unknowns), where the likelihood is far from Gaussian

    def unknowns(self, draws: int, seed: int) -> Array:
        """Draws of x, (draws, unknowns)."""
        if self.sample is not None:
            return self.sample[sample_rows(len(self.sample), draws, seed)]
        mean, factor = self.posterior.mean[0], self.posterior.factor[0]
        return draw_unknowns(mean, factor, self.logarithmic, self.degrees_of_freedom, self.bounds, draws, seed)

    def _start(self, x: Array, course: ExperimentSolver) -> Array:
        return course.initial_states(x)

    def _instability(self, paths: Array, times: Array) -> list[Finding]:
        lost = ~is_stable(paths)
        if lost.sum() <= UNSTABLE_SHARE * len(paths) and np.sum(~lost) >= 2:
            return []
        ended = times[np.isnan(paths[lost, :, 0]).argmax(axis=1)]
        values = {"unstable": lost.sum(), "draws": len(paths), "time": np.sort(ended)[len(ended) // 2]}
        return [Finding("blows_up" if np.sum(~lost) >= 2 else "all_blow_up", values)]


def sample_rows(count: int, draws: int, seed: int) -> Array:
    """Which of a stored sample's `count` rows each draw uses."""
    return np.resize(Stream.ODE_SAMPLE.generator(seed).permutation(count), draws)

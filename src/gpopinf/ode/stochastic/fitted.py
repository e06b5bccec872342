"""Forecasts of an ODE with process noise. `ode.stochastic.system` has the equation."""

from dataclasses import dataclass, field, replace

import numpy as np

from gpopinf.core.model import Scenario
from gpopinf.core.posterior import Stream
from gpopinf.numerics import symmetric_root
from gpopinf.ode.estimate.fitted import FittedOde, sample_rows
from gpopinf.ode.stochastic.system import diffusion, discretised
from gpopinf.runtime.arrays import Array

_STEPS_PER_SPAN = 100
_MOST_STEPS = 2000


@dataclass(frozen=True)
class NoisyOde(FittedOde):
    """A fitted stochastic differential equation.

    Each row of its `sample` has its own sizes of the process noise, and its own states at the measurements.
    """

    sizes: Array = field(default_factory=lambda: np.zeros(0))  # (many, 2, r)
    nodes: list[Array] = field(default_factory=list)  # for each experiment: its start and its measurements' times
    smoothed: list[Array] = field(default_factory=list)  # for each experiment, (many, nodes, r)
    inputs: list[Array] = field(default_factory=list)  # for each experiment, (nodes, p)

    def _paths(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Array:
        """Sample paths, (draws, times, r). Each step solves the ODE, and then adds the noise of the linearised one.

        An experiment that was measured passes through its smoothed states, and runs freely after the last of them.
        """
        times = scenario.solved_times
        x = self.unknowns_in(scenario, draws, seed)
        theta = self.layout.theta(scenario.trajectory, x)
        solver, start, control = self._set_up(scenario, x, times, integrator)
        generator = Stream.ODE_NOISY_PATHS.generator(seed)

        rows = sample_rows(len(self.sizes), draws, seed)
        sizes = self.sizes[rows]
        smoothed = self.smoothed[scenario.trajectory][rows]
        nodes = self._applicable_nodes(scenario)

        # A state that is always well above zero in the data, such as a population, is reflected at zero.
        stays_positive = (np.median(smoothed, axis=0) > 0).all(axis=0)
        stays_positive &= (smoothed > 0).mean(axis=(0, 1)) > 0.99

        step_count = min(int(_STEPS_PER_SPAN * (times[-1] - scenario.start_time) / self.span) + 2, _MOST_STEPS)
        grid = np.unique([*np.linspace(scenario.start_time, times[-1], step_count), *times, *nodes])
        scales = np.outer(self.state_size, self.state_size)
        paths = np.empty((draws, len(grid), self.states))
        paths[:, 0] = start
        last_node = 0
        for k in range(1, len(grid)):
            step_solver = replace(solver, design=replace(solver.design, start=grid[k - 1]))
            state = step_solver.solve(x, paths[:, k - 1], grid[[k]], control)[:, 0]

            step_ends = np.full(draws, grid[k])
            with np.errstate(all="ignore"):
                _, jacobian, _ = self.ode.rates(step_ends, state, scenario.inputs(step_ends), theta)
                _, covariance = discretised(jacobian, diffusion(sizes, state), np.array(grid[k] - grid[k - 1]))
            factor = self.state_size[:, None] * symmetric_root(np.nan_to_num(covariance / scales, posinf=0, neginf=0))
            noisy_state = state + np.einsum("nij,nj->ni", factor, generator.standard_normal(state.shape))
            paths[:, k] = np.where(stays_positive & (state > 0), np.abs(noisy_state), noisy_state)

            # A Brownian bridge from the previous node brings the path to the smoothed state.
            if grid[k] in nodes:
                correction = smoothed[:, nodes.searchsorted(grid[k])] - paths[:, k]
                fractions = (grid[last_node : k + 1] - grid[last_node]) / (grid[k] - grid[last_node])
                paths[:, last_node : k + 1] += fractions[:, None] * correction[:, None]
                last_node = k
        return paths[:, grid.searchsorted(times)]

    def _applicable_nodes(self, scenario: Scenario) -> Array:
        """The times of the smoothed states that the scenario passes through, up to the first at or after its end."""
        nodes = self.nodes[scenario.trajectory]
        if scenario.start is not None or scenario.parameters.size:
            return nodes[:0]
        needed_count = nodes.searchsorted(scenario.solved_times[-1]) + 1
        return nodes[nodes <= self._same_until(scenario)][:needed_count]

    def _same_until(self, scenario: Scenario) -> float:
        """The time up to which the scenario has the same inputs and doses as the measured experiment."""
        measured_doses = self.layout.designs[scenario.trajectory].doses
        scenario_doses = measured_doses if scenario.doses is None else scenario.doses
        changed_doses = set(map(tuple, measured_doses)) ^ set(map(tuple, scenario_doses))
        dose_times = [dose[0] for dose in changed_doses]

        nodes = self.nodes[scenario.trajectory]
        inputs_differ = ~np.isclose(scenario.inputs(nodes), self.inputs[scenario.trajectory]).all(axis=1)
        just_before_inputs_differ = np.nextafter(nodes[inputs_differ], -np.inf)
        return float(min([np.inf, *dose_times, *just_before_inputs_differ]))

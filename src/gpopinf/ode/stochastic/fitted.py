"""Forecasts of an ODE with process noise. `ode.stochastic.system` has the equation."""

from dataclasses import dataclass, field, replace

import numpy as np

from gpopinf.core.model import Scenario
from gpopinf.core.posterior import Stream
from gpopinf.numerics import symmetric_root
from gpopinf.ode.estimate.fitted import FittedOde, sample_rows
from gpopinf.ode.stochastic.system import discretised
from gpopinf.runtime.arrays import Array

_STEPS_IN_SPAN, _MOST_STEPS = 100, 2000


@dataclass(frozen=True)
class NoisyOde(FittedOde):
    """Each row of its `sample` has its own sizes of the noise, and its own states at the measurements."""

    sizes: Array = field(default_factory=lambda: np.zeros(0))  # (many, 2, r)
    nodes: list[Array] = field(default_factory=list)  # for each experiment: its start and its measurements' times
    smoothed: list[Array] = field(default_factory=list)  # for each experiment, (many, nodes, r)
    inputs: list[Array] = field(default_factory=list)  # for each experiment, (nodes, p)

    def _paths(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Array:
        """An experiment that was measured passes through its smoothed states, and runs free after the last."""
        x, times = self.unknowns_in(scenario, draws, seed), scenario.solved_times
        rows, generator = sample_rows(len(self.sizes), draws, seed), Stream.ODE_NOISY_PATHS.generator(seed)
        course, state, control = self._prepared(scenario, x, times, integrator)
        nodes, smoothed = self.nodes[scenario.trajectory], self.smoothed[scenario.trajectory][rows]
        if scenario.start is not None or scenario.parameters.size:
            nodes = nodes[:0]
        else:
            nodes = nodes[nodes <= self._same_until(scenario)][: nodes.searchsorted(times[-1]) + 1]
        steps = min(int(_STEPS_IN_SPAN * (times[-1] - scenario.start_time) / self.span) + 2, _MOST_STEPS)
        grid = np.unique([*np.linspace(scenario.start_time, times[-1], steps), *times, *nodes])
        paths, theta = np.empty((draws, len(grid), self.states)), self.layout.theta(scenario.trajectory, x)
        paths[:, 0], anchor, (constant, relative) = state, 0, np.moveaxis(self.sizes[rows], 1, 0)
        # A state that is always well above zero in the data, such as a population, is not pushed through it.
        positive, scales = (np.median(smoothed, axis=0) > 0).all(axis=0), np.outer(self.state_size, self.state_size)
        positive &= (smoothed > 0).mean(axis=(0, 1)) > 0.99
        for k in range(1, len(grid)):
            leg, step = replace(course, design=replace(course.design, start=grid[k - 1])), grid[k] - grid[k - 1]
            state, moments = leg.solve(x, paths[:, k - 1], grid[[k]], control)[:, 0], np.full(draws, grid[k])
            with np.errstate(all="ignore"):
                jacobian = self.ode.rates(moments, state, scenario.inputs(moments), theta)[1]
                added = discretised(jacobian, constant**2 + (relative * state) ** 2, np.array(step))[1]
            factor = self.state_size[:, None] * symmetric_root(np.nan_to_num(added / scales, posinf=0, neginf=0))
            kicked = state + np.einsum("nij,nj->ni", factor, generator.standard_normal(state.shape))
            paths[:, k] = np.where(positive & (state > 0), np.abs(kicked), kicked)
            if grid[k] in nodes:  # a Brownian bridge from the node before
                miss = smoothed[:, nodes.searchsorted(grid[k])] - paths[:, k]
                shares = (grid[anchor : k + 1] - grid[anchor]) / (grid[k] - grid[anchor])
                paths[:, anchor : k + 1] += shares[:, None] * miss[:, None]
                anchor = k
        return paths[:, grid.searchsorted(times)]

    def _same_until(self, scenario: Scenario) -> float:
        """The time up to which the scenario has the experiment's own inputs and doses."""
        own, nodes = self.layout.designs[scenario.trajectory].doses, self.nodes[scenario.trajectory]
        doses = own if scenario.doses is None else scenario.doses
        changed = [row[0] for row in {*map(tuple, own)} ^ {*map(tuple, doses)}]
        differs = ~np.isclose(scenario.inputs(nodes), self.inputs[scenario.trajectory]).all(axis=1)
        return float(min([np.inf, *changed, *np.nextafter(nodes[differs], -np.inf)]))

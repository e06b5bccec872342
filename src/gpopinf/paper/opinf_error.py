"""Algorithm 3, OpInfError (Algorithm 4.2 as typeset): the training error of the posterior at one γ.

It departs from the printed algorithm, and from its form for several trajectories (B.1), in these ways:

- The bound of line 4 applies to each state about its mean, as in the authors' code, and one bound serves all the
  trajectories. After the grid, the search uses the tighter bound φ/1.2. See `stability.py`.
- A draw also counts as unstable if its integration takes more than about 20,000 steps.
- The error is divided by the size of the states, which does not move its minimum.
- Every γ and every trajectory use the same normal numbers, so that the error is a smooth function of γ.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpopinf.compiled.tables import Field
from gpopinf.core.posterior import Stream
from gpopinf.dynamics.integrate import make_control, solve_ensemble
from gpopinf.paper.posterior import solve_posterior
from gpopinf.paper.stability import CLEARANCE, stability_bound
from gpopinf.runtime.arrays import Array

_RTOL = 1e-4  # far below the errors that are compared
_MOST_STEPS = 20_000
_SAME_DRAWS = 1e-7  # the relative difference below which two sets of draws have the same error


@dataclass(frozen=True)
class Target:
    """One trajectory that the model should reproduce."""

    times: Array  # t', (m',)
    states: Array  # Q̃ᵀ, (m', r)
    field: Field  # the model's right-hand side, under this trajectory's inputs u(t)


class OpInfError:
    """The algorithm as a function of γ alone.

    Its other arguments are fixed: α as `triangles`, t_f as `until`, n_s as `draws`, and φ as `margin`.
    """

    def __init__(
        self,
        triangles: Array,
        targets: Sequence[Target],
        *,
        until: float,
        draws: int,
        margin: float,
        integrator: str,
        seed: int,
    ) -> None:
        self._triangles = triangles
        self._targets = targets
        self._until = until

        unknowns = triangles.shape[0] * triangles.shape[1]
        self._normal = Stream.TUNING.generator(seed).standard_normal((draws, unknowns))

        sizes = [np.linalg.norm(target.states - target.states.mean(axis=0)) for target in targets]
        self._state_size = sum(sizes) or 1.0

        # Line 4: the bound B. The integrator checks it at every step.
        all_states = np.vstack([target.states for target in targets])
        centre, radius = stability_bound(all_states, margin)
        self._control = make_control(
            radius / margin,
            rtol=_RTOL,
            centre=centre,
            radius=radius,
            max_steps=_MOST_STEPS + 10 * len(targets[0].times),
            method=integrator,
            stop_at_failure=True,
        )
        self._last_draws: Array | None = None
        self._last_error = np.inf

    def __call__(self, gamma: Array) -> float:
        """The relative error at `gamma`, (d,). It is infinite if any draw leaves the bound before t_f."""
        # Line 2: the posterior, by Algorithm 1.
        posterior = solve_posterior(self._triangles, gamma)

        # Lines 5 and 6: the n_s operator matrices.
        draws = posterior.transform(self._normal)

        # Over much of the grid γ is too small to change the draws, and the last error still holds.
        if self._last_draws is None or not np.allclose(draws, self._last_draws, rtol=_SAME_DRAWS, atol=0):
            self._last_error = self._error(draws)
            self._last_draws = draws
        return self._last_error

    def _error(self, draws: Array) -> float:
        """Σ ‖Q̃ − Q̂‖ / Σ ‖Q̃ − mean Q̃‖ over the trajectories, for the operator `draws`, (n_s, unknowns)."""
        total = 0.0
        for target in self._targets:
            # Line 3: the initial condition.
            initial_state = target.states[0]

            # Lines 7 and 10 in one solve: over t', and then on to t_f.
            times = np.append(target.times, max(self._until, target.times[-1]))
            solutions = solve_ensemble(target.field, self._control, draws, initial_state, times[0], times)

            # Lines 8 and 9: a solution is NaN from where it leaves the bound.
            if np.isnan(solutions[:, -1]).any():
                return np.inf

            # Lines 11 and 12: the sample mean Q̂, and its distance from the GP estimates.
            sample_mean = solutions[:, :-1].mean(axis=0)
            total += float(np.linalg.norm(sample_mean - target.states))
        return float(total / self._state_size)

    def with_clearance(self) -> "OpInfError":
        """The same function, under a tighter bound and a finer tolerance. `stability.CLEARANCE` gives the reason."""
        tighter = copy.copy(self)
        tighter._control = self._control._replace(
            rtol=_RTOL / 100,
            atol=self._control.atol / 100,
            radius=self._control.radius / CLEARANCE,
        )
        tighter._last_draws = None
        return tighter

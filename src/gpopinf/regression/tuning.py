"""The paper's choice of γ: the best fit to the GP states among those whose posterior draws stay bounded."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from gpopinf.compiled.tables import Field
from gpopinf.core.posterior import Stream
from gpopinf.dynamics.integrate import make_control, solve_ensemble
from gpopinf.regression.stability import CLEARANCE, stability_bound
from gpopinf.regression.weighted import solve_posterior
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError

_RTOL = 1e-4  # far below the errors that are compared
_MOST_STEPS = 20_000
_SAME_DRAWS = 1e-7
_FURTHER = np.logspace(0.25, 10, 40)


@dataclass(frozen=True)
class Target:
    """One trajectory to reproduce: the GP states, (m', r), at `times`, and the model under its inputs."""

    times: Array
    states: Array
    field: Field


class Objective:
    """The paper's OpInfError, relative to the size of the states. Every γ uses the same normal numbers."""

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
        self._triangles, self._targets, self._until = triangles, targets, until
        self._normal = Stream.TUNING.generator(seed).standard_normal((draws, len(triangles) * triangles.shape[1]))
        self._size = sum(np.linalg.norm(target.states - target.states.mean(axis=0)) for target in targets) or 1.0
        centre, radius = stability_bound(np.vstack([target.states for target in targets]), margin)
        self._control = make_control(
            radius / margin,
            rtol=_RTOL,
            centre=centre,
            radius=radius,
            max_steps=_MOST_STEPS + 10 * len(targets[0].times),
            method=integrator,
            stop_at_failure=True,
        )
        self._last: tuple[Array, float] | None = None

    def __call__(self, gamma: Array) -> float:
        """∞ if any draw leaves the bound before the horizon."""
        draws = solve_posterior(self._triangles, gamma).transform(self._normal)
        # Over much of the grid γ is too small to matter, and the last result still holds.
        if self._last is None or not np.allclose(draws, self._last[0], rtol=_SAME_DRAWS, atol=0):
            self._last = draws, self._error(draws)
        return self._last[1]

    def with_clearance(self) -> "Objective":
        """The same, under a tighter bound and a finer tolerance."""
        tighter = copy.copy(self)
        radius = self._control.radius
        tighter._control = self._control._replace(
            rtol=_RTOL / 100, atol=self._control.atol / 100, radius=radius / CLEARANCE
        )
        tighter._last = None
        return tighter

    def _error(self, draws: Array) -> float:
        total = 0.0
        for target in self._targets:
            times = np.append(target.times, max(self._until, target.times[-1]))
            solutions = solve_ensemble(target.field, self._control, draws, target.states[0], times[0], times)
            if np.isnan(solutions[:, -1]).any():
                return np.inf
            total += float(np.linalg.norm(solutions[:, :-1].mean(axis=0) - target.states))
        return float(total / self._size)


def tune_scalar(objective: Objective, width: int, grid: Array) -> tuple[float, Array, Array]:
    """Search `grid`, then Brent between the best value's neighbours. Returns γ, and the grid with its errors.

    γ has the units of the data, so a grid on which nothing is stable is continued upwards.
    """
    errors = np.array([objective(np.full(width, gamma)) for gamma in grid])
    if np.isinf(errors).all():
        higher = grid[-1] * _FURTHER
        grid, errors = np.append(grid, higher), np.append(errors, [objective(np.full(width, each)) for each in higher])
    best = int(np.argmin(errors))
    if not np.isfinite(errors[best]):
        raise FitError(
            f"no γ from {grid[0]:g} to {grid[-1]:g} gives draws that stay bounded. Try --method refined, "
            "a lower --rank, or an earlier --until."
        )
    tighter = objective.with_clearance()
    result = minimize_scalar(
        lambda exponent: min(tighter(np.full(width, 10**exponent)), 10 * errors[best]),
        bounds=np.log10(grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]]),
        method="bounded",
        options={"xatol": 1e-3},
    )
    return float(10**result.x if result.fun < errors[best] else grid[best]), grid, errors


def tune_groups(objective: Objective, groups: Sequence[str], scalar: float) -> Array:
    """One γ per group, by Nelder–Mead from the best scalar. Returns γ for each column."""
    names, index = np.unique(groups, return_inverse=True)
    start = np.full(len(names), np.log10(scalar))
    error, tighter = objective(10 ** start[index]), objective.with_clearance()
    ceiling = 10 * error
    result = minimize(
        lambda exponents: min(tighter(10 ** exponents[index]), ceiling),
        start,
        method="Nelder-Mead",
        options={
            "initial_simplex": np.vstack([start, start + np.eye(len(names))]),
            "xatol": 0.02,
            "fatol": 1e-4 * ceiling,
            "maxfev": 60 * len(names),
        },
    )
    return 10 ** (result.x if result.fun < error else start)[index]

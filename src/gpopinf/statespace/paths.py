"""Draws of a refined model: uncertain operators and states, and a random process noise."""

import numpy as np

from gpopinf.compiled.tables import Control, Field
from gpopinf.core.posterior import Posterior, Stream, paired_normal
from gpopinf.core.state_space import SmoothedStates
from gpopinf.dynamics.integrate import solve_ensemble
from gpopinf.runtime.arrays import Array

FORECAST_RTOL = 1e-5  # far below the width of a band


def draw_paths(
    field: Field,
    control: Control,
    operators: Posterior,
    smoothed: SmoothedStates,
    process_noise: Array,
    step: float,
    times: Array,
    draws: int,
    seed: int,
    joint: bool = False,
) -> Array:
    """(draws, times, r), NaN from where a draw leaves the bound. A draw's path does not depend on `times`.

    Between two smoothed states a path is bent to meet the second. Past the last it runs free, and its process noise is
    drawn anew every `step`. A draw has one normal number for all the smoothed states, unless `joint` is set: then its
    error at each is the one that the dynamics carry on from the state before, scaled to the smoothed spread.
    """
    rank = len(process_noise)
    normal = paired_normal(Stream.OPERATORS.generator(seed), draws, operators.mean.size + rank)
    theta = operators.transform(normal[:, :-rank])
    last = len(smoothed.times) - 1

    def anchored(k: int) -> Array:
        spread = normal @ smoothed.end_factor.T if k == last else normal[:, -rank:] * smoothed.sd[k]
        return smoothed.mean[k] + spread

    def advance(k: int, state: Array, first: float, final: float, wanted: Array) -> Array:
        forcing = paired_normal(Stream.PROCESS_NOISE.generator(seed, k), draws, rank) * np.sqrt(
            process_noise / (final - first)
        )
        lost = np.isnan(state[:, 0])
        state = np.where(lost[:, None], control.centre, state)
        solution = solve_ensemble(field, control, theta, state, first, np.append(wanted, final), forcing=forcing)
        solution[lost] = np.nan
        return solution

    paths = np.empty((draws, len(times), rank))
    edges = np.searchsorted(times, smoothed.times)
    visited = np.flatnonzero(np.diff(edges)).tolist()
    reached: dict[int, Array] = {}
    for k in range(visited[0], visited[-1] + 1) if joint and visited else visited:
        rows, (first, final) = slice(edges[k], edges[k + 1]), smoothed.times[k : k + 2]
        solution = advance(k, reached.get(k, anchored(k)), first, final, times[rows])
        target = anchored(k + 1)
        if joint and k + 1 < last and np.isfinite(carried := solution[:, -1]).all():
            standardised = (carried - carried.mean(axis=0)) / (carried.std(axis=0) + 1e-300)
            target = smoothed.mean[k + 1] + standardised * smoothed.sd[k + 1]
            reached = {k + 1: target}
        share = ((times[rows] - first) / (final - first))[:, None]
        paths[:, rows] = solution[:, :-1] + share * (target - solution[:, -1])[:, None]
    state, done, k = anchored(last), edges[-1], 0
    while done < len(times):
        first, final = smoothed.times[-1] + step * np.array([k, k + 1])
        rows = slice(done, np.searchsorted(times, final, side="right"))
        solution = advance(last + k, state, first, final, times[rows])
        paths[:, rows], state, done, k = solution[:, :-1], solution[:, -1], rows.stop, k + 1
    return paths

"""Draws of a refined model: uncertain operators and states, and a random process noise."""

import numpy as np

from gpopinf.compiled.tables import Control, Field
from gpopinf.core.posterior import Posterior, Stream, paired_normal
from gpopinf.core.state_space import SmoothedStates
from gpopinf.dynamics.integrate import solve_ensemble
from gpopinf.numerics import symmetric_root
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report

FORECAST_RTOL = 1e-5  # far below the width of a band
_LONG = 2000  # steps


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
    """(draws, times, r), NaN from where a draw leaves the bound. A draw's path does not depend on `times`,
    unless linear dynamics leap over a long gap between them.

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
    steps = int(np.ceil((times[-1] - smoothed.times[-1]) / step))
    linear = _linear_part(field, theta.reshape(draws, rank, -1)) if steps > _LONG else None
    while done < len(times):
        if steps > _LONG and not k % _LONG:
            report("Forecasting", k, steps)
        if np.isnan(state[:, 0]).all():
            paths[:, done:] = np.nan
            break
        skipped = int((times[done] - smoothed.times[-1]) / step) - k - 1
        if skipped > _LONG and linear is not None:
            normal = paired_normal(Stream.PROCESS_NOISE.generator(seed, last + k), draws, rank)
            state, k = _leap(linear, process_noise, step, skipped, state, normal), k + skipped
            state[~(np.abs(state - control.centre) <= control.radius).all(axis=1)] = np.nan
        first, final = smoothed.times[-1] + step * np.array([k, k + 1])
        rows = slice(done, np.searchsorted(times, final, side="right"))
        solution = advance(last + k, state, first, final, times[rows])
        paths[:, rows], state, done, k = solution[:, :-1], solution[:, -1], rows.stop, k + 1
    return paths


def _linear_part(field: Field, operators: Array) -> Array | None:
    """[c A], (draws, r, 1 + r), if no draw has any other term."""
    rank = operators.shape[1]
    linear = ~field.code[:, 1:].any(axis=1) & (field.code[:, 0] <= rank)
    return None if operators[:, :, ~linear].any() else operators[:, :, linear] @ np.eye(rank + 1)[field.code[linear, 0]]


def _leap(linear: Array, noise: Array, step: float, count: int, state: Array, normal: Array) -> Array:
    """The states, (draws, r), after `count` steps of dq/dt = c + A q + w, where w ~ N(0, noise / step) in each.

    A step is s ← F s + N(0, P), for s = (1, q). Two of them make (F², F P Fᵀ + P), so few products are needed.
    """
    from scipy.linalg import expm

    (draws, rank), size = state.shape, state.shape[1] + 1
    rates = np.zeros((draws, size + rank, size + rank))  # of (1, q, w)
    rates[:, 1:size, :size], rates[:, 1:size, size:] = linear, np.eye(rank)
    moved, pushed = np.split(expm(step * rates)[:, :size], [size], axis=2)
    added = pushed * (noise / step) @ pushed.mT
    mean, covariance = np.column_stack([np.ones(draws), state])[:, :, None], np.zeros_like(added)
    with np.errstate(over="ignore", invalid="ignore"):  # a draw that grows is lost
        for bit in reversed(f"{count:b}"):
            if bit == "1":
                mean, covariance = moved @ mean, moved @ covariance @ moved.mT + added
            moved, added = moved @ moved, moved @ added @ moved.mT + added
    kept = (np.abs(covariance) < 1e100).all(axis=(1, 2), keepdims=True)
    spread = symmetric_root(np.where(kept, covariance, 0)[:, 1:, 1:]) @ normal[:, :, None]
    return np.asarray(np.where(kept, mean[:, 1:] + spread, np.nan)[:, :, 0])

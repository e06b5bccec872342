"""Sample paths of a state-space model, with uncertain operators, uncertain states and random process noise."""

from dataclasses import dataclass

import numpy as np

from gpopinf.compiled.tables import Control, Field
from gpopinf.core.posterior import Posterior, Stream, paired_normal
from gpopinf.core.state_space import SmoothedStates
from gpopinf.dynamics.integrate import solve_ensemble
from gpopinf.numerics import symmetric_root
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report

FORECAST_RTOL = 1e-5  # far below the width of a band
_MANY_STEPS = 2000  # a longer forecast reports its progress, and linear dynamics cross a longer gap in one jump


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
    """Sample paths at the sorted `times`, (draws, times, r). A path is NaN from where it leaves the bound in `control`.

    Between two smoothed states, a path is corrected linearly in time so that it meets the second. After the last it
    runs freely, and its process noise is drawn anew every `step`. A path does not depend on `times`, unless linear
    dynamics jump over a long gap between them.

    A draw uses the same normal numbers for all the smoothed states, unless `joint` is set. Then its error at each is
    the one that the dynamics carry on from the state before, scaled to the smoothed standard deviation.
    """
    rank = len(process_noise)
    normal = paired_normal(Stream.OPERATORS.generator(seed), draws, operators.mean.size + rank)
    ensemble = _Ensemble(
        field=field,
        control=control,
        operators=operators.transform(normal[:, :-rank]),
        normal=normal,
        smoothed=smoothed,
        process_noise=process_noise,
        seed=seed,
    )
    paths = np.empty((draws, len(times), rank))
    _fill_smoothed(paths, ensemble, times, joint)
    _fill_forecast(paths, ensemble, times, step)
    return paths


@dataclass(frozen=True)
class _Ensemble:
    """The draws of one model. Interval k starts at smoothed state k, and the forecast's steps continue the count."""

    field: Field
    control: Control
    operators: Array  # each draw's P entries of O
    normal: Array  # (draws, P + r): the standard normal numbers of the operators, and then of the states
    smoothed: SmoothedStates
    process_noise: Array  # (r,)
    seed: int

    def smoothed_state(self, k: int) -> Array:
        """The draws of smoothed state k, (draws, r). The last state is correlated with the operators."""
        if k == len(self.smoothed.times) - 1:
            deviations = self.normal @ self.smoothed.end_factor.T
        else:
            rank = len(self.process_noise)
            deviations = self.normal[:, -rank:] * self.smoothed.sd[k]
        return self.smoothed.mean[k] + deviations

    def process_normal(self, interval: int) -> Array:
        """The standard normal numbers of the process noise in one interval, (draws, r)."""
        generator = Stream.PROCESS_NOISE.generator(self.seed, interval)
        return paired_normal(generator, len(self.normal), len(self.process_noise))

    def advance(self, interval: int, state: Array, start: float, end: float, wanted: Array) -> Array:
        """Integrate from `state` at `start`, under constant noise. Returns the states at `wanted` and then at `end`."""
        forcing = self.process_normal(interval) * np.sqrt(self.process_noise / (end - start))
        diverged = np.isnan(state[:, 0])
        state = np.where(diverged[:, None], self.control.centre, state)
        times = np.append(wanted, end)
        solution = solve_ensemble(self.field, self.control, self.operators, state, start, times, forcing=forcing)
        solution[diverged] = np.nan
        return solution


def _fill_smoothed(paths: Array, ensemble: _Ensemble, times: Array, joint: bool) -> None:
    """Fill `paths` at the times before the last smoothed state."""
    smoothed = ensemble.smoothed
    last = len(smoothed.times) - 1
    edges = np.searchsorted(times, smoothed.times)
    intervals = np.flatnonzero(np.diff(edges)).tolist()
    if joint and intervals:  # The errors must also be carried through intervals that hold none of the times.
        intervals = list(range(intervals[0], intervals[-1] + 1))

    carried_state = None
    for k in intervals:
        rows = slice(edges[k], edges[k + 1])
        start, end = smoothed.times[k : k + 2]
        state = ensemble.smoothed_state(k) if carried_state is None else carried_state
        solution = ensemble.advance(k, state, start, end, times[rows])
        reached = solution[:, -1]

        if joint and k + 1 < last and np.isfinite(reached).all():
            standardised = (reached - reached.mean(axis=0)) / (reached.std(axis=0) + 1e-300)
            target = smoothed.mean[k + 1] + standardised * smoothed.sd[k + 1]
            carried_state = target
        else:
            target = ensemble.smoothed_state(k + 1)
            carried_state = None

        fraction = ((times[rows] - start) / (end - start))[:, None]
        paths[:, rows] = solution[:, :-1] + fraction * (target - reached)[:, None]


def _fill_forecast(paths: Array, ensemble: _Ensemble, times: Array, step: float) -> None:
    """Fill `paths` at the times from the last smoothed state on."""
    draws, _, rank = paths.shape
    control = ensemble.control
    last = len(ensemble.smoothed.times) - 1
    origin = ensemble.smoothed.times[-1]
    step_count = int(np.ceil((times[-1] - origin) / step))
    is_long = step_count > _MANY_STEPS
    linear = _linear_part(ensemble.field, ensemble.operators.reshape(draws, rank, -1)) if is_long else None

    state = ensemble.smoothed_state(last)
    filled = np.searchsorted(times, origin)
    k = 0
    while filled < len(times):
        if is_long and k % _MANY_STEPS == 0:
            report("Forecasting", k, step_count)
        if np.isnan(state[:, 0]).all():
            paths[:, filled:] = np.nan
            break

        empty_steps = int((times[filled] - origin) / step) - k - 1
        if empty_steps > _MANY_STEPS and linear is not None:
            normal = ensemble.process_normal(last + k)
            state = _jump(linear, ensemble.process_noise, step, empty_steps, state, normal)
            k += empty_steps
            within_bound = (np.abs(state - control.centre) <= control.radius).all(axis=1)
            state[~within_bound] = np.nan

        start, end = origin + step * np.array([k, k + 1])
        rows = slice(filled, np.searchsorted(times, end, side="right"))
        solution = ensemble.advance(last + k, state, start, end, times[rows])
        paths[:, rows] = solution[:, :-1]
        state = solution[:, -1]
        filled = rows.stop
        k += 1


def _linear_part(field: Field, operators: Array) -> Array | None:
    """[c A], (draws, r, 1 + r), from `operators`, (draws, r, d). None if any draw has another term."""
    rank = operators.shape[1]

    # A row of `field.code` lists a feature's factors: 0 is the constant, 1 to r are the states, and inputs follow.
    is_linear = ~field.code[:, 1:].any(axis=1) & (field.code[:, 0] <= rank)
    if operators[:, :, ~is_linear].any():
        return None
    return operators[:, :, is_linear] @ np.eye(rank + 1)[field.code[is_linear, 0]]


def _jump(linear: Array, noise: Array, step: float, count: int, state: Array, normal: Array) -> Array:
    """Draw the states, (draws, r), after `count` steps of dq/dt = c + A q + w, where w ~ N(0, noise / step) in each.

    A step is s ← F s + N(0, P), for s = (1, q). Two steps make (F², F P Fᵀ + P), so repeated squaring needs few
    products. `linear` is [c A], and `normal`, (draws, r), holds standard normal numbers.
    """
    from scipy.linalg import expm

    draws, rank = state.shape
    size = rank + 1

    # F and P come from the matrix exponential of the system for (1, q, w), in which w is constant.
    rates = np.zeros((draws, size + rank, size + rank))
    rates[:, 1:size, :size] = linear
    rates[:, 1:size, size:] = np.eye(rank)
    transition, noise_response = np.split(expm(step * rates)[:, :size], [size], axis=2)
    step_covariance = (noise_response * (noise / step)) @ noise_response.mT

    mean = np.column_stack([np.ones(draws), state])[:, :, None]
    covariance = np.zeros_like(step_covariance)
    with np.errstate(over="ignore", invalid="ignore"):  # A draw that overflows becomes NaN below.
        for bit in reversed(f"{count:b}"):
            if bit == "1":
                mean = transition @ mean
                covariance = transition @ covariance @ transition.mT + step_covariance
            step_covariance = transition @ step_covariance @ transition.mT + step_covariance
            transition = transition @ transition

    is_bounded = (np.abs(covariance) < 1e100).all(axis=(1, 2), keepdims=True)
    root = symmetric_root(np.where(is_bounded, covariance, 0)[:, 1:, 1:])
    deviations = root @ normal[:, :, None]
    return np.asarray(np.where(is_bounded, mean[:, 1:] + deviations, np.nan)[:, :, 0])

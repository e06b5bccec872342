"""Whole paths of a lag map: from a simulation smoother among its measurements, and from free runs past them."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpopinf.compiled.lags import HINGE_WIDTH, run_lag_map, smooth_lags
from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.dynamics.signal import Signal
from gpopinf.numerics import symmetric_root
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent.grid import positions, stencils
from gpopinf.series.families.latent.model import FilterPass, GriddedRecord, LagForm, LagModel
from gpopinf.series.families.latent.records import Scalars, lay_on_grid

_STRETCH_STEPS = 6000  # that are filtered at once
_OVERLAP_STEPS = 500  # on either side of a stretch, whose measurements also inform it
_BLOCK_STEPS = 256  # of a free run, whose random numbers are drawn at once
_BATCH_DRAWS = 64  # that are smoothed at once
_LINEARISATION_SCALE = 0.01  # the share of each perturbation by which a run is linearised

# The spreads of the draws, relative to the series' standard deviation, between which they turn into nonlinear runs.
_BLENDING_SPREADS = (0.25, 0.6)


class AddedNoise(NamedTuple):
    """A `variance`, (r,), that is added to that of the process noise w between two times."""

    start: float
    end: float
    variance: Array


@dataclass(frozen=True)
class Forecaster:
    """A map, conditioned on the `known` measurements of one run."""

    model: LagModel
    factor: Array  # (P, P), of the covariance of θ's free entries
    lag_covariance: Array  # in training
    bound: float  # on |z|, past which a run is unstable
    known: Scalars
    inputs: Signal
    added: AddedNoise | None = None

    def record(self, scalars: Scalars, between_steps: bool = False) -> GriddedRecord:
        """Lay any of the run's `scalars` on the grid, as `lay_on_grid` does, with the added process noise."""
        form = self.model.form
        record = lay_on_grid(form, scalars, self.inputs, self.lag_covariance, between_steps)
        if self.added is None:
            return record
        times = scalars.times[0] + form.step * (form.order - 1 + np.arange(len(record.table)))
        is_noisier = (times > self.added.start) & (times <= self.added.end)
        return record._replace(added=np.outer(is_noisier, self.added.variance))

    def paths(self, times: Array, draws: int, seed: int) -> Array:
        """Draw paths at `times`, (draws, T, r). A path is NaN from where it is unstable."""
        step = self.model.form.step
        end = self.known.times[-1]
        theta_changes = paired_normal(Stream.OPERATORS.generator(seed), draws, len(self.factor)) @ self.factor.T
        paths = np.empty((draws, len(times), self.model.form.outputs))

        # The measurements are smoothed in stretches, which are numbered back from their end.
        is_within = times <= end
        stretch_of = np.floor((end - times) / (_STRETCH_STEPS * step))
        for stretch in np.unique(stretch_of[is_within]).astype(int).tolist():
            first_time = end - ((stretch + 1) * _STRETCH_STEPS + _OVERLAP_STEPS) * step
            last_time = end - (stretch * _STRETCH_STEPS - _OVERLAP_STEPS) * step
            known = self._known_between(first_time, last_time)
            in_stretch = stretch_of == stretch
            generator = Stream.SMOOTHING.generator(seed, stretch)
            paths[:, in_stretch] = self._smoothed(known, times[in_stretch], theta_changes, generator)

        if not is_within.all():
            known = self._known_between(end - _STRETCH_STEPS * step, end)
            paths[:, ~is_within] = self._forecast(known, times[~is_within], theta_changes, seed)
        return paths

    def _known_between(self, first_time: float, last_time: float) -> Scalars:
        """The measurements between these times, from an earlier one on the run's own grid if one is near enough."""
        times = self.known.times
        step = self.model.form.step
        first = max(int(np.searchsorted(times, first_time)) - 1, 0)
        last_on_grid = np.flatnonzero(positions(times[: first + 1], times[0], step) % 1 == 0)[-1]
        if times[first] - times[last_on_grid] < _STRETCH_STEPS * step:
            first = int(last_on_grid)

        start = int(np.searchsorted(times, times[first]))  # several measurements may share that time
        stop = int(np.searchsorted(times, last_time, "right"))
        return self.known.select(slice(start, stop))

    def _smoothed(self, known: Scalars, times: Array, theta_changes: Array, generator: np.random.Generator) -> Array:
        """Paths at `times` among the measurements, by the simulation smoother of Durbin and Koopman (2002).

        The wanted times join the measurements, as readings of infinite noise.
        """
        model = self.model
        rank = model.form.outputs
        placeholders = Scalars(
            times=np.repeat(times, rank),
            rows=np.tile(np.eye(rank), (len(times), 1)),
            targets=np.zeros(len(times) * rank),
            noise_scale=np.full(len(times) * rank, np.inf),
        )
        scalars, wanted_rows = known.joined(placeholders)
        record = self.record(scalars)
        filtered = model.filter(record, derivatives=True)

        initial_root = symmetric_root(model.initial_covariance(record))
        red_shock_variance = np.tile(model.noise.red_shock, (len(record.table), 1))
        shock_sd = np.sqrt(np.hstack([model.process_variance(record), red_shock_variance]))
        reading_sd = np.sqrt(np.nan_to_num(model.reading_variance(record), posinf=0))

        paths = []
        for batch in np.split(theta_changes, np.arange(_BATCH_DRAWS, len(theta_changes), _BATCH_DRAWS)):
            draws = len(batch)
            initial_errors = initial_root @ _normal_columns(generator, (len(initial_root),), draws)
            shocks = shock_sd[:, :, None] * _normal_columns(generator, shock_sd.shape, draws)
            reading_noise = reading_sd[:, None] * _normal_columns(generator, reading_sd.shape, draws)

            # The smoother takes the innovations in `corrections`, and replaces them by what to add to `predicted`.
            predicted = filtered.trace.predicted[:, None] + filtered.jacobian @ batch.T
            corrections = scalars.targets[:, None] - predicted
            steps = record.readings.at
            smooth_lags(filtered.trace, steps, model.noise.memory, initial_errors, shocks, reading_noise, corrections)
            paths.append((predicted + corrections)[wanted_rows].T.reshape(draws, len(times), rank))
        return np.concatenate(paths)

    def _forecast(self, known: Scalars, times: Array, theta_changes: Array, seed: int) -> Array:
        """Paths at `times` past the measurements, linearised about the most probable run.

        Nonlinear runs with Gaussian draws of θ ignore the curvature of its posterior, and would have heavy tails that
        the data do not support. They take over only where a nonlinear map without inputs has spread the draws far.
        """
        form = self.model.form
        origin = known.times[0]
        position = positions(times, origin, form.step)
        record = self.record(known, between_steps=bool((position % 1).any()))
        filtered = self.model.filter(record, derivatives=True)
        if not np.isfinite(filtered.covariance).all() or not np.isfinite(filtered.state).all():
            return np.full((len(theta_changes), len(times), form.outputs), np.nan)

        free_runs = partial(self._free_runs, record, filtered, origin, position, seed=seed)
        centre = free_runs(theta_changes[:1], scale=0.0)
        deviations = (free_runs(theta_changes, scale=_LINEARISATION_SCALE) - centre) / _LINEARISATION_SCALE
        linearised = centre + deviations
        if len(form.input_sizes) or form.is_linear:
            return linearised

        spread = np.sqrt(np.mean(deviations**2, axis=(0, 2)))
        largest_spread = np.maximum.accumulate(np.nan_to_num(spread, nan=1, posinf=1))
        weight = np.interp(largest_spread, _BLENDING_SPREADS, [0, 1])[:, None]
        if not weight.any():
            return linearised

        # A part without weight may be NaN, and must not spoil the other.
        linear_part = np.where(weight < 1, (1 - weight) * linearised, 0)
        nonlinear_part = np.where(weight > 0, weight * free_runs(theta_changes, scale=1.0), 0)
        return linear_part + nonlinear_part

    def _free_runs(
        self,
        record: GriddedRecord,
        filtered: FilterPass,
        origin: float,
        position: Array,
        theta_changes: Array,
        scale: float,
        seed: int,
    ) -> Array:
        """Run the map from the filter's last state, and return y, (draws, T, r), at each `position` on the grid.

        Every perturbation is multiplied by `scale`: those of θ, of the state, and the noises.
        """
        form = self.model.form
        rank = form.outputs
        draws = len(theta_changes)
        window = record.readings.weights.shape[1]
        thetas = np.tile(self.model.theta, (draws, 1))
        thetas[:, self.model.free] += scale * theta_changes

        states = _perturbed_states(form, filtered, theta_changes, scale, seed)
        lags = states[:, : form.lags].copy()
        z_history = states[:, :-rank].reshape(draws, window, rank)[:, ::-1]  # the oldest first
        d_history = states[:, None, -rank:]

        steps, weights = stencils(position, form.order, window)
        z, d = np.empty((2, draws, len(steps), rank))
        last_step = len(record.table) - 1
        first_row = 0
        block = 0
        while first_row < len(steps):
            step_count = int(min(_BLOCK_STEPS, steps[-1] - last_step))
            first_point = form.order + last_step
            normal = paired_normal(Stream.PROCESS_NOISE.generator(seed, block), draws, _BLOCK_STEPS * 2 * rank)
            normal = scale * normal.reshape(draws, _BLOCK_STEPS, 2, rank)[:, :step_count]

            # The map advances `lags`, and replaces the process noise in `new_z` by z.
            new_z = normal[:, :, 0] * np.sqrt(self._future_process_variance(origin, first_point, step_count))
            table = form.table(self.inputs, origin, first_point, step_count)
            run_lag_map(form.map, thetas, lags, table, self.bound, new_z)
            z_history = np.concatenate([z_history[:, -window:], new_z], axis=1)
            red_shocks = normal[:, :, 1] * np.sqrt(self.model.noise.red_shock)
            d_history = _red_noise_path(d_history[:, -1:], red_shocks, self.model.noise.memory)

            # Interpolate to the positions that this block has reached.
            rows = slice(first_row, int(np.searchsorted(steps, last_step + step_count, "right")))
            offsets = steps[rows] - last_step
            used_lags = np.flatnonzero(weights[rows].any(axis=0))
            z[:, rows] = sum(weights[rows, lag, None] * z_history[:, window - 1 + offsets - lag] for lag in used_lags)
            d[:, rows] = d_history[:, offsets]

            first_row = rows.stop
            last_step += step_count
            block += 1

        # y = z + d + the output's hinges, whose slopes are the last entries of θ.
        slopes = thetas[:, len(self.model.theta) - form.knots.size :].reshape(draws, 1, *form.knots.shape)
        for k, knots in enumerate(form.knots.T):
            d += slopes[..., k] * np.hypot(z - knots, HINGE_WIDTH)
        return np.asarray(z + d)

    def _future_process_variance(self, origin: float, first_point: int, step_count: int) -> Array:
        """The variance of w, (step_count, r), from this point of the grid on, which is past the measurements."""
        unknown_terms = self.model.form.unknown(self.inputs, origin, first_point, step_count)
        input_variance = self.model.unknown_input_variance(unknown_terms)
        input_variance = np.pad(input_variance, [(0, step_count - len(input_variance)), (0, 0)])

        variance = self.model.noise.process
        if self.added is not None and self.added.end > self.known.times[-1]:
            variance = variance + self.added.variance
        return np.asarray(variance + input_variance)


def _normal_columns(generator: np.random.Generator, shape: tuple[int, ...], draws: int) -> Array:
    """Antithetic standard normal numbers, (*shape, draws), laid out as the compiled smoother takes them."""
    normal = paired_normal(generator, draws, int(np.prod(shape)))
    return np.ascontiguousarray(normal.T).reshape(*shape, draws)


def _perturbed_states(form: LagForm, filtered: FilterPass, theta_changes: Array, scale: float, seed: int) -> Array:
    """Draws of the filter's last state, (draws, n), given each change of θ, with their errors times `scale`."""
    states = filtered.state + (scale * theta_changes) @ filtered.sensitivity.T

    # Only the map's own lags and d are drawn. Any older lags serve for interpolation alone.
    size = len(filtered.state)
    drawn = np.r_[: form.lags, size - form.outputs : size]
    normal = paired_normal(Stream.UPDATED_STATE.generator(seed), len(theta_changes), len(drawn))
    states[:, drawn] += (scale * normal) @ symmetric_root(filtered.covariance[np.ix_(drawn, drawn)])
    return np.asarray(states)


def _red_noise_path(start: Array, shocks: Array, memory: float) -> Array:
    """d[k] = memory · d[k−1] + shocks[k], (draws, 1 + steps, r), beginning with `start`, (draws, 1, r).

    The recursion is a prefix scan, each pass of which doubles the number of shocks that an entry has summed.
    """
    path = np.concatenate([start, shocks], axis=1)
    for lag in 2 ** np.arange(shocks.shape[1].bit_length()):
        decay = memory**lag
        if decay > 1e-20:
            path[:, lag:] += decay * path[:, :-lag]
    return path

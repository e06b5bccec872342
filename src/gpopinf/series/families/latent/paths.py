"""Whole paths of a lag map: smoothed among its measurements, and free past them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gpopinf.compiled.lags import HINGE_WIDTH, run_lag_map, smooth_lags
from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent.grid import positions, stencils
from gpopinf.series.families.latent.model import Filtered, GriddedRecord, LagModel
from gpopinf.series.families.latent.records import Scalars, course_of

_STRETCH, _OVERLAP = 6000, 500  # steps that are filtered at once, and those on either side that inform them
_BLOCK = 256  # steps of a free run that share one draw of random numbers
_BATCH = 64  # draws that are smoothed at once
_SLIGHT = 0.01  # the share of each perturbation by which a run is linearised
_LINEAR_SPREAD = (0.25, 0.6)  # of the draws, beside the series' sd, over which they turn into plain runs


def _root(covariance: Array) -> Array:
    spectrum, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(spectrum, 0))) @ vectors.T)


@dataclass(frozen=True)
class Forecaster:
    """A map, given the `known` measurements of one run."""

    model: LagModel
    factor: Array  # (P, P), of the covariance of θ's free entries
    spread: Array  # of the lags in training
    bound: float  # past which a run is unstable
    known: Scalars
    inputs: Signal
    added: tuple[float, float, Array] | None = None  # between these times, this is added to the variance of w

    def course(self, scalars: Scalars, between: bool = False) -> GriddedRecord:
        """Along any of the run's `scalars`."""
        form = self.model.form
        course = course_of(form, scalars, self.inputs, self.spread, between)
        if self.added is None:
            return course
        times = scalars.times[0] + form.step * (form.order - 1 + np.arange(len(course.table)))
        return course._replace(added=np.outer((times > self.added[0]) & (times <= self.added[1]), self.added[2]))

    def around(self, first: float, last: float) -> Scalars:
        """The measurements between these times, from one that is on the run's own grid if there is any."""
        times, step = self.known.times, self.model.form.step
        begin = max(int(np.searchsorted(times, first)) - 1, 0)
        on_grid = np.flatnonzero(positions(times[: begin + 1], times[0], step) % 1 == 0)[-1]
        begin = int(on_grid) if times[begin] - times[on_grid] < _STRETCH * step else begin
        rows = slice(int(np.searchsorted(times, times[begin])), int(np.searchsorted(times, last, "right")))
        return Scalars(*(each[rows] for each in self.known))

    def paths(self, times: Array, draws: int, seed: int) -> Array:
        """(draws, T, r), NaN from where a draw is unstable."""
        step, end = self.model.form.step, self.known.times[-1]
        changes = paired_normal(Stream.OPERATORS.generator(seed), draws, len(self.factor)) @ self.factor.T
        paths, inside = np.empty((draws, len(times), self.model.form.outputs)), times <= end
        stretch = np.floor((end - times) / (_STRETCH * step))
        for k in np.unique(stretch[inside]).astype(int).tolist():
            known = self.around(end - ((k + 1) * _STRETCH + _OVERLAP) * step, end - (k * _STRETCH - _OVERLAP) * step)
            paths[:, stretch == k] = self._smoothed(
                known, times[stretch == k], changes, Stream.SMOOTHING.generator(seed, k)
            )
        if not inside.all():
            paths[:, ~inside] = self._free(self.around(end - _STRETCH * step, end), times[~inside], changes, seed)
        return paths

    def _smoothed(self, known: Scalars, times: Array, changes: Array, random: np.random.Generator) -> Array:
        """The wanted times join the measurements, as readings of infinite noise."""
        model, rank, count = self.model, self.model.form.outputs, len(times) * self.model.form.outputs
        blank = Scalars(
            np.repeat(times, rank), np.tile(np.eye(rank), (len(times), 1)), np.zeros(count), np.full(count, np.inf)
        )
        both, wanted = known.joined(blank)
        course = self.course(both)
        filtered, sd = (
            model.filter(course, derivatives=True),
            np.sqrt(np.nan_to_num(model.reading_noise(course), posinf=0)),
        )
        red = np.tile(model.noise.red * (1 - model.noise.memory**2), (len(course.table), 1))
        shock_sd, first = (
            np.sqrt(np.hstack([model.shocks(course), red]))[:, :, None],
            _root(model.first_covariance(course)),
        )
        paths = []
        for own in np.split(changes, np.arange(_BATCH, len(changes), _BATCH)):

            def normal(*shape: int, draws: int = len(own)) -> Array:
                return np.ascontiguousarray(paired_normal(random, draws, int(np.prod(shape))).T).reshape(*shape, draws)

            predicted = filtered.trace.predicted[:, None] + filtered.jacobian @ own.T
            out, errors = both.targets[:, None] - predicted, first @ normal(len(first))
            shocks, misses = shock_sd * normal(*shock_sd.shape[:2]), sd[:, None] * normal(len(sd))
            smooth_lags(filtered.trace, course.readings.at, model.noise.memory, errors, shocks, misses, out)
            paths.append((predicted + out)[wanted].T.reshape(len(own), len(times), rank))
        return np.concatenate(paths)

    def _free(self, known: Scalars, times: Array, changes: Array, seed: int) -> Array:
        """The draws are linear about the most probable run, until a nonlinear map without inputs has spread them far.

        Plain draws of θ miss the curvature of its posterior, and would have heavy tails that the data do not support.
        """
        form, origin = self.model.form, known.times[0]
        position = positions(times, origin, form.step)
        course = self.course(known, between=bool((position % 1).any()))
        filtered = self.model.filter(course, derivatives=True)
        if not np.isfinite(filtered.covariance).all() or not np.isfinite(filtered.state).all():
            return np.full((len(changes), len(times), form.outputs), np.nan)
        run = partial(self._runs, course, filtered, origin, position, seed=seed)
        centre = run(changes[:1], 0.0)
        deviations = (run(changes, _SLIGHT) - centre) / _SLIGHT
        spread = np.maximum.accumulate(np.nan_to_num(np.sqrt(np.mean(deviations**2, axis=(0, 2))), nan=1, posinf=1))
        plain = np.interp(spread, _LINEAR_SPREAD, [0, not (len(form.input_sizes) or form.is_linear)])[:, None]
        if not plain.any():
            return centre + deviations
        return np.where(plain < 1, (1 - plain) * (centre + deviations), 0) + np.where(
            plain > 0, plain * run(changes, 1.0), 0
        )

    def _runs(
        self,
        course: GriddedRecord,
        end: Filtered,
        origin: float,
        position: Array,
        changes: Array,
        share: float,
        seed: int,
    ) -> Array:
        """From the filter's `end`, with this `share` of every perturbation, at grid positions past it."""
        model, form, noise, draws = self.model, self.model.form, self.model.noise, len(changes)
        rank, window, done = form.outputs, course.readings.weights.shape[1], len(course.table) - 1
        thetas = np.tile(model.theta, (draws, 1))
        thetas[:, model.free] += share * changes
        needed = np.r_[: form.lags, len(end.state) - rank : len(end.state)]  # older lags only serve to interpolate
        state = end.state + share * changes @ end.sensitivity.T
        normal = paired_normal(Stream.UPDATED_STATE.generator(seed), draws, len(needed))
        state[:, needed] += share * normal @ _root(end.covariance[np.ix_(needed, needed)])
        history, red = state[:, :-rank].reshape(draws, window, rank)[:, ::-1], state[:, None, -rank:]
        lags, (at, weights) = state[:, : form.lags].copy(), stencils(position, form.order, window)
        z, d = np.empty((2, draws, len(at), rank))
        first, block, added = 0, 0, self.added[2] if self.added and self.added[1] > self.known.times[-1] else 0
        while first < len(at):
            count = int(min(_BLOCK, at[-1] - done))
            normal = paired_normal(Stream.PROCESS_NOISE.generator(seed, block), draws, _BLOCK * 2 * rank)
            normal = share * normal.reshape(draws, _BLOCK, 2, rank)[:, :count]
            unknown = model.unknown_effect(form.unknown(self.inputs, origin, form.order + done, count))
            new = normal[:, :, 0] * np.sqrt(
                noise.process + added + np.pad(unknown, [(0, count - len(unknown)), (0, 0)])
            )
            run_lag_map(
                form.map, thetas, lags, form.table(self.inputs, origin, form.order + done, count), self.bound, new
            )
            history = np.concatenate([history[:, -window:], new], axis=1)
            red = np.concatenate([red[:, -1:], normal[:, :, 1] * np.sqrt(noise.red * (1 - noise.memory**2))], axis=1)
            for lag in 2 ** np.arange(count.bit_length()):  # eₖ = memory eₖ₋₁ + shockₖ, by doubling its reach
                if (kept := noise.memory**lag) > 1e-20:
                    red[:, lag:] += kept * red[:, :-lag]
            rows = slice(first, int(np.searchsorted(at, done + count, "right")))
            newest = at[rows] - done
            z[:, rows] = sum(
                weights[rows, lag, None] * history[:, window - 1 + newest - lag]
                for lag in np.flatnonzero(weights[rows].any(axis=0))
            )
            d[:, rows], first, done, block = red[:, newest], rows.stop, done + count, block + 1
        slopes = thetas[:, len(model.theta) - form.knots.size :].reshape(draws, 1, *form.knots.shape)
        for k, knots in enumerate(form.knots.T):
            d += slopes[..., k] * np.hypot(z - knots, HINGE_WIDTH)
        return np.asarray(z + d)

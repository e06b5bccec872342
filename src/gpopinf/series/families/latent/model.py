"""A lag map with its noises, and its filter along one record. `compiled.lags` has the equations."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpopinf.compiled.lags import Map, Readings, Trace, run_lag_filter
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

_WITHIN_STEP = (np.arange(8) + 0.5) / 8  # where an input is sampled for its mean over a step


@dataclass(frozen=True)
class LagForm:
    """Which features a map has. Its series z and its inputs are each in units of their own sd."""

    step: float
    order: int
    outputs: int
    input_sizes: Array  # (p,)
    input_knots: Array  # (hinges, p), evenly spaced
    averaged: bool  # whether an input is taken as its mean over each step, because it changes within one
    input_terms: Array  # (terms, 3): an input, its lag, and 0 for itself or k for its kth hinge
    projection: Array
    limits: Array
    monomials: Array
    units: int
    knots: Array

    @cached_property
    def map(self) -> Map:
        """For the kernels."""
        projection, limits, knots = (np.array(a, float, order="C") for a in (self.projection, self.limits, self.knots))
        return Map(self.outputs, self.order, projection, limits, self.monomials.astype(np.int64), self.units, knots)

    @property
    def lags(self) -> int:
        """The number of past values of z among the features."""
        return self.order * self.outputs

    @property
    def linear(self) -> int:
        """The number of features before the monomials."""
        return self.lags + 1 + len(self.input_terms)

    @property
    def width(self) -> int:
        """The number of features."""
        return self.linear + len(self.monomials) + self.units

    @property
    def is_linear(self) -> bool:
        """Whether it has no hinges, monomials or units."""
        return self.width == self.linear and not self.knots.size and not self.input_terms[:, 2].any()

    def table(self, inputs: Signal, origin: float, first: int, count: int) -> Array:
        """1 and the inputs' terms, (count, 1 + terms), at the points `first`, `first` + 1… of the grid at `origin`."""
        which, lag, shape = self.input_terms.astype(int).T
        longest = int(lag.max(initial=0))
        times = origin + self.step * np.arange(first - longest, first + count)
        if self.averaged:
            values = np.mean([inputs(times - self.step * share) for share in _WITHIN_STEP], axis=0)
        else:
            values = inputs(times)
        values = values / self.input_sizes
        knots = self.input_knots[:, None] if shape.any() else np.zeros((0, 1, len(self.input_sizes)))
        width = (self.input_knots[1] - self.input_knots[0]) / 2
        shapes = np.concatenate([values[None], np.hypot(values - knots, width) - np.hypot(knots, 1)])
        rows = longest + np.arange(count)[:, None] - lag
        return np.column_stack([np.ones(count), shapes[shape, rows, which]])

    def unknown(self, inputs: Signal, origin: float, first: int, count: int) -> Array:
        """Whether each of the table's terms reaches back to before the inputs begin, in the rows where any does."""
        lag, begin = self.input_terms[:, 1], (inputs.times[0] - origin) / self.step - 0.5
        points = np.arange(first, min(first + count, begin + lag.max(initial=0) if len(lag) else 0))
        return np.asarray(points[:, None] - lag < begin, dtype=float)


@dataclass(frozen=True)
class LagNoise:
    """Variances, each (r,)."""

    white: Array  # of v
    process: Array  # of w
    red: Array  # of d
    memory: float

    def times(self, factor: Array) -> "LagNoise":
        """With each series' variances multiplied by its `factor`."""
        return LagNoise(self.white * factor, self.process * factor, self.red * factor, self.memory)


class GriddedRecord(NamedTuple):
    """A record on the grid, and the Gaussian from which its filter starts."""

    table: Array  # (steps, 1 + terms)
    readings: Readings
    noise_scale: Array  # (M,): a reading's variance is this times that of v along its row
    unknown: Array  # (steps, terms): whether a term reaches back to before the inputs are known
    mean: Array  # (n − r,), of the lags
    covariance: Array  # (n − r, n − r)
    added: Array | float = 0.0  # to the variance of w, (steps, r)


class Filtered(NamedTuple):
    """The filter's way along a course, and where it ends."""

    trace: Trace
    innovations: Array  # (M,), whitened
    jacobian: Array  # (M, P), of the predictions
    state: Array
    covariance: Array
    sensitivity: Array  # (n, P)


@dataclass(frozen=True)
class LagModel:
    """A form with numbers. The entries of θ that are not `free` are zero."""

    form: LagForm
    theta: Array
    free: Array  # (P,), indices in θ
    noise: LagNoise

    @property
    def coefficients(self) -> Array:
        """Θ, (r, features)."""
        return self.theta[: self.form.outputs * self.form.width].reshape(self.form.outputs, -1)

    @property
    def companion(self) -> Array:
        """The linear part's transition of the lags, (order · r, order · r)."""
        form = self.form
        return np.vstack([self.coefficients[:, : form.lags], np.eye(form.lags - form.outputs, form.lags)])

    def shocks(self, course: GriddedRecord) -> Array:
        """The variance of w at each step, (steps, r), with the effect of any inputs that are not known."""
        shocks = np.tile(self.noise.process, (len(course.table), 1)) + course.added
        shocks[: len(course.unknown)] += self.unknown_effect(course.unknown)
        return shocks

    def unknown_effect(self, unknown: Array) -> Array:
        """The variance, (steps, r), that the terms of `LagForm.unknown` add."""
        return np.asarray(unknown @ self.coefficients[:, self.form.lags + 1 : self.form.linear].T ** 2)

    def first_covariance(self, course: GriddedRecord) -> Array:
        """Of the whole state at step 0, (n, n)."""
        covariance = np.diag(np.append(0 * course.mean, self.noise.red))
        covariance[: len(course.mean), : len(course.mean)] = course.covariance
        return covariance

    def reading_noise(self, course: GriddedRecord) -> Array:
        """(M,)."""
        return np.asarray(course.noise_scale * (course.readings.rows**2 @ self.noise.white))

    def filter(self, course: GriddedRecord, *, derivatives: bool = False, gains: Trace | None = None) -> Filtered:
        """Along `course`, with the `gains` of an earlier pass if they are given."""
        form, noise, count = self.form, self.noise, len(course.readings.at)
        state, unknowns = np.append(course.mean, np.zeros(form.outputs)), len(self.free) * derivatives
        size, columns = len(state), np.full(len(self.theta), -1)
        columns[self.free] = np.arange(len(self.free))
        if gains is None:
            covariance, shocks, variance = (
                self.first_covariance(course),
                self.shocks(course),
                self.reading_noise(course),
            )
            slopes = np.zeros((len(course.table), form.outputs, form.lags))
            trace = Trace(np.empty(count), np.empty(count), np.empty((count, size)), np.empty((count, size)), slopes)
        else:
            covariance = shocks = np.zeros((0, 0))
            trace, variance = gains._replace(predicted=np.empty(count)), np.zeros(0)
        sensitivity, jacobian = np.zeros((size, unknowns)), np.empty((count, unknowns))
        run_lag_filter(
            form.map,
            self.theta,
            columns,
            course.table,
            shocks,
            noise.red,
            noise.memory,
            course.readings,
            variance,
            state,
            covariance,
            sensitivity,
            trace,
            jacobian,
        )
        root = np.sqrt(trace.precision)
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step may diverge, and is then rejected
            innovations = (course.readings.targets - trace.predicted) * root
        return Filtered(trace, innovations, jacobian, state, covariance, sensitivity)

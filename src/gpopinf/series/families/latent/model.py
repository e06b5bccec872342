"""A lag map with its noises, and its extended Kalman filter along one record.

    z[k] = Θ f(z[k−1] … z[k−order], inputs) + w,    d[k] = memory · d[k−1] + e,    y = h(z) + d + v

The r series z are hidden, and are measured as y. w is process noise, d is red noise and v is white measurement noise.
`compiled.lags` defines the features f, the output function h, and the layout of the parameters θ and of the state.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpopinf.compiled.lags import Map, Readings, Trace, run_lag_filter
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

_AVERAGING_OFFSETS = (np.arange(8) + 0.5) / 8  # in steps: where an input is sampled for its mean over a step


@dataclass(frozen=True)
class LagForm:
    """The structure of a map: which features it has.

    The features are the lags, the constant, the inputs' terms, and then monomials and tanh units of m projections s
    of those. The series z and the inputs are scaled to unit size. A hinge is a smoothed |x − knot|, so a sum of
    hinges is a smooth piecewise-linear function.
    """

    step: float
    order: int
    outputs: int  # r
    input_sizes: Array  # (p,)
    input_knots: Array  # (hinges, p), equally spaced
    averaged: bool  # whether an input is taken as its mean over each step, because it changes within one
    input_terms: Array  # (terms, 3): an input, its lag, and 0 for the input itself or k for its kth hinge
    projection: Array  # (m, linear), from the linear features to s
    limits: Array  # (2, m), to which s is clipped
    monomials: Array  # (monomials, 3): the three entries of (1, s) that each one multiplies
    units: int  # the number of tanh units
    knots: Array  # (r, hinges), of the output function h

    @cached_property
    def map(self) -> Map:
        """This form as the compiled routines take it."""
        return Map(
            outputs=self.outputs,
            order=self.order,
            projection=np.array(self.projection, float, order="C"),
            limits=np.array(self.limits, float, order="C"),
            monomials=self.monomials.astype(np.int64),
            units=self.units,
            knots=np.array(self.knots, float, order="C"),
        )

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

    def delay(self, input_index: int) -> int:
        """The shortest lag, in steps, at which this input acts."""
        return int(self.input_terms[self.input_terms[:, 0] == input_index, 1].min())

    def table(self, inputs: Signal, origin: float, first: int, count: int) -> Array:
        """The constant and the inputs' terms, (count, 1 + terms), at the times origin + step · (first, first + 1 …)."""
        input_index, lag, hinge_index = self.input_terms.astype(int).T
        longest_lag = int(lag.max(initial=0))
        times = origin + self.step * np.arange(first - longest_lag, first + count)
        if self.averaged:
            values = np.mean([inputs(times - self.step * offset) for offset in _AVERAGING_OFFSETS], axis=0)
        else:
            values = inputs(times)
        values = values / self.input_sizes

        knots = self.input_knots[:, None] if hinge_index.any() else np.zeros((0, 1, len(self.input_sizes)))
        hinge_width = (self.input_knots[1] - self.input_knots[0]) / 2
        hinges = np.hypot(values - knots, hinge_width) - np.hypot(knots, 1)
        values_and_hinges = np.concatenate([values[None], hinges])

        rows = longest_lag + np.arange(count)[:, None] - lag
        return np.column_stack([np.ones(count), values_and_hinges[hinge_index, rows, input_index]])

    def unknown(self, inputs: Signal, origin: float, first: int, count: int) -> Array:
        """One where an input term of `table` reaches back to before the inputs begin, and otherwise zero.

        Only the leading rows, in which any term does, are returned.
        """
        lag = self.input_terms[:, 1]
        inputs_begin = (inputs.times[0] - origin) / self.step - 0.5
        all_known_from = inputs_begin + lag.max(initial=0) if len(lag) else 0
        points = np.arange(first, min(first + count, all_known_from))
        return np.asarray(points[:, None] - lag < inputs_begin, dtype=float)


@dataclass(frozen=True)
class LagNoise:
    """The variances of a map's noises, each (r,), and the lag-one correlation of the red noise."""

    white: Array  # of v
    process: Array  # of w
    red: Array  # of d
    memory: float

    @property
    def red_shock(self) -> Array:
        """The variance of e, (r,), which keeps d stationary."""
        return self.red * (1 - self.memory**2)

    def scaled(self, factor: Array) -> "LagNoise":
        """These noises, with each series' variances multiplied by its `factor`, (r,)."""
        return LagNoise(
            white=self.white * factor, process=self.process * factor, red=self.red * factor, memory=self.memory
        )


class GriddedRecord(NamedTuple):
    """One record on the grid, and the Gaussian from which its filter starts. The state has n entries."""

    table: Array  # (steps, 1 + terms), from `LagForm.table`
    readings: Readings  # M scalar measurements
    noise_scale: Array  # (M,): a reading's variance is this times that of v along its row
    unknown: Array  # (at most steps, terms), from `LagForm.unknown`
    mean: Array  # (n − r,), of the lags
    covariance: Array  # (n − r, n − r)
    added: Array | float = 0.0  # to the variance of w, (steps, r)


class FilterPass(NamedTuple):
    """One pass of the filter along a record. Without derivatives, P is zero."""

    trace: Trace
    innovations: Array  # (M,), whitened
    jacobian: Array  # (M, P), of the predicted readings in the free entries of θ
    state: Array  # (n,), at the last step
    covariance: Array  # (n, n), of that state
    sensitivity: Array  # (n, P), its derivative in the free entries of θ


@dataclass(frozen=True)
class LagModel:
    """A form with values for its parameters θ and its noises. The entries of θ that are not `free` are zero."""

    form: LagForm
    theta: Array
    free: Array  # (P,), indices in θ
    noise: LagNoise

    @property
    def coefficients(self) -> Array:
        """The matrix Θ, (r, features)."""
        return self.theta[: self.form.outputs * self.form.width].reshape(self.form.outputs, -1)

    @property
    def companion(self) -> Array:
        """The companion matrix of the linear part, (order · r, order · r), which advances the lags by one step."""
        form = self.form
        return np.vstack([self.coefficients[:, : form.lags], np.eye(form.lags - form.outputs, form.lags)])

    def process_variance(self, record: GriddedRecord) -> Array:
        """The variance of w at each step, (steps, r), with the effect of any inputs that are not known."""
        variance = np.tile(self.noise.process, (len(record.table), 1)) + record.added
        variance[: len(record.unknown)] += self.unknown_input_variance(record.unknown)
        return variance

    def unknown_input_variance(self, unknown: Array) -> Array:
        """The variance, (steps, r), that the terms marked by `LagForm.unknown` add, if each has unit variance."""
        input_coefficients = self.coefficients[:, self.form.lags + 1 : self.form.linear]
        return np.asarray(unknown @ input_coefficients.T**2)

    def initial_covariance(self, record: GriddedRecord) -> Array:
        """The covariance of the whole state at step 0, (n, n)."""
        lag_count = len(record.mean)
        covariance = np.diag(np.append(np.zeros(lag_count), self.noise.red))
        covariance[:lag_count, :lag_count] = record.covariance
        return covariance

    def reading_variance(self, record: GriddedRecord) -> Array:
        """The variance of the white noise in each reading, (M,)."""
        return np.asarray(record.noise_scale * (record.readings.rows**2 @ self.noise.white))

    def filter(self, record: GriddedRecord, *, derivatives: bool = False, gains: Trace | None = None) -> FilterPass:
        """Run the filter along `record`. With the `gains` of an earlier pass, no covariance is propagated."""
        form = self.form
        reading_count = len(record.readings.at)
        state = np.append(record.mean, np.zeros(form.outputs))

        if gains is None:
            covariance = self.initial_covariance(record)
            process_variance = self.process_variance(record)
            reading_variance = self.reading_variance(record)
            trace = Trace(
                predicted=np.empty(reading_count),
                precision=np.empty(reading_count),
                cross_covariance=np.empty((reading_count, len(state))),
                loadings=np.empty((reading_count, len(state))),
                lag_jacobians=np.zeros((len(record.table), form.outputs, form.lags)),
            )
        else:
            covariance = np.zeros((0, 0))
            process_variance = np.zeros((0, 0))
            reading_variance = np.zeros(0)
            trace = gains._replace(predicted=np.empty(reading_count))

        # Each entry of θ has a column in the derivatives, or −1 if it is not free.
        columns = np.full(len(self.theta), -1)
        columns[self.free] = np.arange(len(self.free))
        column_count = len(self.free) if derivatives else 0
        sensitivity = np.zeros((len(state), column_count))
        jacobian = np.empty((reading_count, column_count))

        run_lag_filter(
            form.map,
            self.theta,
            columns,
            record.table,
            process_variance,
            self.noise.red,
            self.noise.memory,
            record.readings,
            reading_variance,
            state,
            covariance,
            sensitivity,
            trace,
            jacobian,
        )
        root_precision = np.sqrt(trace.precision)
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step may diverge, and is then rejected
            innovations = (record.readings.targets - trace.predicted) * root_precision
        return FilterPass(
            trace=trace,
            innovations=innovations,
            jacobian=jacobian,
            state=state,
            covariance=covariance,
            sensitivity=sensitivity,
        )

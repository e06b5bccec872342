"""Inputs u(t), linear between their samples."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array

_CORNER = 0.01  # a knot this far from its neighbours' chord, as a share of the range, ends a step
KNOTS_PER_PERIOD = 256  # the chords of the second harmonic then miss it by 0.03%
HARMONICS = 2


class Gap(NamedTuple):
    """One input is unknown between two knots."""

    column: int
    first: float
    last: float


@dataclass(frozen=True)
class Signal:
    """Strictly increasing `times`, (knots,), and `values`, (knots, p), which are a straight line over any `gaps`."""

    times: Array
    values: Array
    gaps: tuple[Gap, ...] = ()

    @classmethod
    def bridging(cls, times: Array, values: Array) -> "Signal":
        """From `values` with runs of NaN, though not in the first or the last row."""
        values, gaps = values.copy(), []
        for k, column in enumerate(values.T):
            rows = np.flatnonzero(~np.isnan(column))
            gaps += [Gap(k, *times[rows[at : at + 2]].tolist()) for at in np.flatnonzero(np.diff(rows) > 1)]
            column[:] = np.interp(times, times[rows], column[rows])
        return cls(times, values, tuple(gaps))

    def with_blanks(self) -> Array:
        """`values`, with NaN inside the gaps."""
        values = self.values.astype(float)
        for column, first, last in self.gaps:
            values[(self.times > first) & (self.times < last), column] = np.nan
        values[[0, -1]] = self.values[[0, -1]]
        return values

    @classmethod
    def none(cls) -> "Signal":
        """No inputs: p = 0."""
        return cls(np.array([0.0, 1.0]), np.zeros((2, 0)))

    @property
    def width(self) -> int:
        """p."""
        return self.values.shape[1]

    def __call__(self, times: Array) -> Array:
        """u at `times`, (times, p)."""
        columns = [np.interp(times, self.times, column) for column in self.values.T]
        return np.column_stack(columns) if columns else np.zeros((len(times), 0))

    def less(self, offset: Array) -> "Signal":
        """u − offset."""
        return replace(self, values=self.values - offset)

    def simplified(self, first: float, last: float, knots: int) -> "Signal":
        """About this many even knots from `first` to `last`, with the corners, if that hardly changes u."""
        inside = (self.times >= first) & (self.times <= last)
        if inside.sum() <= knots:
            return self
        times = np.union1d(np.linspace(first, last, knots), self.corners())
        simple = Signal(times, self(times))
        miss = np.abs(simple(self.times[inside]) - self.values[inside])
        return simple if (miss <= 0.2 * _CORNER * np.ptp(self.values, axis=0)).all() else self

    def tables(self) -> tuple[Array, Array, Array]:
        """The last three entries of a `Field`."""
        return (np.array(self.times, dtype=float), np.array(self.values, dtype=float, order="C"), self.corners())

    def corners(self) -> Array:
        """The knots at which u turns so sharply that an integrator might step over the change."""
        share = ((self.times[1:-1] - self.times[:-2]) / (self.times[2:] - self.times[:-2]))[:, None]
        chord = (1 - share) * self.values[:-2] + share * self.values[2:]
        size = _CORNER * np.ptp(self.values, axis=0)
        rise = np.abs(np.diff(self.values, axis=0))
        jump = np.abs(rise[1:] - rise[:-1]) > 10 * size
        return self.times[1:-1][((np.abs(self.values[1:-1] - chord) > size) | jump).any(axis=1)]

    def with_seasons(self, period: float | None, origin: float, first: float, last: float) -> "Signal":
        """These inputs, then the sine and cosine of each harmonic of `period`, from `first` to `last`."""
        if period is None:
            return self
        step = period / KNOTS_PER_PERIOD
        knots = origin + step * np.arange(np.floor((first - origin) / step), np.ceil((last - origin) / step) + 2)
        if self.width:
            knots = np.union1d(knots, self.times)
        phases = 2 * np.pi * np.outer((knots - origin) / period, np.arange(1, HARMONICS + 1))
        return Signal(knots, np.hstack([self(knots), np.sin(phases), np.cos(phases)]), self.gaps)

"""Inputs u(t), linear between their samples."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array

_CORNER = 0.01  # a knot this far from its neighbours' chord, as a share of the range, ends an integrator's step
KNOTS_PER_PERIOD = 256  # linear interpolation of the second harmonic then has an error of 0.03%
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
        """The signal that bridges each run of NaN in `values` with a line. The first and last rows have no NaN."""
        bridged = values.copy()
        gaps = []
        for index, column in enumerate(bridged.T):
            known_rows = np.flatnonzero(~np.isnan(column))
            known_times = times[known_rows]
            for before in np.flatnonzero(np.diff(known_rows) > 1):
                first, last = known_times[before : before + 2].tolist()
                gaps.append(Gap(index, first, last))
            column[:] = np.interp(times, known_times, column[known_rows])
        return cls(times, bridged, tuple(gaps))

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
        """The signal on about this many equally spaced `knots` from `first` to `last`, and its corners.

        It is returned as it is if that would change it noticeably.
        """
        inside = (self.times >= first) & (self.times <= last)
        if inside.sum() <= knots:
            return self
        times = np.union1d(np.linspace(first, last, knots), self.corners())
        simple = Signal(times, self(times))
        errors = np.abs(simple(self.times[inside]) - self.values[inside])
        tolerance = 0.2 * _CORNER * np.ptp(self.values, axis=0)
        return simple if (errors <= tolerance).all() else self

    def tables(self) -> tuple[Array, Array, Array]:
        """The knots' times, their values and the corners, as the last three entries of a `Field`."""
        return np.array(self.times, dtype=float), np.array(self.values, dtype=float, order="C"), self.corners()

    def corners(self) -> Array:
        """The times of the knots at which u turns so sharply that an integrator might step over the change."""
        tolerance = _CORNER * np.ptp(self.values, axis=0)

        # A knot is a corner if it lies off the chord between its neighbours.
        position = ((self.times[1:-1] - self.times[:-2]) / (self.times[2:] - self.times[:-2]))[:, None]
        chord = (1 - position) * self.values[:-2] + position * self.values[2:]
        is_off_chord = np.abs(self.values[1:-1] - chord) > tolerance

        # A jump between two very close knots leaves both near their chords, but their changes differ greatly.
        changes = np.abs(np.diff(self.values, axis=0))
        is_at_jump = np.abs(changes[1:] - changes[:-1]) > 10 * tolerance
        return self.times[1:-1][(is_off_chord | is_at_jump).any(axis=1)]

    def with_seasons(self, period: float | None, origin: float, first: float, last: float) -> "Signal":
        """These inputs, then the sine and cosine of each harmonic of `period`, from `first` to `last`."""
        if period is None:
            return self
        step = period / KNOTS_PER_PERIOD
        first_knot = np.floor((first - origin) / step)
        last_knot = np.ceil((last - origin) / step)
        knots = origin + step * np.arange(first_knot, last_knot + 2)
        if self.width:
            knots = np.union1d(knots, self.times)
        phases = 2 * np.pi * np.outer((knots - origin) / period, np.arange(1, HARMONICS + 1))
        return Signal(knots, np.hstack([self(knots), np.sin(phases), np.cos(phases)]), self.gaps)

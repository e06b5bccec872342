"""The parameters' values in the training runs, and the scales on which they may act.

A scale is named by its Box-Cox power, and a tuple `powers` gives one for each parameter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpopinf.runtime.arrays import Array

POWERS = (1, 0, -1)  # a parameter acts as itself, as its logarithm, or as its reciprocal
_VALUE_TOLERANCE = 1e-6  # of a parameter's range: values that are closer count as equal
_NARROW_RATIO = 1.3  # of a parameter's largest magnitude to its least, under which the three scales hardly differ
_TANGENT_BELOW = 0.1  # of its least magnitude: nearer to zero, a scale is continued by its tangent


@dataclass(frozen=True)
class Space:
    """The parameters of the runs, `points`, (N, p). Each parameter takes at least two values."""

    points: Array

    @property
    def width(self) -> int:
        """The number of parameters, p."""
        return self.points.shape[1]

    @cached_property
    def levels(self) -> list[int]:
        """How many distinct values each parameter took."""
        steps = np.diff(np.sort(self.normalised(self.points), axis=0), axis=0)
        return [1 + int(count) for count in np.sum(steps > _VALUE_TOLERANCE, axis=0)]

    def powers(self, parameter: int) -> tuple[int, ...]:
        """The scales worth trying for one parameter: all three if it keeps one sign and has a wide range."""
        values = self.points[:, parameter]
        has_one_sign = values.min() > 0 or values.max() < 0
        if has_one_sign and np.abs(values).max() > _NARROW_RATIO * np.abs(values).min():
            return POWERS
        return POWERS[:1]

    def scales(self) -> list[tuple[int, ...]]:
        """The distinct tuples in which one power is given to every parameter that allows it, and 1 to the others."""
        return self._scales

    @cached_property
    def _scales(self) -> list[tuple[int, ...]]:
        allowed_powers = [self.powers(k) for k in range(self.width)]
        scales = []
        for power in POWERS:
            powers = tuple(power if power in allowed else 1 for allowed in allowed_powers)
            if powers not in scales:
                scales.append(powers)
        return scales

    def normalised(self, points: Array, powers: Sequence[int] | None = None) -> Array:
        """Transform `points`, (n, p), to these scales, and normalise them so that the runs reach from −1/2 to 1/2."""
        powers = powers or ()
        values = np.vstack([self._ends, points])
        for power in set(powers) - {1}:
            columns = np.equal(powers, power)
            values[:, columns] = _transformed(values[:, columns], self._ends[:, columns], power)
        low = values[0]
        high = values[1]
        return np.asarray((values[2:] - low) / (high - low) - 0.5)

    @cached_property
    def _ends(self) -> Array:
        """The least and the greatest value of each parameter, (2, p)."""
        return np.array([self.points.min(axis=0), self.points.max(axis=0)], dtype=float)

    def distance_outside(self, point: Array) -> Array:
        """How far each parameter lies outside its range, (p,), as a share of it on the scale where that is largest."""
        distances = [np.abs(self.normalised(point[None], powers)[0]) - 0.5 for powers in self.scales()]
        largest = np.max(distances, axis=0)
        return np.where(largest > _VALUE_TOLERANCE, largest, 0.0)

    def distance_from_plane(self, point: Array) -> float:
        """The distance from the line or plane in which all the runs lie, as a share of the ranges; or 0 if none."""
        distances = []
        for powers, centre, normals in self._planes:
            offset = self.normalised(point[None], powers)[0] - centre
            distances.append(np.linalg.norm(normals @ offset))
        return float(max(distances, default=0))

    @cached_property
    def _planes(self) -> list[tuple[tuple[int, ...], Array, Array]]:
        """The scales on which the runs lie in a plane, each with the runs' centre and the plane's unit normals."""
        planes = []
        for powers in self.scales():
            runs = self.normalised(self.points, powers)
            centre = runs.mean(axis=0)
            _, singular_values, directions = np.linalg.svd(runs - centre, full_matrices=len(runs) < self.width)
            dimension = np.sum(singular_values > 0.02 * singular_values[0])
            normals = directions[dimension:]
            if len(normals):
                planes.append((powers, centre, normals))
        return planes


def _transformed(values: Array, ends: Array, power: int) -> Array:
    """log x for the power 0, and −1/x for the power −1, where x is `values` times the sign of their range, `ends`.

    Near zero and past it, the curve is continued by its tangent, so that any value has a finite image.
    """
    magnitudes = values * np.sign(ends[0])
    clipped = np.maximum(magnitudes, _TANGENT_BELOW * np.abs(ends).min(axis=0))
    on_curve = np.log(clipped) if power == 0 else -1 / clipped
    derivative = clipped ** (power - 1.0)
    return np.asarray(on_curve + (magnitudes - clipped) * derivative)

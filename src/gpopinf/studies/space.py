"""The parameters' values in the training runs, and the scales on which they may act."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpopinf.runtime.arrays import Array

POWERS = (1, 0, -1)  # a parameter acts as itself, as its logarithm, or as its reciprocal
_SAME = 1e-6  # of a parameter's range
_NARROW = 1.3  # a ratio of its largest size to its least, under which the three scales hardly differ
_NEAREST_ZERO = 0.1  # of its least size: nearer to zero, a scale is continued by its tangent


@dataclass(frozen=True)
class Space:
    """The `points`, (N, p), of the runs. Each parameter takes at least two values."""

    points: Array

    @property
    def width(self) -> int:
        """p."""
        return self.points.shape[1]

    @cached_property
    def levels(self) -> list[int]:
        """How many values each parameter took."""
        steps = np.diff(np.sort(self.unit(self.points), axis=0), axis=0)
        return [1 + int(count) for count in np.sum(steps > _SAME, axis=0)]

    def powers(self, parameter: int) -> tuple[int, ...]:
        """The scales that make sense for one parameter."""
        values = self.points[:, parameter]
        one_sign = values.min() > 0 or values.max() < 0
        return POWERS if one_sign and np.abs(values).max() > _NARROW * np.abs(values).min() else POWERS[:1]

    def scales(self) -> list[tuple[int, ...]]:
        """Each power, for all the parameters that allow it."""
        return self._scales

    @cached_property
    def _scales(self) -> list[tuple[int, ...]]:
        allowed = [self.powers(k) for k in range(self.width)]
        return list(dict.fromkeys(tuple(power if power in own else 1 for own in allowed) for power in POWERS))

    def unit(self, points: Array, powers: Sequence[int] | None = None) -> Array:
        """`points`, (n, p), on these scales, so that the runs reach from −1/2 to 1/2."""
        values = np.vstack([self._ends, points])
        for power in {*(powers or ())} - {1}:
            own = np.equal(powers or (), power)
            values[:, own] = _bent(values[:, own], self._ends[:, own], power)
        return np.asarray((values[2:] - values[0]) / (values[1] - values[0]) - 0.5)

    @cached_property
    def _ends(self) -> Array:
        return np.array([self.points.min(axis=0), self.points.max(axis=0)], dtype=float)

    def beyond(self, point: Array) -> Array:
        """How far each parameter lies outside its range, (p,), as a share of it on the scale where that is most."""
        distances = [np.abs(self.unit(point[None], powers)[0]) - 0.5 for powers in self.scales()]
        return np.where((most := np.max(distances, axis=0)) > _SAME, most, 0.0)

    def aside(self, point: Array) -> float:
        """The distance from the line or plane in which all the runs lie, if they do, as a share of the ranges."""
        offsets = (untested @ (self.unit(point[None], powers)[0] - centre) for powers, centre, untested in self._planes)
        return float(max(map(np.linalg.norm, offsets), default=0))

    @cached_property
    def _planes(self) -> list[tuple[tuple[int, ...], Array, Array]]:
        """The scales on which the runs lie in a plane, each with their centre and the directions out of it."""
        planes = []
        for powers in self.scales():
            centre = (seen := self.unit(self.points, powers)).mean(axis=0)
            _, sizes, directions = np.linalg.svd(seen - centre, full_matrices=len(seen) < self.width)
            if len(untested := directions[np.sum(sizes > 0.02 * sizes[0]) :]):
                planes.append((powers, centre, untested))
        return planes


def _bent(values: Array, seen: Array, power: int) -> Array:
    size = values * np.sign(seen[0])
    safe = np.maximum(size, _NEAREST_ZERO * np.abs(seen).min(axis=0))
    return np.asarray((np.log(safe) if power == 0 else -1 / safe) + (size - safe) * safe ** (power - 1.0))

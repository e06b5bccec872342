"""The parameters' values in the training runs, and the scales on which they may act."""

from collections.abc import Sequence
from dataclasses import dataclass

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

    @property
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
        allowed = [self.powers(k) for k in range(self.width)]
        return list(dict.fromkeys(tuple(power if power in own else 1 for own in allowed) for power in POWERS))

    def unit(self, points: Array, powers: Sequence[int] | None = None) -> Array:
        """`points`, (n, p), on these scales, so that the runs reach from −1/2 to 1/2."""
        columns = []
        for values, seen, power in zip(points.T, self.points.T, powers or [1] * self.width, strict=True):
            low, high, *_ = bent = _bent(np.concatenate([[seen.min(), seen.max()], values]), seen, power)
            columns.append((bent[2:] - low) / (high - low) - 0.5)
        return np.column_stack(columns)

    def beyond(self, point: Array) -> Array:
        """How far each parameter lies outside its range, (p,), as a share of it on the scale where that is most."""
        distances = [np.abs(self.unit(point[None], powers)[0]) - 0.5 for powers in self.scales()]
        return np.where((most := np.max(distances, axis=0)) > _SAME, most, 0.0)

    def aside(self, point: Array) -> float:
        """The distance from the line or plane in which all the runs lie, if they do, as a share of the ranges."""
        distances = []
        for powers in self.scales():
            seen, asked = self.unit(self.points, powers), self.unit(point[None], powers)[0]
            _, sizes, directions = np.linalg.svd(seen - seen.mean(axis=0))
            untested = directions[np.sum(sizes > 0.02 * sizes[0]) :]
            distances.append(np.linalg.norm(untested @ (asked - seen.mean(axis=0))))
        return float(max(distances))


def _bent(values: Array, seen: Array, power: int) -> Array:
    if power == 1:
        return values
    size = values * np.sign(seen[0])
    safe = np.maximum(size, _NEAREST_ZERO * np.abs(seen).min())
    return np.asarray((np.log(safe) if power == 0 else -1 / safe) + (size - safe) * safe ** (power - 1.0))

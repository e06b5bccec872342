"""The modes of a reduced model, and where each variable lies in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

_LARGEST_EXPONENT = 700.0
_LEAST_SEEN = 0.05  # of any combination of modes, in square norm, for a snapshot with gaps to determine it


@dataclass(frozen=True)
class Part:
    """One variable. `dims` is in the user's order and includes time; `shape` is that of the rest."""

    name: str
    dims: list[str]
    shape: list[int]
    attrs: dict[str, Any]
    first: int
    scale: float = 1.0
    lifted: bool = False
    logarithm: bool = False  # whether that is what the basis holds
    floor: float | None = None  # of a variable that is positive by its nature

    @property
    def points(self) -> slice:
        """Its place among the n stacked points."""
        return slice(self.first, self.first + prod(self.shape))

    @property
    def space(self) -> list[str]:
        """Its dimensions other than time."""
        return [dim for dim in self.dims if dim != "time"]

    def to_user(self, values: Array) -> Array:
        """From the modelled values, times `scale`, to the variable's own."""
        if self.logarithm:
            return np.asarray(np.exp(np.minimum(values, _LARGEST_EXPONENT)))
        return values if self.floor is None else np.maximum(values, self.floor)

    def restore(self, values: Any) -> xr.Variable:
        """(times, points) values on the variable's own dimensions."""
        shaped = values.reshape(len(values), *self.shape)
        return xr.Variable(["time", *self.space], shaped, dict(self.attrs)).transpose(*self.dims)


@dataclass(frozen=True)
class Basis:
    """The scaled variables, stacked, are about mean + coordinates @ modes."""

    modes: Array  # (r, n), orthonormal rows
    mean: Array  # (n,), NaN at points that were never observed
    singular_values: Array  # of the training snapshots
    parts: Sequence[Part]

    def project(self, state: Array) -> tuple[Array, Array]:
        """A centred snapshot's coordinates, (r,), by least squares on the points that it has; and the rest, (n,)."""
        known = np.isfinite(state)
        seen = (self.modes if known.all() else self.modes[:, known]).astype(float)
        gram = seen @ seen.T
        if np.linalg.eigvalsh(gram)[0] < _LEAST_SEEN:
            raise InputError(
                "--start has too many missing values in its first snapshot. Give a file that begins with a whole one."
            )
        coordinates = np.linalg.solve(gram, seen @ state[known])
        return coordinates, np.where(known, state - coordinates @ self.modes, 0)

    def infer(self, state: Array, prior: Array, noise: float) -> Array:
        """A centred snapshot's coordinates, (r,). Where it has gaps, they are N(0, `prior`) before it is seen."""
        known = np.isfinite(state)
        if (known | np.isnan(self.mean)).all():
            return np.asarray(self.modes @ np.where(known, state, 0))
        seen = self.modes[:, known].astype(float)
        return np.linalg.solve(seen @ seen.T + np.diag(noise / prior), seen @ state[known])

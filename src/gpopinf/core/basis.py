"""The modes of a reduced model, and where each variable lies in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

_LARGEST_EXPONENT = 700.0  # whose exponential is still finite
_LEAST_OBSERVED = 0.05  # the share of any combination of modes, in squared norm, that a snapshot with gaps must include


@dataclass(frozen=True)
class Part:
    """One variable's place in the stacked state, and how to return it to the user's form."""

    name: str
    dims: list[str]  # in the user's order, including time
    shape: list[int]  # of the dimensions other than time
    attrs: dict[str, Any]
    first: int  # the index of its first point
    scale: float = 1.0  # by which it was divided
    lifted: bool = False  # whether --lift added it
    logarithm: bool = False  # whether the basis describes its logarithm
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
        """Undo any logarithm, or apply any floor, to modelled `values` that have been multiplied by `scale`."""
        if self.logarithm:
            return np.asarray(np.exp(np.minimum(values, _LARGEST_EXPONENT)))
        return values if self.floor is None else np.maximum(values, self.floor)

    def restore(self, values: Any) -> xr.Variable:
        """Reshape `values`, (times, points), to the variable's own dimensions."""
        shaped = values.reshape(len(values), *self.shape)
        return xr.Variable(["time", *self.space], shaped, dict(self.attrs)).transpose(*self.dims)


@dataclass(frozen=True)
class Basis:
    """The scaled variables, stacked, are approximately mean + coordinates @ modes."""

    modes: Array  # (r, n), orthonormal rows
    mean: Array  # (n,), NaN at points that were never observed
    singular_values: Array  # of the training snapshots
    parts: Sequence[Part]

    def project(self, state: Array) -> tuple[Array, Array]:
        """Project a centred snapshot, (n,), by least squares on the points that are not missing.

        Returns its coordinates, (r,), and its residual, (n,), which is zero at the missing points.
        """
        observed = np.isfinite(state)
        observed_modes = (self.modes if observed.all() else self.modes[:, observed]).astype(float)
        gram = observed_modes @ observed_modes.T
        if np.linalg.eigvalsh(gram)[0] < _LEAST_OBSERVED:
            raise InputError(
                "--start has too many missing values in its first snapshot. Give a file that begins with a whole one."
            )
        coordinates = np.linalg.solve(gram, observed_modes @ state[observed])
        residual = np.where(observed, state - coordinates @ self.modes, 0)
        return coordinates, residual

    def infer(self, state: Array, prior: Array, noise: float) -> Array:
        """The coordinates, (r,), of a centred snapshot y, (n,), that may have gaps.

        Without gaps they are its projection. With gaps they are the posterior mean (V Vᵀ + noise / prior)⁻¹ V y,
        where V is the modes at the observed points, and `prior`, (r,), is each coordinate's variance.
        """
        observed = np.isfinite(state)
        never_observed = np.isnan(self.mean)
        if (observed | never_observed).all():
            return np.asarray(self.modes @ np.where(observed, state, 0))
        observed_modes = self.modes[:, observed].astype(float)
        precision = observed_modes @ observed_modes.T + np.diag(noise / prior)
        return np.linalg.solve(precision, observed_modes @ state[observed])

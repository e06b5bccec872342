"""From draws to a mean and a band, on the user's own variables."""

from dataclasses import dataclass
from math import prod
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.basis import Part
from gpopinf.core.model import Unresolved
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.threads import map_threads

EXACT_VALUES = 1_500_000_000  # times x points x draws, up to which the band is the draws' own quantiles
IN_MEMORY_VALUES = 10_000_000  # times x points; a larger forecast is a dask array, computed as it is written
_CHUNK = 1_000_000
UNSTABLE_SHARE = 0.05  # of the draws; more would move the edge of a 95% band, so the user is warned
SUFFIXES = ("", "_lower", "_upper")


def is_stable(paths: Array) -> Array:
    """Which of (draws, times, r) paths stayed within the bound to their end, (draws,)."""
    return np.asarray(~np.isnan(paths).any(axis=(1, 2)))


def quantile_band(draws: Array, level: float) -> tuple[Array, Array]:
    """The central interval over the last axis, as numpy.quantile gives it. Sorts `draws` in place."""
    draws.sort(axis=-1)
    position = (draws.shape[-1] - 1) * (1 - level) / 2
    k, share = int(position), position % 1
    lower = draws[..., k] * (1 - share) + draws[..., k + 1] * share
    return lower, draws[..., -1 - k] * (1 - share) + draws[..., -2 - k] * share


def with_band(name: str, arrays: list[xr.Variable], level: float) -> dict[str, xr.Variable]:
    """`name`, `name_lower` and `name_upper`."""
    for variable, edge in zip(arrays[1:], ("lower", "upper"), strict=True):
        variable.attrs.pop("standard_name", None)
        variable.attrs["long_name"] = f"{edge} edge of the {100 * level:g}% band of {name}"
    return {name + suffix: variable for suffix, variable in zip(SUFFIXES, arrays, strict=True)}


@dataclass(frozen=True)
class Reconstruction:
    """scale · (mean + draws @ basis), plus independent Gaussian errors with the variance of `unresolved`."""

    draws: Array  # (draws, times, r)
    basis: Array  # (r, n)
    mean: Array  # (n,)
    level: float
    exact: bool
    unresolved: Unresolved | None = None
    root_weights: Array | None = None  # (n,), by which the result is divided
    noise: Array | None = None  # (n,), the variance of a measurement, if the band is for one

    def variables(self, part: Part, lazy: bool) -> dict[str, xr.Variable]:
        """One variable's mean and band, as dask arrays if `lazy`."""
        times, points = self.draws.shape[1], prod(part.shape)
        dtype = self.basis.dtype if lazy else np.dtype(float)
        step = max(1, _CHUNK // (points * (len(self.draws) // 4 + 1 if self.exact and not lazy else 1)))
        step = min(step, _CHUNK // self.draws[:, 0].size + 1)  # the draws are copied too
        chunks = [slice(first, min(first + step, times)) for first in range(0, times, step)]
        stacked: Any
        if lazy:
            import dask.array

            block = dask.delayed(lambda rows: self._block(rows, part, dtype), pure=False)  # nothing is hashed
            shapes = [(3, rows.stop - rows.start, points) for rows in chunks]
            blocks = [
                dask.array.from_delayed(block(rows), shape, dtype) for rows, shape in zip(chunks, shapes, strict=True)
            ]
            stacked = dask.array.concatenate(blocks, axis=1)
        else:
            stacked = np.concatenate(map_threads(lambda rows: self._block(rows, part, dtype), chunks), axis=1)
        return with_band(part.name, [part.restore(stacked[k]) for k in range(3)], self.level)

    def path(self, number: int, seed: int, part: Part) -> Array:
        """One draw of one variable, (times, points)."""
        points = part.points
        values = self.mean[points] + self.draws[number] @ self.basis[:, points]
        if self.unresolved is not None:
            values += self.unresolved.path(number, seed, points)
        return part.to_user(self._scale(part, points) * values)

    def _scale(self, part: Part, points: slice) -> Any:
        return part.scale / (1.0 if self.root_weights is None else self.root_weights[points])

    def _block(self, rows: slice, part: Part, dtype: Any) -> Array:
        """(3, times, points): the mean and the band's edges."""
        draws = self.draws[:, rows]
        centre = draws.mean(axis=0)
        deviations = (draws - centre).transpose(1, 2, 0)
        size = np.abs(deviations).max() or 1.0
        covariance = deviations @ deviations.transpose(0, 2, 1) / (len(draws) - 1)
        z = NormalDist().inv_cdf((1 + self.level) / 2)
        result = np.empty((3, len(centre), prod(part.shape)), dtype)
        step = max(1, 4 * _CHUNK // (len(centre) * (len(draws) if self.exact else 8 * len(self.basis))))
        for first in range(0, result.shape[2], step):
            points = slice(part.first + first, min(part.first + first + step, part.points.stop))
            basis = self.basis[:, points].astype(float)
            if self.exact:  # single precision is ample for deviations, and sorts twice as fast
                spread = basis.T.astype(np.float32) @ (deviations / size).astype(np.float32, order="C")
                below, above = (size * edge.astype(float) for edge in quantile_band(spread, self.level))
            else:
                above = z * np.sqrt(np.maximum(np.einsum("tkp,kp->tp", covariance @ basis, basis), 0))
                below = -above
            if self.unresolved is not None or self.noise is not None:
                unresolved = z**2 * (self.unresolved.variance(rows, points) if self.unresolved else 0)
                unresolved = unresolved + z**2 * (0 if self.noise is None else self.noise[points])
                below, above = (
                    -np.sqrt(np.minimum(below, 0) ** 2 + unresolved),
                    np.sqrt(np.maximum(above, 0) ** 2 + unresolved),
                )
            mean = self.mean[points] + centre @ basis
            band = self._scale(part, points) * np.array([mean, mean + below, mean + above])
            if part.logarithm:  # a log-normal's mean lies above its median
                band[0] = np.minimum(band[0] + ((band[2] - band[1]) / (2 * z)) ** 2 / 2, band[2])
            result[:, :, first : first + step] = part.to_user(band)
        return result

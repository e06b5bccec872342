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
_CHUNK = 1_000_000  # values that are computed at once
UNSTABLE_SHARE = 0.05  # of the draws; more would move the edge of a 95% band, so the user is warned
SUFFIXES = ("", "_lower", "_upper")


def is_stable(paths: Array) -> Array:
    """Which of (draws, times, r) paths stayed within the bound to their end, (draws,)."""
    return np.asarray(~np.isnan(paths).any(axis=(1, 2)))


def quantile_band(draws: Array, level: float) -> tuple[Array, Array]:
    """The central interval over the last axis, as numpy.quantile gives it. Sorts `draws` in place."""
    draws.sort(axis=-1)
    position = (draws.shape[-1] - 1) * (1 - level) / 2
    index = int(position)
    fraction = position % 1
    lower = draws[..., index] * (1 - fraction) + draws[..., index + 1] * fraction
    upper = draws[..., -1 - index] * (1 - fraction) + draws[..., -2 - index] * fraction
    return lower, upper


def with_band(name: str, arrays: list[xr.Variable], level: float) -> dict[str, xr.Variable]:
    """Name a mean and the two edges of its band `name`, `name_lower` and `name_upper`."""
    for variable, edge in zip(arrays[1:], ("lower", "upper"), strict=True):
        variable.attrs.pop("standard_name", None)
        variable.attrs["long_name"] = f"{edge} edge of the {100 * level:g}% band of {name}"
    return {name + suffix: variable for suffix, variable in zip(SUFFIXES, arrays, strict=True)}


@dataclass(frozen=True)
class Reconstruction:
    """The fields scale · (mean + draws @ basis), plus independent Gaussian errors with the variance of `unresolved`."""

    draws: Array  # (draws, times, r)
    basis: Array  # (r, n)
    mean: Array  # (n,)
    level: float
    exact: bool  # whether the band is the draws' own quantiles, rather than a Gaussian's
    unresolved: Unresolved | None = None
    root_weights: Array | None = None  # (n,), by which the result is divided
    noise: Array | None = None  # (n,), the variance of a measurement, if the band is for one

    def variables(self, part: Part, lazy: bool) -> dict[str, xr.Variable]:
        """One variable's mean and band, as dask arrays if `lazy`."""
        points = prod(part.shape)
        chunks = self._time_chunks(points, lazy)
        dtype = self.basis.dtype if lazy else np.dtype(float)

        def band_of(rows: slice) -> Array:
            return self._band(rows, part, dtype)

        stacked: Any
        if lazy:
            import dask.array

            delayed_band = dask.delayed(band_of, pure=False)  # nothing is hashed
            blocks = []
            for rows in chunks:
                shape = (3, rows.stop - rows.start, points)
                blocks.append(dask.array.from_delayed(delayed_band(rows), shape, dtype))
            stacked = dask.array.concatenate(blocks, axis=1)
        else:
            stacked = np.concatenate(map_threads(band_of, chunks), axis=1)
        return with_band(part.name, [part.restore(stacked[k]) for k in range(3)], self.level)

    def _time_chunks(self, points: int, lazy: bool) -> list[slice]:
        """Runs of times that are small enough to compute at once, for a variable with this many `points`."""
        values_per_time = points
        if self.exact and not lazy:
            values_per_time *= len(self.draws) // 4 + 1
        step = max(1, _CHUNK // values_per_time)
        step = min(step, _CHUNK // self.draws[:, 0].size + 1)  # the draws are copied too
        times = self.draws.shape[1]
        return [slice(first, min(first + step, times)) for first in range(0, times, step)]

    def path(self, number: int, seed: int, part: Part) -> Array:
        """One draw of one variable, (times, points)."""
        points = part.points
        values = self.mean[points] + self.draws[number] @ self.basis[:, points]
        if self.unresolved is not None:
            values += self.unresolved.path(number, seed, points)
        return part.to_user(self._scale(part, points) * values)

    def _scale(self, part: Part, points: slice) -> Any:
        return part.scale / (1.0 if self.root_weights is None else self.root_weights[points])

    def _band(self, rows: slice, part: Part, dtype: Any) -> Array:
        """One variable's mean and the two edges of its band at these times, (3, times, points)."""
        draws = self.draws[:, rows]
        mean_coordinates = draws.mean(axis=0)
        deviations = (draws - mean_coordinates).transpose(1, 2, 0)  # (times, r, draws)
        largest_deviation = np.abs(deviations).max() or 1.0
        covariance = deviations @ deviations.transpose(0, 2, 1) / (len(draws) - 1)
        z = NormalDist().inv_cdf((1 + self.level) / 2)

        times = len(mean_coordinates)
        result = np.empty((3, times, prod(part.shape)), dtype)
        values_per_point = times * (len(draws) if self.exact else 8 * len(self.basis))
        step = max(1, 4 * _CHUNK // values_per_point)
        for first in range(0, result.shape[2], step):
            points = slice(part.first + first, min(part.first + first + step, part.points.stop))
            basis = self.basis[:, points].astype(float)

            # The offsets of the band's edges from the mean.
            if self.exact:  # single precision is ample for deviations, and sorts twice as fast
                unit_deviations = (deviations / largest_deviation).astype(np.float32, order="C")
                lower, upper = quantile_band(basis.T.astype(np.float32) @ unit_deviations, self.level)
                below = largest_deviation * lower.astype(float)
                above = largest_deviation * upper.astype(float)
            else:
                variance = np.einsum("tkp,kp->tp", covariance @ basis, basis)
                above = z * np.sqrt(np.maximum(variance, 0))
                below = -above

            # The truncation error and any measurement noise add to them in quadrature.
            if self.unresolved is not None or self.noise is not None:
                truncation_variance = self.unresolved.variance(rows, points) if self.unresolved else 0
                noise_variance = 0 if self.noise is None else self.noise[points]
                added_square = z**2 * truncation_variance + z**2 * noise_variance
                below = -np.sqrt(np.minimum(below, 0) ** 2 + added_square)
                above = np.sqrt(np.maximum(above, 0) ** 2 + added_square)

            mean = self.mean[points] + mean_coordinates @ basis
            band = self._scale(part, points) * np.array([mean, mean + below, mean + above])
            if part.logarithm:  # a log-normal's mean is exp(μ + σ²/2)
                log_sd = (band[2] - band[1]) / (2 * z)
                band[0] = np.minimum(band[0] + log_sd**2 / 2, band[2])
            result[:, :, first : first + step] = part.to_user(band)
        return result

"""Measurements at any s of a field's points, compressed to sufficient statistics for its R coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.statespace.red_noise import fit_red_noise

_FEWEST_SAMPLES = 10  # degrees of freedom, or times of one sensor, from which a noise variance is estimated
_MOST_SENSORS = 16  # roughly, whose series are examined
_SIGNIFICANCE = 3.0  # standard deviations
_RANK_TOLERANCE = 1e-6  # a direction with a smaller singular value, relative to the largest, counts as unobserved


@dataclass(frozen=True)
class Measurements:
    """targets[i] = rows[i] @ q(times[i]) + N(0, I). Only the first counts[i] of the k rows are used."""

    times: Array  # (m,), sorted
    rows: Array  # (m, k, R)
    targets: Array  # (m, k)
    counts: Array  # (m,)
    least: Array  # (m,), the training data's noise variance, relative to the one assumed here

    def at(self, index: int) -> tuple[Array, Array]:
        """One time's rows and targets."""
        count = self.counts[index]
        return self.rows[index, :count], self.targets[index, :count]

    def then(self, later: "Measurements") -> "Measurements":
        """These measurements, followed by `later`."""
        width = max(self.rows.shape[1], later.rows.shape[1])
        joined = {}
        for field in fields(self):
            first = _padded(getattr(self, field.name), width)
            second = _padded(getattr(later, field.name), width)
            joined[field.name] = np.concatenate([first, second])
        return Measurements(**joined)


def _padded(array: Array, width: int) -> Array:
    """`array` with its second axis, if it has one, padded with zeros to `width`."""
    padding = [(0, 0)] * array.ndim
    if array.ndim > 1:
        padding[1] = (0, width - array.shape[1])
    return np.pad(array, padding)


def compress(times: Array, values: Array, modes: Array, noise: Array, usual: Array) -> Measurements:
    """Compress `values`, (m, s), which are q @ `modes`, (R, s), plus noise and with gaps, to at most R numbers a time.

    `noise`, (s,), holds their noise variances, and `usual` those of the training data. If the whitened modes at the
    observed points have the SVD U Σ Vᵀ, the rows are Σ Vᵀ, and the targets are Uᵀ times the whitened values.
    """
    width = min(modes.shape)
    known = ~np.isnan(values)
    rows = np.zeros((len(times), width, len(modes)))
    targets = np.zeros((len(times), width))
    counts = np.zeros(len(times), dtype=np.int32)
    least = np.ones(len(times))
    for indices in _rows_by_pattern(known):
        observed = known[indices[0]]
        if not observed.any():  # The only value at such a time was an outlier.
            continue
        sd = np.sqrt(noise[observed])
        left, singular_values, right = np.linalg.svd((modes[:, observed] / sd).T, full_matrices=False)
        count = int(np.sum(singular_values > _RANK_TOLERANCE * singular_values[0]))

        counts[indices] = count
        rows[indices, :count] = singular_values[:count, None] * right[:count]
        targets[indices, :count] = (values[np.ix_(indices, observed)] / sd) @ left[:, :count]
        least[indices] = np.mean(usual[observed] / noise[observed])
    return Measurements(times, rows, targets, counts, least)


def _rows_by_pattern(known: Array) -> list[list[int]]:
    """The indices of the rows of `known`, (m, s), grouped by their pattern of gaps."""
    patterns: dict[bytes, list[int]] = {}
    for k, row in enumerate(known):
        patterns.setdefault(row.tobytes(), []).append(k)
    return list(patterns.values())


def _projection_residuals(values: Array, modes: Array) -> Iterator[tuple[tuple[Array, ...], Array]]:
    """For each pattern of gaps with enough points, yield its index in `values`, (m, s), and its residuals.

    The residuals are those of a least-squares fit of the `modes`, (R, s), at each time.
    """
    known = ~np.isnan(values)
    for indices in _rows_by_pattern(known):
        observed = known[indices[0]]
        if observed.sum() >= 2 * len(modes) + 2:
            index = np.ix_(indices, observed)
            orthonormal = np.linalg.qr(modes[:, observed].T)[0]
            block = values[index]
            yield index, block - block @ orthonormal @ orthonormal.T


def signal_outside(values: Array, modes: Array) -> Array:
    """The mean square, (s,), of the signal in `values`, (m, s), that lies outside the span of the `modes`, (R, s).

    It is the lag-one autocovariance of the residuals, to which white noise adds nothing. It is zero at every point
    unless its sum over the points is significant.
    """
    residuals = np.full(values.shape, np.nan)
    for index, block in _projection_residuals(values, modes):
        residuals[index] = block

    products = residuals[1:] * residuals[:-1]
    pair_counts = np.sum(~np.isnan(products), axis=0)
    products = np.nan_to_num(products)
    if products.sum() <= _SIGNIFICANCE * np.linalg.norm(products):
        return np.zeros(len(pair_counts))

    # Clipping at zero biases the estimates upwards, so they are rescaled to the total before clipping.
    autocovariance = np.maximum(products.sum(axis=0), 0) / np.maximum(pair_counts, 1)
    return np.asarray(autocovariance * products.sum() / (autocovariance @ pair_counts))


def noise_in(times: Array, errors: Array, modes: Array) -> float | None:
    """The variance of the white noise in one variable's forecast `errors`, (m, s). None if they are too few.

    With many points it is what no combination of the `modes`, (R, s), explains. With few, it is the white part of a
    red-noise model of each sensor's series.
    """
    sum_of_squares = 0.0
    degrees_of_freedom = 0
    for _, residuals in _projection_residuals(errors, modes):
        sum_of_squares += np.sum(residuals**2)
        degrees_of_freedom += len(residuals) * (residuals.shape[1] - len(modes))
    if degrees_of_freedom >= _FEWEST_SAMPLES:
        return sum_of_squares / degrees_of_freedom

    known = ~np.isnan(errors)
    sensors = np.flatnonzero(known.sum(axis=0) >= _FEWEST_SAMPLES)
    stride = max(1, len(sensors) // _MOST_SENSORS)
    variances = []
    for sensor in sensors[::stride]:
        rows = known[:, sensor]
        series = errors[rows, sensor]
        centred = (series - series.mean())[:, None]
        processes, _ = fit_red_noise(times[rows], np.ones(len(series)), centred, dampings=(1.0, 0.3))
        variances.append(processes[0].noise)
    return float(np.mean(variances)) if variances else None

"""Values at any of a field's points, compressed to what they say of the R coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.statespace.red_noise import fit_red_noise

_FEWEST_TIMES = 10  # from which a sensor's own series shows its noise
_MOST_SENSORS = 16  # whose series are looked at
_CHANCE = 3.0  # standard deviations
_LEAST_SHARE = 1e-6  # of the best-seen combination of coordinates, in size, for another to count as seen


@dataclass(frozen=True)
class Measurements:
    """targets[i] = rows[i] @ q(times[i]) + N(0, I). Only the first counts[i] of the k rows are used."""

    times: Array  # (m,), sorted
    rows: Array  # (m, k, R)
    targets: Array  # (m, k)
    counts: Array  # (m,)
    least: Array  # (m,), the training data's noise variance, beside the one assumed here

    def at(self, index: int) -> tuple[Array, Array]:
        """One time's rows and targets."""
        return self.rows[index, : self.counts[index]], self.targets[index, : self.counts[index]]

    def then(self, later: "Measurements") -> "Measurements":
        """These, followed by `later`."""
        width = max(self.rows.shape[1], later.rows.shape[1])

        def padded(array: Array) -> Array:
            spare = [(0, 0), *[(0, width - size) for size in array.shape[1:2]], *[(0, 0)] * (array.ndim - 2)]
            return np.pad(array, spare)

        return Measurements(
            *(np.concatenate([padded(getattr(each, one.name)) for each in (self, later)]) for one in fields(self))
        )


def compress(times: Array, values: Array, modes: Array, noise: Array, usual: Array) -> Measurements:
    """`values`, (m, s), are q @ `modes`, (R, s), with gaps and the variances `noise`; training's were `usual`."""
    width, known = min(modes.shape), ~np.isnan(values)
    rows, targets = np.zeros((len(times), width, len(modes))), np.zeros((len(times), width))
    counts, least = np.zeros(len(times), dtype=np.int32), np.ones(len(times))
    for own in _alike(known):
        if not (seen := known[own[0]]).any():  # its only value was an outlier
            continue
        sd = np.sqrt(noise[seen])
        left, sizes, right = np.linalg.svd((modes[:, seen] / sd).T, full_matrices=False)
        counts[own] = count = int(np.sum(sizes > _LEAST_SHARE * sizes[0]))
        rows[own, :count] = sizes[:count, None] * right[:count]
        targets[own, :count] = (values[np.ix_(own, seen)] / sd) @ left[:, :count]
        least[own] = np.mean(usual[seen] / noise[seen])
    return Measurements(times, rows, targets, counts, least)


def _alike(known: Array) -> list[list[int]]:
    """The rows of each pattern of gaps."""
    patterns: dict[bytes, list[int]] = {}
    for k, row in enumerate(known):
        patterns.setdefault(row.tobytes(), []).append(k)
    return list(patterns.values())


def _unexplained(values: Array, modes: Array) -> Iterator[tuple[tuple[Array, ...], Array]]:
    """For each pattern of gaps with enough points: its index in `values`, (m, s), and what `modes` leave there."""
    known = ~np.isnan(values)
    for own in _alike(known):
        if (seen := known[own[0]]).sum() >= 2 * len(modes) + 2:
            index, span = np.ix_(own, seen), np.linalg.qr(modes[:, seen].T)[0]
            block = values[index]
            yield index, block - block @ span @ span.T


def signal_outside(values: Array, modes: Array) -> Array:
    """(s,): the mean square of what `modes`, (R, s), leave of `values`, (m, s), and lasts from one time to the next.

    White noise drops out of the products of successive residuals. All is zero if chance explains their mean.
    """
    residuals = np.full(values.shape, np.nan)
    for index, block in _unexplained(values, modes):
        residuals[index] = block
    products = residuals[1:] * residuals[:-1]
    pairs, products = np.sum(~np.isnan(products), axis=0), np.nan_to_num(products)
    if products.sum() <= _CHANCE * np.linalg.norm(products):
        return np.zeros(len(pairs))
    lasting = np.maximum(products.sum(axis=0), 0) / np.maximum(pairs, 1)
    return np.asarray(lasting * products.sum() / (lasting @ pairs))


def noise_in(times: Array, misses: Array, modes: Array) -> float | None:
    """The variance of the white noise in one variable's `misses`, (m, s), if they can show it.

    With many points it is what no combination of the modes explains. With few it is what is rough in time.
    """
    known, total, freedom = ~np.isnan(misses), 0.0, 0
    for _, block in _unexplained(misses, modes):
        total += np.sum(block**2)
        freedom += len(block) * (block.shape[1] - len(modes))
    if freedom >= _FEWEST_TIMES:
        return total / freedom
    sensors = np.flatnonzero(known.sum(axis=0) >= _FEWEST_TIMES)
    found = []
    for j in sensors[:: max(1, len(sensors) // _MOST_SENSORS)]:
        series = misses[known[:, j], j]
        process = fit_red_noise(times[known[:, j]], np.ones(len(series)), (series - series.mean())[:, None], (1.0, 0.3))
        found.append(process[0][0].noise)
    return float(np.mean(found)) if found else None

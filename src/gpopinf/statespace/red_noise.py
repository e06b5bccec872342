"""What a model leaves unexplained in one coordinate: a stationary process, seen through white noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from gpopinf.compiled.linear import run_oscillator, smooth_oscillator
from gpopinf.runtime.arrays import Array

FIRST_ORDER = (0.0,)
SECOND_ORDER = (0.0, 1.0, 0.3, 0.08)  # dampings ζ: red noise, its smooth twin, and broad and sharp resonances
_RATIOS = (1e-6, 1e-3, 0.01, 0.05, 0.3, 2.0)  # of the white noise's variance to the process's
_WHITE = 1e6  # the ratio that stands for white noise alone
_PRICE = 3.0  # in log likelihood, of the two further hyperparameters of a process
_MOST_TIMES = 600  # the latest, to which hyperparameters are fitted


@dataclass(frozen=True)
class RedNoise:
    """y = x + v, where x is the process of `compiled.linear`, with this `variance`, and var v = ratio · variance."""

    rate: float
    damping: float
    ratio: float
    variance: float

    @property
    def noise(self) -> float:
        """var v."""
        return self.ratio * self.variance

    @property
    def is_white(self) -> bool:
        """Whether there is no process to speak of."""
        return self.ratio == _WHITE

    def whiten(self, times: Array, doubt: Array, columns: Array) -> Array:
        """L⁻¹ columns, (m, k), where L Lᵀ is the covariance of y. `doubt`, (m,), multiplies var v."""
        return self._filter(times, doubt, columns)[0][0] / np.sqrt(self.variance)

    def smooth(self, times: Array, doubt: Array, columns: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """Given each of `columns`, (m, k), as y: E x and E x' at `wanted`, each (T, k), and var x, (T,)."""
        joined = np.concatenate([times, wanted])
        order = np.argsort(joined, kind="stable")
        padded = np.vstack([columns, np.zeros((len(wanted), columns.shape[1]))])
        out, steps, _ = self._filter(
            joined[order], np.append(doubt, np.full(len(wanted), np.inf))[order], padded[order]
        )
        smooth_oscillator(out, steps, variance := np.empty(len(joined)))
        rows = np.argsort(order)[len(times) :]
        return out[1, rows], self.rate * out[2, rows], self.variance * variance[rows]

    def _filter(self, times: Array, doubt: Array, columns: Array) -> tuple[Array, Array, float]:
        out, steps = np.empty((3, *columns.shape)), np.empty((len(times), 7))
        values = np.array(columns, dtype=float, order="C")
        return out, steps, run_oscillator(times, values, self.ratio * doubt, self.rate, self.damping, out, steps)


def fit_red_noise(
    times: Array,
    doubt: Array,
    columns: Array,
    dampings: Sequence[float],
    *,
    floor: Array | float = 0.0,
    coarse: bool = False,
) -> tuple[list[RedNoise], float]:
    """A process for each of `columns`, (m, k), by maximum likelihood on a grid, and their total log likelihood.

    `times` may step back, to begin another trajectory. `floor` is a variance of white noise added to each column.
    """
    weight = max(1.0, len(times) / _MOST_TIMES)
    times, doubt, columns = (np.ascontiguousarray(a[-_MOST_TIMES:]) for a in (times, doubt, columns))
    count, span = len(times), float(np.ptp(times)) or 1.0
    fastest = 1.5 / np.median(np.diff(np.unique(times))) if np.ptp(times) else 1.0
    grid = [(1.0, 0.0, _WHITE)]
    for damping in dampings:
        rates = np.geomspace(1 / span, max(fastest, 2 / span), 4 if coarse else 24 if 0 < damping < 0.2 else 9)
        grid += product(rates.tolist(), [damping], _RATIOS[1::2] if coarse else _RATIOS)
    out, steps = np.empty((3, *columns.shape)), np.empty((count, 7))
    variance, determinant = np.empty((len(grid), columns.shape[1])), np.empty((len(grid), 1))
    for k, (rate, damping, ratio) in enumerate(grid):
        determinant[k] = run_oscillator(times, columns, ratio * doubt, rate, damping, out, steps)
        variance[k] = np.einsum("nk,nk->k", out[0], out[0]) / count
    variance += (floor + 1e-300) * np.exp(-determinant / count)
    likelihood = -0.5 * (count * np.log(variance) + determinant) - _PRICE * (np.arange(len(grid)) > 0)[:, None]
    best = likelihood.argmax(axis=0)
    fits = [RedNoise(grid[row][0], grid[row][1], grid[row][2], float(variance[row, k])) for k, row in enumerate(best)]
    return fits, weight * float(likelihood.max(axis=0).sum())

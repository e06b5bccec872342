"""The stored POD modes, with the noise and the signal in each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpopinf.basis.rank import FEW_COLUMNS
from gpopinf.runtime.arrays import Array

_CHUNK = 100_000  # points


@dataclass(frozen=True)
class Spectrum:
    """The K stored modes, and what is known of the noise in each."""

    modes: Array  # (K, n)
    energy: Array  # (K,), each coordinate's mean square
    noise: Array  # (K,), the part of it that is noise
    point_variance: Array  # (n,)
    leftover: Array  # (n,), the variance outside the K modes
    variables: Sequence[slice]
    weights: Array | None = None  # (n,), of the inner product: every variance here has been multiplied by them
    given: int | None = None  # how many of the leading modes are the user's own, which alone may be forecast

    def pointwise(self, covariance: Array) -> Array:
        """diag(Vᵀ C V), (n,), for a (K, K) covariance of coordinates."""
        chunks = (self.modes[:, first : first + _CHUNK] for first in range(0, self.modes.shape[1], _CHUNK))
        return np.concatenate([np.einsum("kp,kp->p", covariance @ chunk, chunk) for chunk in chunks])

    def spread_out(self, variance: Array) -> Array:
        """Keep each variable's total, but trust only half of the pattern: the next miss will fall elsewhere."""
        result = np.zeros_like(variance)
        for points in self.variables:
            own, activity = variance[points], self.point_variance[points]
            if (moving := activity > 0).any():
                level, pattern = max(own[moving].mean(), 0), np.maximum(own, 0)
                even = 1 if self.weights is None else self.weights[points] / self.weights[points][moving].mean()
                shares = 2 * pattern / max(pattern[moving].mean(), 1e-300) + activity / activity[moving].mean() + even
                result[points] = np.where(moving, level * shares / 4, 0)
        return result

    def evened(self, variance: Array, freedom: int) -> Array:
        """Estimates with these degrees of `freedom`, (n,), less the part of each variable's pattern that is chance.

        Chance gives their logarithms the variance 2 / freedom.
        """
        result = variance.copy()
        for points in self.variables:
            if (moving := variance[points] > 0).sum() > FEW_COLUMNS:
                own = variance[points][moving]
                logs = np.log(own if self.weights is None else own / self.weights[points][moving])
                evened = own * np.exp((logs.mean() - logs) * 2 / max(freedom * logs.var(), 2))
                result[points][moving] = evened * own.sum() / evened.sum()
        return result

    def columns(self, rank: int) -> Array | None:
        """The modes at the points that vary, (rank, rank), if those are few and `rank` modes span them all."""
        moving = self.point_variance > 0
        return (
            self.modes[:rank, moving].astype(float) if rank == moving.sum() == len(self.modes) <= FEW_COLUMNS else None
        )

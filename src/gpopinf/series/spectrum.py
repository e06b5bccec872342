"""The stored POD modes, with the noise and the signal in each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpopinf.basis.rank import FEW_COLUMNS
from gpopinf.runtime.arrays import Array

_CHUNK_POINTS = 100_000  # that are processed at once, to limit the memory


@dataclass(frozen=True)
class Spectrum:
    """The K stored modes on n points, and what is known of the noise in each."""

    modes: Array  # V, (K, n)
    energy: Array  # (K,), each coordinate's mean square
    noise: Array  # (K,), the part of the energy that is noise
    point_variance: Array  # (n,), the data's variance at each point
    leftover: Array  # (n,), the variance outside the K modes
    variables: Sequence[slice]  # the points of each variable
    weights: Array | None = None  # (n,), of the inner product. Every variance here has been multiplied by them.
    user_mode_count: int | None = (
        None  # the number of leading modes that the user supplied, which alone may be forecast
    )

    def pointwise(self, covariance: Array) -> Array:
        """The variance at each point, diag(Vᵀ C V), (n,), where C, (K, K), is a covariance of the coordinates."""
        variances = []
        for first in range(0, self.modes.shape[1], _CHUNK_POINTS):
            chunk = self.modes[:, first : first + _CHUNK_POINTS]
            variances.append(np.einsum("kp,kp->p", covariance @ chunk, chunk))
        return np.concatenate(variances)

    def spread_out(self, variance: Array) -> Array:
        """Redistribute an error `variance`, (n,), over the points that vary, keeping each variable's total.

        The next error will fall elsewhere than the last. So only half of the total keeps its pattern. A quarter follows
        the data's own variance, and a quarter is uniform.
        """
        result = np.zeros_like(variance)
        for points in self.variables:
            data_variance = self.point_variance[points]
            varying = data_variance > 0
            if not varying.any():
                continue

            mean_variance = max(variance[points][varying].mean(), 0)
            pattern = np.maximum(variance[points], 0)
            uniform = 1 if self.weights is None else self.weights[points] / self.weights[points][varying].mean()

            # The three terms have the means 2, 1 and 1.
            shares = (
                2 * pattern / max(pattern[varying].mean(), 1e-300)
                + data_variance / data_variance[varying].mean()
                + uniform
            )
            result[points] = np.where(varying, mean_variance * shares / 4, 0)
        return result

    def shrink_to_mean(self, variance: Array, freedom: int) -> Array:
        """Shrink estimates of a `variance`, (n,), towards each variable's geometric mean, keeping its total.

        With these degrees of `freedom`, sampling error gives their logarithms the variance 2 / freedom. The logarithms
        are shrunk by the ratio of that to the variance that they have. A variable with few points is left as it is.
        """
        result = variance.copy()
        for points in self.variables:
            positive = variance[points] > 0
            if positive.sum() <= FEW_COLUMNS:
                continue

            estimates = variance[points][positive]
            logs = np.log(estimates if self.weights is None else estimates / self.weights[points][positive])
            shrunk = estimates * np.exp((logs.mean() - logs) * 2 / max(freedom * logs.var(), 2))
            result[points][positive] = shrunk * estimates.sum() / shrunk.sum()
        return result

    def columns(self, rank: int) -> Array | None:
        """The modes at the points that vary, (rank, rank), or None unless those are few and `rank` modes span them."""
        varying = self.point_variance > 0
        if rank == varying.sum() == len(self.modes) <= FEW_COLUMNS:
            return self.modes[:rank, varying].astype(float)
        return None

"""J, the derivative of a filter's whitened innovations e in the operators, at fixed gains."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from gpopinf.compiled.kalman import Gains, accumulate
from gpopinf.runtime.arrays import Array

_CHUNK_VALUES = 200_000  # what a processor's cache holds
_FEWEST_NODES = 32  # in a chunk, for its matrix products to run at full speed


class Jacobian(Protocol):
    """Its rows are the (nodes, r) innovations, and its U = r·d columns the entries of O, by rows."""

    def gram(self) -> Array:
        """JᵀJ, (U, U)."""

    def pulled_back(self, innovations: Array) -> Array:
        """Jᵀ e, (U,), for (nodes, r)."""

    def times(self, directions: Array) -> Array:
        """J @ directions, (nodes, r, k), for (U, k)."""

    def end(self, trajectory: int) -> Array:
        """The derivative of that trajectory's last state, (r, U)."""


class Integrated:
    """J as the filter integrated it, with a sensitivity for each entry of O."""

    def __init__(self, columns: Array, ends: list[Array]) -> None:
        self._flat, self._shape, self._ends = columns.reshape(-1, columns.shape[2]), columns.shape[:2], ends

    def gram(self) -> Array:
        """See `Jacobian`."""
        return self._flat.T @ self._flat

    def pulled_back(self, innovations: Array) -> Array:
        """See `Jacobian`."""
        return innovations.ravel() @ self._flat

    def times(self, directions: Array) -> Array:
        """See `Jacobian`."""
        return (self._flat @ directions).reshape(*self._shape, -1)

    def end(self, trajectory: int) -> Array:
        """See `Jacobian`."""
        return self._ends[trajectory]


class Factored:
    """J by quadrature, and never stored. It is r / 4 times cheaper, and needs nodes that resolve the motion.

    The prediction at node n has the derivative Fₙ = Aₙ Fₙ₋₁ + Lₙ, where Aₙ = Φₙ (I − Kₙ₋₁), and Jₙ = −Wₙ Fₙ.
    Lₙ = ∫ Φ(tₙ, s) ⊗ d(s) ds is taken as Σₖ Mₙₖ ⊗ dₙₖ: the product of the means, and that of the slopes.
    Its error is of fourth order in the interval.
    """

    def __init__(self, gains: Gains, spans: Array, features: Array, rows: list[slice]) -> None:
        """`features`, (nodes, 3, d), are at the start, middle and end of each interval. `rows` are the runs."""
        start, middle, end = features.transpose(1, 0, 2)
        identity, spans = np.eye(gains.gain.shape[1]), spans[:, None, None]
        self._features = np.stack([(start + 4 * middle + end) / 6, end - start], axis=1)
        self._moments = np.stack([gains.response * np.sqrt(spans), (identity - gains.transition) * spans / 12], axis=1)
        self._kept, self._whitener, self._rows = identity - gains.gain, gains.whitener, rows
        self._carry = gains.transition @ np.roll(self._kept, 1, axis=0)

    def gram(self) -> Array:
        """JᵀJ = Σ Lₙᵀ Λₙ (Fₙ − Lₙ / 2) and its transpose, where Λₙ = WₙᵀWₙ + Aₙ₊₁ᵀ Λₙ₊₁ Aₙ₊₁."""
        rank, width = self._carry.shape[1], self._features.shape[2]
        information = self._whitener.transpose(0, 2, 1) @ self._whitener
        for n in range(len(information) - 1, 0, -1):
            information[n - 1] += self._carry[n].T @ information[n] @ self._carry[n]
        weighted = self._moments.transpose(0, 1, 3, 2) @ information[:, None]
        gram = np.zeros((rank, width, rank * width))
        for rows, local, whole in self._derivatives():
            local *= -0.5
            local += whole
            products = (weighted[rows].reshape(-1, 2 * rank, rank) @ local).reshape(-1, rank, rank * width)
            features = self._features[rows].reshape(-1, width)
            for i in range(rank):
                gram[i] += features.T @ products[:, i]
        square = gram.reshape(rank * width, -1)
        for first in range(0, len(square), width):  # by strips, to need no second copy
            own, rest = slice(first, first + width), slice(first, None)
            square[own, rest] += square[rest, own].T.copy()
            square[rest, own] = square[own, rest].T.copy()
        return square

    def pulled_back(self, innovations: Array) -> Array:
        """Jᵀe = −Σ Lₙᵀ λₙ, where λₙ = Wₙᵀ eₙ + Aₙ₊₁ᵀ λₙ₊₁."""
        pushes = self._adjoint(innovations[:, None] @ self._whitener)[:, None] @ self._moments
        return -(
            pushes.reshape(-1, innovations.shape[1]).T @ self._features.reshape(-1, self._features.shape[2])
        ).ravel()

    def _adjoint(self, sources: Array) -> Array:
        """λₙᵀ = sourcesₙ + λₙ₊₁ᵀ Aₙ₊₁, for `sources`, (nodes, k, r)."""
        backwards, values = (
            np.ascontiguousarray(each[::-1].transpose(0, 2, 1)) for each in (np.roll(self._carry, -1, axis=0), sources)
        )
        accumulate(backwards, values, np.zeros(values.shape[1:]))
        return values[::-1].transpose(0, 2, 1)

    def times(self, directions: Array) -> Array:
        """See `Jacobian`."""
        (nodes, _, width), rank = self._features.shape, self._carry.shape[1]
        by_feature = directions.reshape(rank, width, -1).transpose(1, 0, 2).reshape(width, -1)
        pushes = (self._features.reshape(-1, width) @ by_feature).reshape(nodes, 2 * rank, -1)
        changes = self._moments.transpose(0, 2, 1, 3).reshape(nodes, rank, -1) @ pushes
        accumulate(self._carry, changes, np.zeros(changes.shape[1:]))
        return -self._whitener @ changes

    def end(self, trajectory: int) -> Array:
        """See `Jacobian`."""
        rows, rank = self._rows[trajectory], self._carry.shape[1]
        sources = np.zeros(self._carry.shape)
        sources[rows.stop - 1] = self._kept[rows.stop - 1]
        pushes = (self._adjoint(sources)[rows, None] @ self._moments[rows]).reshape(-1, rank**2)
        return (pushes.T @ self._features[rows].reshape(len(pushes), -1)).reshape(rank, -1)

    def _derivatives(self) -> Iterator[tuple[slice, Array, Array]]:
        """L and F, each (nodes, r, U), a few nodes at a time."""
        (nodes, _, width), rank = self._features.shape, self._carry.shape[1]
        step, before = max(_FEWEST_NODES, _CHUNK_VALUES // (2 * rank**2 * width)), np.zeros((rank, rank * width))
        for first in range(0, nodes, step):
            rows = slice(first, first + step)
            moments = self._moments[rows].reshape(-1, 2, rank**2).transpose(0, 2, 1)
            local = (moments @ self._features[rows]).reshape(-1, rank, rank * width)
            accumulate(self._carry[rows], whole := local.copy(), before)
            before = whole[-1].copy()
            yield rows, local, whole

"""The Jacobian J of a filter's whitened innovations e with respect to the operators O, at fixed gains."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from gpopinf.compiled.kalman import Gains, accumulate
from gpopinf.runtime.arrays import Array

_CHUNK_VALUES = 200_000  # what a processor's cache holds
_FEWEST_NODES = 32  # in a chunk, for its matrix products to run at full speed


class Jacobian(Protocol):
    """J as a linear operator. Its rows are the (nodes, r) innovations, and its U = r·d columns are O, row by row."""

    def gram(self) -> Array:
        """JᵀJ, (U, U)."""

    def transpose_times(self, innovations: Array) -> Array:
        """Jᵀe, (U,), for `innovations` e, (nodes, r)."""

    def times(self, directions: Array) -> Array:
        """J @ directions, (nodes, r, k), for `directions`, (U, k)."""

    def end(self, trajectory: int) -> Array:
        """The derivative of that trajectory's last state with respect to O, (r, U)."""


class Integrated:
    """J as a dense matrix, from the sensitivity equations that the filter integrated for each entry of O."""

    def __init__(self, columns: Array, ends: list[Array]) -> None:
        """`columns` is J, (nodes, r, U), and `ends` holds each trajectory's `end`."""
        self._matrix = columns.reshape(-1, columns.shape[2])
        self._innovations_shape = columns.shape[:2]
        self._ends = ends

    def gram(self) -> Array:
        """See `Jacobian`."""
        return self._matrix.T @ self._matrix

    def transpose_times(self, innovations: Array) -> Array:
        """See `Jacobian`."""
        return innovations.ravel() @ self._matrix

    def times(self, directions: Array) -> Array:
        """See `Jacobian`."""
        return (self._matrix @ directions).reshape(*self._innovations_shape, -1)

    def end(self, trajectory: int) -> Array:
        """See `Jacobian`."""
        return self._ends[trajectory]


class Factored:
    """J by quadrature, without ever storing it. It is r / 4 times cheaper, but needs nodes that resolve the motion.

    Let Φₙ be the transition to node n, Kₙ the Kalman gain and Wₙ the whitener. The derivative Fₙ of the predicted
    state with respect to O, and the rows of J, are

        Fₙ = Aₙ Fₙ₋₁ + Lₙ,    Aₙ = Φₙ (I − Kₙ₋₁),    Jₙ = −Wₙ Fₙ.

    The source Lₙ = ∫ Φ(tₙ, s) ⊗ d(s) ds, where d holds the features, is approximated by two terms Mₙₖ ⊗ dₙₖ: the
    product of the two factors' means over the interval, and the product of their linear trends. The error is of fourth
    order in the interval's length.
    """

    def __init__(self, gains: Gains, spans: Array, features: Array, rows: list[slice]) -> None:
        """The intervals have the lengths `spans`, and the `features`, (nodes, 3, d), at their start, middle and end.

        `rows` holds each trajectory's nodes.
        """
        self._rank = gains.gain.shape[1]
        self._node_count, _, self._width = features.shape
        self._rows = rows
        identity = np.eye(self._rank)
        spans = spans[:, None, None]

        # dₙₖ, (nodes, 2, d). The mean is by Simpson's rule.
        start, middle, end = features.transpose(1, 0, 2)
        self._features = np.stack([(start + 4 * middle + end) / 6, end - start], axis=1)

        # Mₙₖ, (nodes, 2, r, r).
        transition_integral = gains.response * np.sqrt(spans)
        transition_trend = (identity - gains.transition) * spans / 12
        self._moments = np.stack([transition_integral, transition_trend], axis=1)

        self._whitener = gains.whitener
        self._gain_complement = identity - gains.gain  # I − Kₙ
        self._closed_loop = gains.transition @ np.roll(self._gain_complement, 1, axis=0)  # Aₙ

    def gram(self) -> Array:
        """JᵀJ = G + Gᵀ, where G = Σ Lₙᵀ Λₙ (Fₙ − Lₙ / 2) and Λₙ = WₙᵀWₙ + Aₙ₊₁ᵀ Λₙ₊₁ Aₙ₊₁."""
        rank = self._rank
        width = self._width
        information = self._whitener.transpose(0, 2, 1) @ self._whitener  # Λₙ
        for n in range(len(information) - 1, 0, -1):
            information[n - 1] += self._closed_loop[n].T @ information[n] @ self._closed_loop[n]
        weighted_moments = self._moments.transpose(0, 1, 3, 2) @ information[:, None]

        half_gram = np.zeros((rank, width, rank * width))
        for rows, sources, derivatives in self._derivatives():
            # Fₙ − Lₙ / 2 overwrites Lₙ.
            sources *= -0.5
            sources += derivatives
            products = (weighted_moments[rows].reshape(-1, 2 * rank, rank) @ sources).reshape(-1, rank, rank * width)
            features = self._features[rows].reshape(-1, width)
            for i in range(rank):
                half_gram[i] += features.T @ products[:, i]

        # The transpose is added strip by strip, so that no second copy is needed.
        gram = half_gram.reshape(rank * width, -1)
        for first in range(0, len(gram), width):
            strip = slice(first, first + width)
            onwards = slice(first, None)
            gram[strip, onwards] += gram[onwards, strip].T.copy()
            gram[onwards, strip] = gram[strip, onwards].T.copy()
        return gram

    def transpose_times(self, innovations: Array) -> Array:
        """Jᵀe = −Σ Lₙᵀ λₙ, where the adjoint is λₙ = Wₙᵀ eₙ + Aₙ₊₁ᵀ λₙ₊₁."""
        adjoints = self._adjoint(innovations[:, None] @ self._whitener)
        weights = (adjoints[:, None] @ self._moments).reshape(-1, self._rank)
        return -(weights.T @ self._features.reshape(-1, self._width)).ravel()

    def _adjoint(self, sources: Array) -> Array:
        """Solve λₙᵀ = sourcesₙ + λₙ₊₁ᵀ Aₙ₊₁ backwards. `sources` and the result are (nodes, k, r)."""
        # `accumulate` runs forwards and multiplies from the left, so everything is reversed and transposed.
        next_closed_loop = np.roll(self._closed_loop, -1, axis=0)
        transitions = np.ascontiguousarray(next_closed_loop[::-1].transpose(0, 2, 1))
        adjoints = np.ascontiguousarray(sources[::-1].transpose(0, 2, 1))
        accumulate(transitions, adjoints, np.zeros(adjoints.shape[1:]))
        return adjoints[::-1].transpose(0, 2, 1)

    def times(self, directions: Array) -> Array:
        """See `Jacobian`."""
        rank = self._rank
        width = self._width
        by_feature = directions.reshape(rank, width, -1).transpose(1, 0, 2).reshape(width, -1)
        forcings = (self._features.reshape(-1, width) @ by_feature).reshape(self._node_count, 2 * rank, -1)

        # Lₙ @ directions, which the recursion turns into Fₙ @ directions.
        changes = self._moments.transpose(0, 2, 1, 3).reshape(self._node_count, rank, -1) @ forcings
        accumulate(self._closed_loop, changes, np.zeros(changes.shape[1:]))
        return -self._whitener @ changes

    def end(self, trajectory: int) -> Array:
        """(I − Kₙ) Fₙ at that trajectory's last node, by the adjoint recursion."""
        rows = self._rows[trajectory]
        last = rows.stop - 1
        sources = np.zeros(self._closed_loop.shape)
        sources[last] = self._gain_complement[last]
        weights = (self._adjoint(sources)[rows, None] @ self._moments[rows]).reshape(-1, self._rank**2)
        return (weights.T @ self._features[rows].reshape(len(weights), -1)).reshape(self._rank, -1)

    def _derivatives(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield a few nodes at a time: their rows, and their Lₙ and Fₙ, each (nodes, r, U)."""
        rank = self._rank
        width = self._width
        chunk_size = max(_FEWEST_NODES, _CHUNK_VALUES // (2 * rank**2 * width))
        previous = np.zeros((rank, rank * width))
        for first in range(0, self._node_count, chunk_size):
            rows = slice(first, first + chunk_size)
            moments = self._moments[rows].reshape(-1, 2, rank**2).transpose(0, 2, 1)
            sources = (moments @ self._features[rows]).reshape(-1, rank, rank * width)
            derivatives = sources.copy()
            accumulate(self._closed_loop[rows], derivatives, previous)
            previous = derivatives[-1].copy()
            yield rows, sources, derivatives

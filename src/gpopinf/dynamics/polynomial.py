"""Polynomial models, dq/dt = c + Aq + H[q⊗q] + G[q⊗q⊗q] + Bu + N[u⊗q] = O d(q, u)."""

from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np

from gpopinf.compiled.tables import Field
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

LETTERS = "cAHGBN"


@dataclass(frozen=True)
class Polynomial:
    """The structure of a model with `rank` states.

    Kronecker products are compressed: qᵢqⱼ for j ≤ i, ordered by i. So H has r(r + 1)/2 columns where the paper
    writes r², and at the same γ a cross term has half the prior variance that it would have there.
    """

    rank: int
    operators: str  # some of `LETTERS`
    inputs: int = 0  # p

    def __post_init__(self) -> None:
        object.__setattr__(self, "operators", "".join(sorted(set(self.operators), key=LETTERS.index)))

    @property
    def width(self) -> int:
        """d, the number of features."""
        return sum(self._count(letter) for letter in self.operators)

    @property
    def unknowns(self) -> int:
        """r · d, the number of entries of O."""
        return self.rank * self.width

    @property
    def groups(self) -> list[str]:
        """Each feature's operator letter, (d,)."""
        return [letter for letter in self.operators for _ in range(self._count(letter))]

    def _count(self, letter: str) -> int:
        """The number of columns of one operator."""
        r = self.rank
        p = self.inputs
        return {"c": 1, "A": r, "H": comb(r + 1, 2), "G": comb(r + 2, 3), "B": p, "N": p * r}[letter]

    @cached_property
    def factors(self) -> Array:
        """For each feature, the three entries of (1, q, u) whose product it is: (d, 3)."""
        states = range(1, self.rank + 1)
        inputs = range(self.rank + 1, self.rank + self.inputs + 1)
        terms = {
            "c": iter([(0, 0, 0)]),
            "A": ((i, 0, 0) for i in states),
            "H": ((i, j, 0) for i in states for j in states[:i]),
            "G": ((i, j, k) for i in states for j in states[:i] for k in states[:j]),
            "B": ((k, 0, 0) for k in inputs),
            "N": ((k, i, 0) for k in inputs for i in states),
        }
        return np.array([term for letter in self.operators for term in terms[letter]], dtype=np.int64)

    def features(self, states: Array, inputs: Array) -> Array:
        """The data matrix, (times, d), of `states`, (times, r), and `inputs`, (times, p)."""
        entries = np.column_stack([np.ones(len(states)), states, inputs])
        first, second, third = self.factors.T
        return entries[:, first] * entries[:, second] * entries[:, third]

    def feature_map(self, rotation: Array) -> Array:
        """T, (d, d), such that d(q @ rotation, u) = T d(q, u).

        A rotation mixes only features of the same degree, so the map is exact, and a fit at random points finds it.
        """
        points = np.random.default_rng(0).standard_normal((3 * self.width, self.rank + self.inputs))
        states, inputs = np.split(points, [self.rank], axis=1)
        original = self.features(states, inputs)
        rotated = self.features(states @ rotation, inputs)
        return np.linalg.lstsq(original, rotated)[0].T

    def block_of(self, state: int) -> int:
        """Each state has its own row of O."""
        return state

    def design(self, state: int, times: Array, states: Array, inputs: Array) -> tuple[Array, Array]:
        """The features, (times, d), and no offset."""
        return self.features(states, inputs), np.zeros(len(times))

    def field(self, signal: Signal) -> Field:
        """The right-hand side under these inputs, for the compiled integrator."""
        return Field(True, self.factors, 0, np.zeros(0), np.zeros(0, dtype=np.int64), *signal.tables())

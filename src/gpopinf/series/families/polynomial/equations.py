"""Short equations in the user's own columns, as a member of a mixture."""

from dataclasses import dataclass

import numpy as np

from gpopinf.core.findings import Phrase
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.polynomial.member import PolynomialMember


@dataclass(frozen=True, kw_only=True)
class EquationMember(PolynomialMember):
    """Its model has only these terms, each (k,), when it is written in x = q + levels and in the uncentred inputs."""

    rows: Array  # whose rate the term is part of
    factors: Array  # (k, 3): the entries of (1, x, u) whose product it is
    estimates: Array
    sds: Array
    probabilities: Array
    levels: Array  # (r,)
    noise_terms: Array  # (2, r): a measurement's variance is the first, plus the second times x²

    locality = 0.05  # they may be only the first terms of a series

    def describe(self) -> Phrase:
        """The terms themselves are in the summary."""
        return Phrase("the equations of {count:#term} in the data's own variables", {"count": len(self.rows)})

    def start_sd(self, state: Array) -> Array:
        """The noise may grow with the value."""
        return np.sqrt(self.noise_terms[0] + self.noise_terms[1] * (state + self.levels) ** 2)

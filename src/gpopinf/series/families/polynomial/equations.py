"""A sparse polynomial model in the user's own columns, as a member of a mixture."""

from dataclasses import dataclass

import numpy as np

from gpopinf.core.findings import Phrase
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.polynomial.member import PolynomialMember


@dataclass(frozen=True, kw_only=True)
class EquationMember(PolynomialMember):
    """A polynomial that has only k terms when it is written in x = q + levels and in the uncentred inputs u."""

    rows: Array  # (k,), the equation that each term belongs to
    factors: Array  # (k, 3), the entries of (1, x, u) whose product it is
    estimates: Array  # (k,), of the coefficients
    sds: Array  # (k,), their posterior standard deviations
    probabilities: Array  # (k,), the posterior probability that each term is present
    levels: Array  # (r,)
    noise_terms: Array  # (2, r): a measurement's variance is noise_terms[0] + noise_terms[1] · x²

    locality = 0.05  # not zero, as the terms may be only the first of a Taylor series

    def describe(self) -> Phrase:
        """The number of terms. The summary lists the terms themselves."""
        return Phrase("the equations of {count:#term} in the data's own variables", {"count": len(self.rows)})

    def start_sd(self, state: Array) -> Array:
        """The standard deviation of the noise in a measurement of this `state`, (r,), which may grow with the value."""
        return np.sqrt(self.noise_terms[0] + self.noise_terms[1] * (state + self.levels) ** 2)

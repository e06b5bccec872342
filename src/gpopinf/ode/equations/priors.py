"""Priors as least-squares terms: each adds a residual r, with r² = −2 log density + a constant."""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.distribution import Distribution
from gpopinf.runtime.arrays import Array


def prior_of(text: str) -> Distribution:
    """Parse the value of the key `prior`."""
    return Distribution.parse(text, "the prior", may_be_fixed=False)


class Priors:
    """The priors of the unknowns x. A uniform prior is only a pair of bounds, and has no residual.

    A normal prior has r = (x − centre) / sd, and a log-normal one has r = log(x / centre) / sd.
    """

    def __init__(self, texts: Sequence[str | None]) -> None:
        stated = {k: prior_of(text) for k, text in enumerate(texts) if text}
        priors = {k: prior for k, prior in stated.items() if prior.kind != "uniform"}
        self.positions = np.array(list(priors), dtype=int)  # the positions in x of the unknowns that have a residual
        self._is_lognormal = np.array([prior.kind == "lognormal" for prior in priors.values()], dtype=bool)

        arguments = [(prior.first, prior.second) for prior in priors.values()]
        self._centre, self._sd = np.reshape(arguments, (-1, 2)).T

    def __len__(self) -> int:
        return len(self.positions)

    def residuals(self, x: Array) -> Array:
        """The residuals r, (..., priors), for x, (..., unknowns)."""
        values = x[..., self.positions]
        ratios = values / np.where(self._is_lognormal, self._centre, 1)
        log_ratios = np.log(np.maximum(ratios, 1e-300))
        deviations = np.where(self._is_lognormal, log_ratios, values - self._centre)
        return np.asarray(deviations / self._sd)

    def jacobian(self, x: Array) -> Array:
        """∂r/∂x, (priors, unknowns)."""
        jacobian = np.zeros((len(self), len(x)))
        scales = np.where(self._is_lognormal, np.maximum(x[self.positions], 1e-100), 1)
        jacobian[np.arange(len(self)), self.positions] = 1 / (scales * self._sd)
        return jacobian

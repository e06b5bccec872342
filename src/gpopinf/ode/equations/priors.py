"""What is known of an unknown beforehand, as one more residual r with r² = −2 log density + a constant."""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.distribution import Distribution
from gpopinf.runtime.arrays import Array


def prior_of(text: str) -> Distribution:
    """From the key `prior`."""
    return Distribution.parse(text, "the prior", may_be_fixed=False)


class Priors:
    """Those of the unknowns x. A uniform one is only a pair of bounds, and has no residual."""

    def __init__(self, texts: Sequence[str | None]) -> None:
        given = {k: prior_of(text) for k, text in enumerate(texts) if text}
        priors = {k: prior for k, prior in given.items() if prior.kind != "uniform"}
        self.places = np.array(list(priors), dtype=int)
        self._logged = np.array([prior.kind == "lognormal" for prior in priors.values()], dtype=bool)
        self._centre, self._sd = np.reshape([(prior.first, prior.second) for prior in priors.values()], (-1, 2)).T

    def __len__(self) -> int:
        return len(self.places)

    def at(self, x: Array) -> Array:
        """r, (..., priors), for x, (..., unknowns)."""
        values = x[..., self.places]
        logs = np.log(np.maximum(values / np.where(self._logged, self._centre, 1), 1e-300))
        return np.asarray(np.where(self._logged, logs, values - self._centre) / self._sd)

    def jacobian(self, x: Array) -> Array:
        """∂r/∂x, (priors, unknowns)."""
        result = np.zeros((len(self), len(x)))
        sizes = np.where(self._logged, np.maximum(x[self.places], 1e-100), 1)
        result[np.arange(len(self)), self.places] = 1 / (sizes * self._sd)
        return result

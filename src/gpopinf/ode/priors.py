"""What is known of an unknown beforehand, as one more residual r with r² = −2 log density + a constant."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array

_FORM = re.compile(r"\s*(normal|log[-_]?normal|uniform)\s*\(([^,]+),([^,]+)\)\s*", re.IGNORECASE)
_FORMS = "normal(mean, sd), lognormal(median, sd_of_log) or uniform(low, high)"


class Prior(NamedTuple):
    """A distribution and its two numbers. A log-normal one is a Gaussian on the logarithm."""

    kind: str
    first: float
    second: float

    @classmethod
    def parse(cls, text: str) -> "Prior":
        """Raises ValueError."""
        if (found := _FORM.fullmatch(text)) is None:
            raise ValueError(f"the prior should be {_FORMS}")
        kind, first, second = re.sub("[-_]", "", found[1].lower()), float(found[2]), float(found[3])
        valid = first < second if kind == "uniform" else second > 0 and (kind == "normal" or first > 0)
        if not (valid and math.isfinite(first + second)):
            raise ValueError(f"the prior needs a positive sd and median, or low below high: {_FORMS}")
        return cls(kind, first, second)

    @property
    def support(self) -> tuple[float, float]:
        """The values that it allows."""
        if self.kind == "uniform":
            return self.first, self.second
        return 0.0 if self.kind == "lognormal" else -np.inf, np.inf

    @property
    def median(self) -> float:
        """Where a search starts, if there is no guess."""
        return (self.first + self.second) / 2 if self.kind == "uniform" else self.first


class Priors:
    """Those of the unknowns x. A uniform one is only a pair of bounds, and has no residual."""

    def __init__(self, texts: Sequence[str | None]) -> None:
        given = {k: Prior.parse(text) for k, text in enumerate(texts) if text}
        priors = {k: prior for k, prior in given.items() if prior.kind != "uniform"}
        self.places = np.array(list(priors), dtype=int)
        self._logged = np.array([prior.kind == "lognormal" for prior in priors.values()], dtype=bool)
        self._centre, self._sd = np.reshape([prior[1:] for prior in priors.values()], (-1, 2)).T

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

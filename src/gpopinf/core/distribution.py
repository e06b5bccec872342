"""What a user says of an uncertain parameter, such as `normal(0.03, 0.005)`."""

import re
from dataclasses import dataclass

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

_FORMS = "uniform(low,high), normal(mean,sd), lognormal(median,sd_of_log)"


@dataclass(frozen=True)
class Distribution:
    """`kind` is uniform, normal or lognormal. A fixed value is uniform between itself and itself."""

    kind: str
    first: float
    second: float

    @classmethod
    def parse(cls, text: str, where: str, may_be_fixed: bool = True) -> "Distribution":
        """`where` starts any error message."""
        found = re.fullmatch(r"\s*(uniform|normal|log[-_]?normal)\s*\(([^,()]*),([^,()]*)\)\s*", text.lower())
        kind, *numbers = found.groups() if found else ("uniform", text, text * may_be_fixed)
        try:
            first, second = map(float, numbers)
        except ValueError:
            raise InputError(
                f"{where}: '{text[:80]}' is not one of {_FORMS}{', or a number' * may_be_fixed}."
            ) from None
        if not np.isfinite([first, second]).all():
            raise InputError(f"{where}: the numbers of '{text}' must be finite.")
        if found and kind == "uniform" and first >= second:
            raise InputError(f"{where}: in '{text}' the lower limit must be below the upper one.")
        if kind != "uniform" and (second <= 0 or (kind != "normal" and first <= 0)):
            raise InputError(f"{where}: in '{text}' the sd, and a log-normal's median, must be above zero.")
        return cls(re.sub("[-_]", "", kind), first, second)

    @property
    def support(self) -> tuple[float, float]:
        """The values that it allows."""
        if self.kind == "uniform":
            return self.first, self.second
        return 0.0 if self.kind == "lognormal" else -np.inf, np.inf

    @property
    def median(self) -> float:
        """Half of it lies below this."""
        return (self.first + self.second) / 2 if self.kind == "uniform" else self.first

    def quantile(self, shares: Array) -> Array:
        """The values below which these shares lie."""
        if self.kind == "uniform":
            return self.first + shares * (self.second - self.first)
        from scipy.special import ndtri

        deviations = self.second * ndtri(np.clip(shares, 1e-12, 1 - 1e-12))
        return np.asarray(self.first + deviations if self.kind == "normal" else self.first * np.exp(deviations))

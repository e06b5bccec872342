"""What a user says of an uncertain parameter, such as `normal(0.03, 0.005)`."""

import re
from dataclasses import dataclass

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

_FORMS = "uniform(low,high), normal(mean,sd), lognormal(median,sd_of_log)"
_PATTERN = re.compile(r"\s*(uniform|normal|log[-_]?normal)\s*\(([^,()]*),([^,()]*)\)\s*")


@dataclass(frozen=True)
class Distribution:
    """`kind` is uniform, normal or lognormal. A fixed value is uniform between itself and itself."""

    kind: str
    first: float  # the lower limit, the mean or the median
    second: float  # the upper limit, the standard deviation, or that of the logarithm

    @classmethod
    def parse(cls, text: str, where: str, may_be_fixed: bool = True) -> "Distribution":
        """Read one of the three forms, or a single number if that is allowed. `where` starts any error message."""
        allowed_forms = f"{_FORMS}, or a number" if may_be_fixed else _FORMS
        unreadable = f"{where}: '{text[:80]}' is not one of {allowed_forms}."
        match = _PATTERN.fullmatch(text.lower())
        if match:
            kind, first_text, second_text = match.groups()
        elif may_be_fixed:
            kind = "uniform"
            first_text = second_text = text
        else:
            raise InputError(unreadable)
        try:
            first = float(first_text)
            second = float(second_text)
        except ValueError:
            raise InputError(unreadable) from None

        if not np.isfinite([first, second]).all():
            raise InputError(f"{where}: the numbers of '{text}' must be finite.")
        if match and kind == "uniform" and first >= second:
            raise InputError(f"{where}: in '{text}' the lower limit must be below the upper one.")
        if kind != "uniform" and (second <= 0 or (kind != "normal" and first <= 0)):
            raise InputError(f"{where}: in '{text}' the sd, and a log-normal's median, must be above zero.")
        return cls(re.sub("[-_]", "", kind), first, second)

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that it allows."""
        if self.kind == "uniform":
            return self.first, self.second
        if self.kind == "lognormal":
            return 0.0, np.inf
        return -np.inf, np.inf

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

"""How far ahead the average was useful in its backtests."""

from dataclasses import dataclass

import numpy as np

from gpopinf.runtime.arrays import Array

_BEATS = 0.8  # of the fallback's error: a few folds cannot show a smaller gain
_ACCURATE = 0.35  # an error that is useful even where persistence does as well


@dataclass(frozen=True)
class Skill:
    """Each (L,). Errors leave out the held-out data's noise, and predicting the training mean scores 1."""

    lead: Array
    error: Array
    coverage: Array  # of the held-out data, by the 95% band with their noise added
    fallback_error: Array

    @property
    def useful_lead(self) -> float | None:
        """The last lead before the forecast ceases to beat the fallback for good. None if it does to the end."""
        useful = np.flatnonzero((self.error < _BEATS * np.minimum(self.fallback_error, 1)) | (self.error < _ACCURATE))
        if not len(useful):
            return 0.0
        return None if useful[-1] == len(self.lead) - 1 else float(self.lead[useful[-1]])

"""Whether a new start is like the data that a reduced model learned from."""

import numpy as np

from gpopinf.arrays import Array
from gpopinf.core.basis import Basis
from gpopinf.core.findings import Finding

_FOREIGN = 0.5  # distance from the basis, beside the data's size: the forecast then starts half as wrong as the mean
_FAR = 2.0  # times the largest training state, where a quadratic term is four times any that was seen


def unusual_start(basis: Basis, series: Array, start: Array, outside: Array) -> list[Finding]:
    """`series`, (m, K), is the training data's coordinates; `start`, (r,), and `outside`, (n,), are the start's."""
    size = np.sum(basis.singular_values**2) / len(series)
    usual = size - np.sum(series[:, : len(start)] ** 2) / len(series)
    if np.sum(outside**2) - usual > _FOREIGN**2 * size:
        return [Finding("foreign_start")]
    return [Finding("far_start")] if np.linalg.norm(start) > _FAR * np.linalg.norm(series, axis=1).max() else []

"""The array type of the numerical code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpopinf.runtime.errors import InputError

Array = NDArray[Any]


def check_finite(values: Any, what: str) -> None:
    """Refuse infinite values. NaN is allowed, and means missing."""
    if np.isinf(values).any():
        raise InputError(f"{what} has infinite values. Correct them, or mark them as missing (NaN).")

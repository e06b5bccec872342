"""Conversion to the `opinf` package's models."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.kinds import read_model
from gpopinf.runtime.errors import ModelWarning

_LITTLE_WEIGHT = 0.25
_CLASSES = {
    "c": "ConstantOperator",
    "A": "LinearOperator",
    "H": "QuadraticOperator",
    "G": "CubicOperator",
    "B": "InputOperator",
    "N": "StateInputOperator",
}


def to_opinf(model: xr.Dataset, *, seed: int | None = None) -> Any:
    """An `opinf.models.ContinuousModel` of the posterior mean, or with `seed` of one random draw.

    It acts on POD coordinates: `model["initial_state"]` is a start, and the scaled, stacked variables are
    `model["mean"] + coordinates @ model["basis"]`, divided by `model["root_weights"]` if it was fitted with
    `weights`. It needs the extra `gpopinf[opinf]`.
    """
    structure, gaussian, weight = read_model(model).operators()
    try:
        import opinf
    except ImportError:
        raise ImportError("to_opinf needs the opinf package: pip install opinf") from None
    if weight < _LITTLE_WEIGHT:
        message = f"this polynomial has {weight:.0%} of the model's weight, so it may forecast worse than `predict`."
        warnings.warn(message + " For a polynomial alone, fit with families='polynomial'.", ModelWarning, stacklevel=2)
    normal = np.random.default_rng(seed).standard_normal((1, gaussian.mean.size)) * (seed is not None)
    matrix, groups = gaussian.transform(normal).reshape(structure.rank, -1), np.array(structure.groups)
    blocks = {letter: matrix[:, groups == letter] for letter in structure.operators}
    operators = [
        getattr(opinf.operators, _CLASSES[letter])(block[:, 0] if letter == "c" else block)
        for letter, block in blocks.items()
    ]
    return opinf.models.ContinuousModel(operators)

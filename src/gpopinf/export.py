"""Conversion to the `opinf` package's models."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.kinds import read_model
from gpopinf.runtime.errors import ModelWarning

_LEAST_WEIGHT = 0.25  # of the polynomial in the mixture, below which the export warns
_OPERATOR_CLASSES = {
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
    structure, posterior, weight = read_model(model).operators()
    try:
        import opinf
    except ImportError:
        raise ImportError("to_opinf needs the opinf package: pip install opinf") from None
    if weight < _LEAST_WEIGHT:
        message = f"this polynomial has {weight:.0%} of the model's weight, so it may forecast worse than `predict`."
        warnings.warn(message + " For a polynomial alone, fit with families='polynomial'.", ModelWarning, stacklevel=2)

    # The posterior maps standard normal numbers to a draw, and so zeros to its mean.
    shape = (1, posterior.mean.size)
    normal = np.zeros(shape) if seed is None else np.random.default_rng(seed).standard_normal(shape)
    operator_matrix = posterior.transform(normal).reshape(structure.rank, -1)

    column_letters = np.array(structure.groups)
    operators = []
    for letter in dict.fromkeys(structure.operators):
        entries = operator_matrix[:, column_letters == letter]
        if letter == "c":
            entries = entries[:, 0]
        operator_class = getattr(opinf.operators, _OPERATOR_CLASSES[letter])
        operators.append(operator_class(entries))
    return opinf.models.ContinuousModel(operators)

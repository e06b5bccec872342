"""Conversion to the `opinf` package's models."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.api import checked_model
from gpopinf.io.stored.series import polynomial_of
from gpopinf.io.stored.variables import posterior_of
from gpopinf.runtime.errors import InputError, ModelWarning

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
    if "basis" not in checked_model(model):
        raise InputError("only a reduced model, from `fit`, has operators to convert.")
    if "run_parameters" in model.attrs:
        raise InputError("a model from `fit --parameters` has no one set of operators to convert.")
    try:
        import opinf
    except ImportError:
        raise ImportError("to_opinf needs the opinf package: pip install opinf") from None
    if (weight := model.attrs.get("polynomial_weight", 1)) < _LITTLE_WEIGHT:
        message = f"this polynomial has {weight:.0%} of the model's weight, so it may forecast worse than `predict`."
        warnings.warn(message + " For a polynomial alone, fit with families='polynomial'.", ModelWarning, stacklevel=2)
    structure, gaussian = polynomial_of(model), posterior_of(model)
    normal = np.random.default_rng(seed).standard_normal((1, gaussian.mean.size)) * (seed is not None)
    matrix, groups = gaussian.transform(normal).reshape(structure.rank, -1), np.array(structure.groups)
    blocks = {letter: matrix[:, groups == letter] for letter in structure.operators}
    operators = [
        getattr(opinf.operators, _CLASSES[letter])(block[:, 0] if letter == "c" else block)
        for letter, block in blocks.items()
    ]
    return opinf.models.ContinuousModel(operators)

"""Lifting: added variables, such as w = q², that make the dynamics polynomial."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from gpopinf import expressions
from gpopinf.runtime.errors import InputError


def lift(fields: Mapping[str, xr.DataArray], definitions: Sequence[str]) -> dict[str, xr.DataArray]:
    """`fields`, followed by one more for each definition `name=expression`. A definition may use those before it."""
    lifted = dict(fields)
    for definition in definitions:
        name, equals, text = definition.partition("=")
        name = name.strip()
        if not equals or not re.fullmatch(expressions.NAME, name):
            raise InputError(f"--lift '{definition}' should be a name, an equals sign and an expression, as in w=q**2.")
        if name in lifted or name == "time":
            raise InputError(f"--lift '{definition}': there is a variable '{name}' already.")

        tree = expressions.parse(text.strip(), lifted, f"--lift {name}")
        operands = [lifted[key] for key in sorted(expressions.names_in(tree))]
        if not operands or not _share_a_grid(operands):
            raise InputError(f"--lift '{definition}' must use at least one variable, and only variables on one grid.")

        value = expressions.evaluate(tree, {key: field.variable for key, field in lifted.items()})
        if value.chunks is None:  # Checking chunked data would cost a pass over them.
            operand_sum = sum(field.variable for field in operands)  # finite wherever all the operands are
            if (~np.isfinite(value) & np.isfinite(operand_sum)).any():
                raise InputError(
                    f"--lift '{definition}' is not finite for some of the data, as log(0) is. Change the expression."
                )
        lifted[name] = xr.DataArray(value.data, dims=value.dims)
    return lifted


def _share_a_grid(fields: Sequence[xr.DataArray]) -> bool:
    """Whether the field with the most dimensions has every dimension of the others."""
    grid_dims = set(max(fields, key=np.ndim).dims)
    return all(set(field.dims) <= grid_dims for field in fields)

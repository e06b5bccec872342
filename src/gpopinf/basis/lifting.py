"""Added variables, such as w = q², that make the dynamics polynomial."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from gpopinf import expressions
from gpopinf.runtime.errors import InputError


def lift(fields: Mapping[str, xr.DataArray], definitions: Sequence[str]) -> dict[str, xr.DataArray]:
    """`fields`, then one more for each `name=expression`. A definition may use those before it."""
    lifted = dict(fields)
    for definition in definitions:
        name, equals, text = (part.strip() for part in definition.partition("="))
        if not equals or not re.fullmatch(expressions.NAME, name):
            raise InputError(f"--lift '{definition}' should be a name, an equals sign and an expression, as in w=q**2.")
        if name in lifted or name == "time":
            raise InputError(f"--lift '{definition}': there is a variable '{name}' already.")
        tree = expressions.parse(text, lifted, f"--lift {name}")
        used = [lifted[key] for key in sorted(expressions.names_in(tree))]
        if not used or any(set(field.dims) - set(max(used, key=np.ndim).dims) for field in used):
            raise InputError(f"--lift '{definition}' must use at least one variable, and only variables on one grid.")
        value = expressions.evaluate(tree, {key: field.variable for key, field in lifted.items()})
        if value.chunks is None:
            observed = sum(field.variable for field in used)
            if (~np.isfinite(value) & np.isfinite(observed)).any():
                raise InputError(
                    f"--lift '{definition}' is not finite for some of the data, as log(0) is. Change the expression."
                )
        lifted[name] = xr.DataArray(value.data, dims=value.dims)
    return lifted

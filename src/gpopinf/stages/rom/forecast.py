"""A reduced model's draws as fields with bands."""

from math import prod

import xarray as xr

from gpopinf.core.basis import Basis
from gpopinf.core.model import Draws
from gpopinf.forecast.bands import EXACT_VALUES, IN_MEMORY_VALUES, SUFFIXES, Reconstruction, is_stable
from gpopinf.io.arrays.components import put_together
from gpopinf.io.files.store import get_json
from gpopinf.io.stored.layout import grid_of, root_weights
from gpopinf.runtime.errors import InputError
from gpopinf.settings import PredictSettings


def field_bands(model: xr.Dataset, basis: Basis, draws: Draws, settings: PredictSettings) -> xr.Dataset:
    """Each observed variable and its band, on its own grid."""
    parts, times = [part for part in basis.parts if not part.lifted], draws.paths.shape[1]
    for name in {part.name + suffix for part in parts for suffix in SUFFIXES[1:]} & {part.name for part in parts}:
        raise InputError(f"'{name}' is both a variable and the name of another's band. Fit again with --variables.")
    values = times * sum(prod(part.shape) for part in parts)
    exact, usable = values * settings.draws <= EXACT_VALUES, draws.paths[is_stable(draws.paths)]
    fields = Reconstruction(
        usable, basis.modes, basis.mean, settings.level, exact, draws.unresolved, root_weights(model)
    )
    variables: dict[str, xr.Variable] = {}
    for part in parts:
        variables |= fields.variables(part, lazy=values > IN_MEMORY_VALUES)
    forecast = xr.Dataset(put_together(variables, get_json(model, "components", {}), SUFFIXES), grid_of(model))
    return forecast.assign_attrs(bands="quantiles of the draws" if exact else "Gaussian, from the reduced covariance")

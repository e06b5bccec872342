"""The table from which the wing and the method are chosen."""

import xarray as xr

from gpopinf.stages.variant import Variant


def variant_of(dataset: xr.Dataset) -> Variant:
    """Of a Dataset from the regression on. Only its own wing is imported: an ODE's needs SymPy."""
    if dataset.attrs["dynamics"] == "ode":
        from gpopinf.stages.ode.variants import VARIANTS
    elif dataset.attrs["dynamics"] == "parametric":
        from gpopinf.stages.rom.variants import PARAMETRIC

        return PARAMETRIC
    else:
        from gpopinf.stages.rom.variants import VARIANTS
    return VARIANTS[dataset.attrs["method"]]

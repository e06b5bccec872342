"""Posterior → model: the refined method's fit to trajectories. A paper-method model passes through."""

import xarray as xr

from gpopinf.io.store import stamp
from gpopinf.settings import RefineSettings
from gpopinf.stages.common import is_ode, is_refined


def refine(start: xr.Dataset, series: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
    """`series` is the basis, for a reduced model."""
    if not is_refined(start):
        return start
    if is_ode(start):
        from gpopinf.stages.refine_ode import refine_ode

        return stamp(refine_ode(start, settings), "model", settings)
    from gpopinf.stages.refine_reduced import refine_reduced

    return stamp(refine_reduced(start, series, settings), "model", settings)

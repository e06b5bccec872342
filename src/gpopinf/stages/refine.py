"""Posterior → model: the refined method's fit to trajectories. A paper-method model passes through."""

import xarray as xr

from gpopinf.settings import RefineSettings
from gpopinf.stages.variants import variant_of


def refine(start: xr.Dataset, series: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
    """`series` is the basis, for a reduced model."""
    return variant_of(start).refine(start, series, settings)

"""Tuning → posterior, the paper's Gaussian over the operators; and posterior → the refined model."""

import numpy as np
import xarray as xr

from gpopinf.io.files.store import stamp
from gpopinf.io.stored.variables import with_posterior
from gpopinf.regression.weighted import solve_posterior
from gpopinf.runtime.errors import FitError
from gpopinf.settings import PosteriorSettings, RefineSettings
from gpopinf.stages.variant import variant_of


def posterior(tuning: xr.Dataset, series: xr.Dataset, settings: PosteriorSettings) -> xr.Dataset:
    """`series` is the basis, for a reduced model. The result is the paper's model, or the refined one's start."""
    model, variant = tuning.drop_vars("triangle", errors="ignore").assign_attrs(tuning.attrs), variant_of(tuning)
    if "triangle" in tuning:
        gaussian = solve_posterior(tuning["triangle"].values, tuning["gamma"].values)
        if not np.isfinite(gaussian.factor).all():
            raise FitError("the data do not determine every coefficient. Give a --regularization above zero.")
        model = with_posterior(model, gaussian)
    return stamp(variant.complete(model, series, settings), variant.method.posterior_kind, settings)


def refine(start: xr.Dataset, series: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
    """The fit to trajectories. A paper-method model passes through. `series` is the basis, for a reduced model."""
    return variant_of(start).refine(start, series, settings)

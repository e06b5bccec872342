"""Regression → tuning: choose γ, the square root of the prior's precision."""

import numpy as np
import xarray as xr

from gpopinf.io.files.store import stamp
from gpopinf.io.parsing.clock import Clock
from gpopinf.io.stored.variables import with_variables
from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError
from gpopinf.runtime.progress import report
from gpopinf.settings import TuneSettings
from gpopinf.stages.variant import variant_of


def tune(regression: xr.Dataset, settings: TuneSettings) -> xr.Dataset:
    """The refined method searches for nothing here: it sets a start, and learns its priors with the operators."""
    report("Tuning γ")
    dataset = regression.copy()
    dataset.attrs.update(until=_horizon(dataset, settings), stability_margin=settings.stability_margin)
    if "triangle" in dataset:
        gamma = variant_of(dataset).choose_gamma(dataset, settings)
        dataset = with_variables(dataset, gamma=gamma)
        report("γ = " + " to ".join(dict.fromkeys(f"{each:.4g}" for each in (gamma.min(), gamma.max()))))
    return stamp(dataset, "tuning", settings)


def _horizon(dataset: xr.Dataset, settings: TuneSettings) -> float:
    """`until`, or the end of the data that was held back, or else half a training span past the end."""
    clock, times = Clock.of(dataset), dataset["sample_time"].values
    if settings.until is None:
        held_back = dataset.attrs["data_end"] > times.max()
        return float(dataset.attrs["data_end"] if held_back else times.max() + np.ptp(times) / 2)
    until = clock.number(settings.until, "--until")
    if not times.min() < until <= times.max() + limits.FURTHEST * np.ptp(times):
        raise InputError(
            f"--until {settings.until} must lie after the first observation, and within {limits.FURTHEST:g} spans "
            f"of the last. The observations run from {clock.label(times.min())} to {clock.label(times.max())}."
        )
    return until

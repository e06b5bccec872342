"""From the Datasets of the earlier steps to the `Task` that the families are given."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from gpopinf.basis.layout import layout_of
from gpopinf.basis.rank import forecast_rank, has_signal
from gpopinf.catalogue import FAMILIES
from gpopinf.core.basis import Basis
from gpopinf.paper.stored import gp_gains, polynomial_of
from gpopinf.reading.observations.trajectories import driven_trajectories
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.series.spectrum import Spectrum
from gpopinf.series.task import GpSummary, Task
from gpopinf.settings import RefineSettings
from gpopinf.storage.store import get_json


def task_of(start: xr.Dataset, pod: xr.Dataset, settings: RefineSettings) -> Task:
    """`start` is the first estimate, which holds the settings of the earlier steps. `pod` has all the stored modes."""
    earlier_settings = get_json(start, "settings")
    dynamics = polynomial_of(start)
    samples = start.sizes["sample"]
    if samples * dynamics.rank * dynamics.unknowns > limits.ARRAY_VALUES:
        raise InputError(
            f"refining {dynamics.unknowns:,} unknowns on {samples:,} snapshots would exceed the "
            f"limit of {limits.ARRAY_VALUES:,} values. Lower --rank, or use --method paper."
        )

    signal = has_signal(gp_gains(start), samples)
    basis = Basis(pod["basis"].values, start["mean"].values, start["singular_values"].values, layout_of(start))
    spectrum = spectrum_of(start, pod, basis, signal)

    # More modes may be forecast than a polynomial has states.
    mode_count = dynamics.rank
    if earlier_settings["rank"] == "auto":
        largest_noise = start.attrs["noise_edge"] ** 2 / samples
        mode_count = max(mode_count, forecast_rank(spectrum.energy, signal, largest_noise, samples))
        mode_count = min(mode_count, spectrum.given or mode_count)

    regularization = earlier_settings["regularization"]
    return Task(
        trajectories=driven_trajectories(start, start.attrs["until"]),
        basis=replace(basis, modes=basis.modes[:mode_count]),
        spectrum=spectrum,
        gps=GpSummary(
            signal, start["gp_noise"].values, start["gp_length_scale"].values, start["slope_estimate"].values
        ),
        dynamics=dynamics,
        operators=start["posterior_mean"].values,
        families=_families(settings.families, earlier_settings["operators"]),
        choose_rank=earlier_settings["rank"] == "auto",
        choose_operators=earlier_settings["operators"] is None,
        prior="operator" if regularization is None else regularization,
        until=start.attrs["until"],
        margin=start.attrs["stability_margin"],
        integrator=settings.integrator,
        seed=settings.seed,
        period=earlier_settings["period"],
        transform=earlier_settings["transform"],
    )


def _families(named: Sequence[str] | None, operators: str | None) -> Sequence[str]:
    """The families to try: those of --families; or the polynomial, if --operators is given; or else the defaults."""
    if named:
        if operators and "polynomial" not in named:
            raise InputError("--operators is for the polynomial family, which --families leaves out.")
        return named
    if operators:
        return ["polynomial", "fallback"]
    return [name for name, family in FAMILIES.items() if family.default]


def spectrum_of(start: xr.Dataset, pod: xr.Dataset, basis: Basis, signal: Array) -> Spectrum:
    """A mode's noise is what its GPs cannot follow, but no more than white noise in space could give it."""
    samples, energy = start.sizes["sample"], np.mean(start["series"].values ** 2, axis=0)
    rough = np.where(
        signal, np.bincount(start["sample_trajectory"].values) @ start["gp_noise"].values / samples, energy
    )
    noise = np.minimum(np.minimum(rough, energy), start.attrs["noise_edge"] ** 2 / samples)
    variance, leftover = pod["point_variance"].values, pod["leftover_variance"].values
    weights, given = pod["root_weights"].values ** 2 if "root_weights" in pod else None, pod.attrs.get("given_modes")
    return Spectrum(
        basis.modes, energy, noise, variance, leftover, [part.points for part in basis.parts], weights, given
    )

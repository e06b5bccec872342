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
    """Gather what the families need, and choose how many modes to forecast.

    `start` is the first estimate, which holds the settings of the earlier steps. `pod` has all the stored modes.
    """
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
        if spectrum.user_mode_count:
            mode_count = min(mode_count, spectrum.user_mode_count)

    regularization = earlier_settings["regularization"]
    return Task(
        trajectories=driven_trajectories(start, start.attrs["until"]),
        basis=replace(basis, modes=basis.modes[:mode_count]),
        spectrum=spectrum,
        gps=GpSummary(
            signal=signal,
            noise=start["gp_noise"].values,
            length_scale=start["gp_length_scale"].values,
            derivatives=start["slope_estimate"].values,
        ),
        dynamics=dynamics,
        operators=start["posterior_mean"].values,
        families=families_to_try(settings.families, earlier_settings["operators"], available=list(FAMILIES)),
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


def families_to_try(named: Sequence[str] | None, operators: str | None, available: Sequence[str]) -> list[str]:
    """Those `named` by --families; or the polynomial, if --operators is given; or else the `available` defaults."""
    if named:
        if operators and "polynomial" not in named:
            raise InputError("--operators is for the polynomial family, which --families leaves out.")
        return list(named)
    if operators:
        return ["polynomial", "fallback"]
    return [name for name in available if FAMILIES[name].default]


def spectrum_of(start: xr.Dataset, pod: xr.Dataset, basis: Basis, signal: Array) -> Spectrum:
    """The stored modes with their energies and noise variances. `signal`, (K,), says which modes have any signal.

    A mode's noise is what its GPs cannot follow, but no more than spatially white noise could give it.
    """
    samples = start.sizes["sample"]
    energy = np.mean(start["series"].values ** 2, axis=0)

    run_lengths = np.bincount(start["sample_trajectory"].values)
    mean_gp_noise = run_lengths @ start["gp_noise"].values / samples
    unexplained = np.where(signal, mean_gp_noise, energy)
    largest_noise = start.attrs["noise_edge"] ** 2 / samples
    noise = np.minimum(np.minimum(unexplained, energy), largest_noise)

    return Spectrum(
        modes=basis.modes,
        energy=energy,
        noise=noise,
        point_variance=pod["point_variance"].values,
        leftover=pod["leftover_variance"].values,
        variables=[part.points for part in basis.parts],
        weights=pod["root_weights"].values ** 2 if "root_weights" in pod else None,
        user_mode_count=pod.attrs.get("given_modes"),
    )

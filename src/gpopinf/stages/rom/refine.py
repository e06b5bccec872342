"""The refined fit of a reduced model, from Datasets and back."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.catalogue import FAMILIES
from gpopinf.core.basis import Basis
from gpopinf.io.files.store import get_json, set_json
from gpopinf.io.stored.layout import layout_of
from gpopinf.io.stored.rom import with_rom
from gpopinf.io.stored.series import driven_trajectories, gp_gains, polynomial_of
from gpopinf.rom.basis.rank import forecast_rank, has_signal
from gpopinf.rom.fit import fit_rom
from gpopinf.rom.member import Member
from gpopinf.rom.mixture import Mixture
from gpopinf.rom.spectrum import Spectrum
from gpopinf.rom.task import GpSummary, Task
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import RefineSettings
from gpopinf.stages.messages import record, word
from gpopinf.stages.rom.equations import listed_equations

_WORTH_LISTING = 0.005  # a member's weight


def refine_rom(start: xr.Dataset, pod: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
    """`start` is the regression's posterior, and `pod` has all the stored modes."""
    asked, dynamics, samples = get_json(start, "settings"), polynomial_of(start), start.sizes["sample"]
    if samples * dynamics.rank * dynamics.unknowns > limits.ARRAY_VALUES:
        raise InputError(
            f"refining {dynamics.unknowns:,} unknowns on {samples:,} snapshots would exceed the "
            f"limit of {limits.ARRAY_VALUES:,} values. Lower --rank, or use --method paper."
        )
    signal = has_signal(gp_gains(start), samples)
    basis = Basis(pod["basis"].values, start["mean"].values, start["singular_values"].values, layout_of(start))
    spectrum, modes, families = spectrum_of(start, pod, basis, signal), dynamics.rank, settings.families
    if asked["rank"] == "auto":
        modes = max(modes, forecast_rank(spectrum.energy, signal, start.attrs["noise_edge"] ** 2 / samples, samples))
        modes = min(modes, spectrum.given or modes)
    if asked["operators"] and families and "polynomial" not in families:
        raise InputError("--operators is for the polynomial family, which --families leaves out.")
    defaults = [name for name, family in FAMILIES.items() if family.default]
    task = Task(
        trajectories=driven_trajectories(start, start.attrs["until"]),
        basis=replace(basis, modes=basis.modes[:modes]),
        spectrum=spectrum,
        gps=GpSummary(signal, *(start[name].values for name in ("gp_noise", "gp_length_scale", "slope_estimate"))),
        dynamics=dynamics,
        operators=start["posterior_mean"].values,
        families=families or (["polynomial", "fallback"] if asked["operators"] else defaults),
        choose_rank=asked["rank"] == "auto",
        choose_operators=asked["operators"] is None,
        prior="operator" if asked["regularization"] is None else asked["regularization"],
        until=start.attrs["until"],
        margin=start.attrs["stability_margin"],
        integrator=settings.integrator,
        seed=settings.seed,
        period=asked["period"],
        transform=asked["transform"],
    )
    result = fit_rom(task)
    mixture = _allowing(result.model, pod["fill_variance"].values) if "fill_variance" in pod else result.model
    model = with_rom(start, mixture, result.weights)
    members = listed_members(model, result.model.calibration.members, result.weights)
    set_json(model, verdict=asdict(result.verdict), members=members)
    if task.levels is not None and "sparse" in task.families and not task.period:
        found = result.equations and listed_equations(model, result.equations, spectrum.point_variance > 0)
        set_json(model, learned_equations=found or {})
    record(model, *result.findings)
    return model


def _allowing(mixture: Mixture, variance: Array) -> Mixture:
    """With a further `variance` at each point, (n,), at all times."""
    truncation = mixture.calibration.truncation
    truncation = replace(truncation, inside=truncation.inside + variance)
    return replace(mixture, calibration=replace(mixture.calibration, truncation=truncation))


def listed_members(model: xr.Dataset, members: Sequence[Member], weights: Array) -> list[dict[str, Any]]:
    """The summary's table, the heaviest first. Members that read alike are one row."""
    shown, alike = weights * (weights >= _WORTH_LISTING), Counter[tuple[str, int, str]]()
    for each, weight in zip(members, shown / shown.sum(), strict=True):
        alike[each.family, each.size, word(model, each.describe())] += weight
    return [
        {"family": family, "size": size, "weight": weight, "found": found}
        for (family, size, found), weight in alike.most_common()
        if weight
    ]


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

"""GPs and basis → a parametric model."""

from dataclasses import replace

import numpy as np
import xarray as xr

from gpopinf.catalogue import FAMILIES
from gpopinf.core.basis import Basis
from gpopinf.io.files.store import set_json, stamp
from gpopinf.io.parsing.clock import Clock
from gpopinf.io.requests.parameters import fidelity_levels, stored_parameters
from gpopinf.io.stored.layout import layout_of, placing_names
from gpopinf.io.stored.packing import pack
from gpopinf.io.stored.series import driven_trajectories, gp_gains, input_count
from gpopinf.io.stored.variables import with_variables
from gpopinf.rom.basis.rank import choose_rank, forecast_rank, has_signal
from gpopinf.rom.families.polynomial.parametric import affordable_rank
from gpopinf.rom.fit_runs import fit_parametric
from gpopinf.rom.inputs import origins
from gpopinf.rom.task import Brief
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ParametricSettings
from gpopinf.stages.messages import record
from gpopinf.stages.rom.refine import listed_members, spectrum_of

_CLEAN = 1e-4  # the noise's share of the variance


def fit_runs(gps: xr.Dataset, pod: xr.Dataset, settings: ParametricSettings) -> xr.Dataset:
    """`pod` is the basis, with all the stored modes."""
    steady = "steady" in gps.attrs
    families = _families(settings, steady)
    model = gps.assign_attrs(dynamics="parametric", method=settings.method)
    if settings.period is not None:
        model.attrs["period"] = settings.period
    points, samples = stored_parameters(model).values, model.sizes["sample"]
    signal, runs = has_signal(gp_gains(model), samples), driven_trajectories(model)
    basis = Basis(pod["basis"].values, pod["mean"].values, pod["singular_values"].values, layout_of(pod))
    spectrum = spectrum_of(model, pod, basis, signal)
    if steady:  # no time tells noise from signal, so the kernels' nuggets must
        spectrum = replace(spectrum, noise=0 * spectrum.noise)
        rank = modes = min(spectrum.given or len(signal), len(signal) if settings.rank == "auto" else settings.rank)
    elif settings.rank == "auto":
        rank = choose_rank(np.sqrt(spectrum.energy), signal, samples)[0]
        modes = max(rank, forecast_rank(spectrum.energy, signal, model.attrs["noise_edge"] ** 2 / samples, samples))
        if (columns := spectrum.columns(len(signal))) is not None:
            rank = modes = len(columns)
        rank, modes = (min(each, spectrum.given or each) for each in (rank, modes))
        rank = affordable_rank(rank, input_count(model) + points.shape[1])
    elif (rank := (modes := settings.rank)) > len(signal):
        raise InputError(f"--rank {rank} is above the rank of the centred data, which is {len(signal)}.")
    first, clock = origins(runs), Clock.of(model)
    end = first[0] + max(run.times[-1] - origin for run, origin in zip(runs, first, strict=True))
    until = max(end, model.attrs["data_end"] if np.ptp(first) == 0 else end)
    if settings.until is not None and (until := clock.number(settings.until, "--until")) <= first[0]:
        raise InputError(f"--until is not after the runs' start, {clock.label(first[0])}.")
    clean, levels = spectrum.noise.sum() < _CLEAN * spectrum.energy.sum(), fidelity_levels(model)
    *coarser, finest = ([runs[k] for k in np.flatnonzero(levels == level)] for level in np.unique(levels))
    hasty = clean and until <= end and not (steady or settings.families or settings.operators)
    given = settings.operators, families, settings.integrator, settings.seed
    result = fit_parametric(Brief(finest, spectrum, modes, rank, *given, clean, coarser, hasty))
    model = with_variables(model, basis=basis.modes[:modes], mean=basis.mean, singular_values=basis.singular_values)
    model = model.assign({name: pod[name].variable for name in placing_names(pod)})
    model = pack(model, "ensemble", result.calibration).assign_attrs(
        rank=modes, until=until, initial_time=first[0], clean=int(clean)
    )
    members = listed_members(model, result.calibration.members, result.weights)
    held_out = {"error": result.errors, "coverage": result.coverages}
    set_json(model, members=members, held_out=held_out)
    record(model, *result.findings)
    return stamp(model, "model", settings)


def _families(settings: ParametricSettings, steady: bool) -> list[str]:
    if settings.method == "paper":
        raise InputError(
            "--method paper cannot use --parameters: the paper's model has one set of operators. "
            "Use the default method, or give the parameters as constant --inputs."
        )
    if settings.regularization is not None:
        raise InputError("--regularization does not go with --parameters, whose priors are chosen by the evidence.")
    if steady:
        for name in (name for name in ("until", "period", "operators", "train_until") if getattr(settings, name)):
            raise InputError(f"the runs have no time, so --{name.replace('_', '-')} does not apply.")
        if set(settings.families or []) - {"fallback"}:
            raise InputError("the runs have no time, so only the family 'fallback' applies.")
        return ["fallback"]
    known = [name for name, family in FAMILIES.items() if family.choose]
    for name in (name for name in settings.families or [] if name not in known):
        raise InputError(f"the family '{name}' does not go with --parameters. Those that do: {', '.join(known)}.")
    if settings.operators and settings.families and "polynomial" not in settings.families:
        raise InputError("--operators is for the polynomial family, which --families leaves out.")
    defaults = [name for name in known if FAMILIES[name].default]
    return settings.families or (["polynomial", "fallback"] if settings.operators else defaults)

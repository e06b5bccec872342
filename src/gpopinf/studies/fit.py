"""`gpopinf fit --parameters`: a calibrated mixture of models over the parameters of a study."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.layout import layout_of, placing_names
from gpopinf.basis.rank import choose_rank, forecast_rank, has_signal
from gpopinf.basis.reduce import reduce
from gpopinf.catalogue import FAMILIES
from gpopinf.core.basis import Basis
from gpopinf.paper.gp_fit import fit_gps
from gpopinf.paper.stored import gp_gains
from gpopinf.reading.arguments.parameters import fidelity_levels, stored_parameters
from gpopinf.reading.observations.trajectories import driven_trajectories, input_count
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.errors import InputError
from gpopinf.series.preparation import spectrum_of
from gpopinf.series.results import listed_members
from gpopinf.settings import FitSettings, GPSettings, ParametricSettings, ReduceSettings
from gpopinf.storage.packing import pack
from gpopinf.storage.store import set_json, stamp
from gpopinf.storage.variables import with_variables
from gpopinf.studies.clocks import origins
from gpopinf.studies.families.polynomial import affordable_rank
from gpopinf.studies.messages import MESSAGES
from gpopinf.studies.selection import fit_parametric
from gpopinf.studies.task import StudyTask

_CLEAN = 1e-4  # the noise's share of the variance


def fit(observations: xr.Dataset, settings: FitSettings, weights: Any = None, modes: Any = None) -> xr.Dataset:
    """Learn a parametric model from the runs, and return it as it is stored.

    `weights` and `modes` are the arguments `weights` and `basis` of `gpopinf.fit`.
    """
    basis = reduce(observations, settings.section(ReduceSettings), weights, modes)
    gps = fit_gps(basis, settings.section(GPSettings))
    return fit_runs(gps, basis, settings.section(ParametricSettings))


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
    reduced_budget = clean and until <= end and not (steady or settings.families or settings.operators)
    given = settings.operators, families, settings.integrator, settings.seed
    result = fit_parametric(StudyTask(finest, spectrum, modes, rank, *given, clean, coarser, reduced_budget))
    model = with_variables(model, basis=basis.modes[:modes], mean=basis.mean, singular_values=basis.singular_values)
    model = model.assign({name: pod[name].variable for name in placing_names(pod)})
    model = pack(model, "ensemble", result.calibration).assign_attrs(
        rank=modes, until=until, initial_time=first[0], clean=int(clean)
    )
    members = listed_members(model, result.calibration.members, result.weights)
    held_out = {"error": result.errors, "coverage": result.coverages}
    set_json(model, members=members, held_out=held_out)
    MESSAGES.record(model, *result.findings)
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

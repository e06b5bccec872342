"""The first step of a study's fit: from its Datasets and settings to a `StudyTask` and its `TrainingRuns`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from gpopinf.basis.layout import layout_of
from gpopinf.basis.rank import choose_rank, forecast_rank, has_signal
from gpopinf.catalogue import FAMILIES
from gpopinf.core.basis import Basis
from gpopinf.core.trajectory import Trajectory
from gpopinf.paper.stored import gp_gains
from gpopinf.reading.arguments.parameters import fidelity_levels, stored_parameters
from gpopinf.reading.observations.trajectories import driven_trajectories, input_count
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.series.preparation import families_to_try, spectrum_of
from gpopinf.series.spectrum import Spectrum
from gpopinf.settings import ParametricSettings
from gpopinf.studies.clocks import origins, since
from gpopinf.studies.families.polynomial import affordable_rank
from gpopinf.studies.families.surface import surface_of
from gpopinf.studies.space import Space
from gpopinf.studies.task import StudyTask, TrainingRuns

_CLEAN_NOISE_SHARE = 1e-4  # runs are clean if the noise's share of their variance is less


def task_of(start: xr.Dataset, pod: xr.Dataset, settings: ParametricSettings) -> StudyTask:
    """Decide what is to be fitted. `start` holds the runs and their GPs, and `pod` holds all the stored modes."""
    steady = "steady" in start.attrs
    families = _families(settings, steady)

    signal = has_signal(gp_gains(start), start.sizes["sample"])
    trajectories = driven_trajectories(start)
    basis = Basis(pod["basis"].values, pod["mean"].values, pod["singular_values"].values, layout_of(pod))
    spectrum = spectrum_of(start, pod, basis, signal)
    if steady:  # without time the GPs cannot tell noise from signal, so the nuggets of the kernels must
        spectrum = replace(spectrum, noise=0 * spectrum.noise)
    rank, modes = _ranks(start, spectrum, signal, settings, steady)
    clean = spectrum.noise.sum() < _CLEAN_NOISE_SHARE * spectrum.energy.sum()

    initial_time, end, until = _time_span(start, trajectories, settings)
    needs_dynamics = until > end or settings.families or settings.operators

    levels = fidelity_levels(start)
    by_fidelity = []
    for level in np.unique(levels):
        by_fidelity.append([trajectories[k] for k in np.flatnonzero(levels == level)])

    return StudyTask(
        trajectories=by_fidelity[-1],
        coarser=by_fidelity[:-1],
        spectrum=spectrum,
        modes=modes,
        rank=rank,
        initial_time=initial_time,
        until=until,
        operators=settings.operators,
        families=families,
        integrator=settings.integrator,
        seed=settings.seed,
        clean=clean,
        may_reduce_budget=clean and not steady and not needs_dynamics,
    )


def training_runs_of(task: StudyTask) -> TrainingRuns:
    """The runs as the families see them: in the R modes to forecast, and each on its own clock."""
    all_runs = task.all_trajectories
    remaining_origins = iter(origins(all_runs))
    by_fidelity = []
    for level in (task.trajectories, *task.coarser):
        by_fidelity.append([_from_origin(run, next(remaining_origins), task.modes) for run in level])

    runs = TrainingRuns(
        trajectories=by_fidelity[0],
        columns=task.spectrum.columns(task.modes),
        space=Space(np.array([run.parameters for run in all_runs])),
        noise=task.spectrum.noise[: task.modes],
        coarser=by_fidelity[1:],
    )
    if task.clean:
        return runs

    # The fallback pools the runs, and so estimates the noise better than each run's own GPs do.
    surface, _ = surface_of(runs)
    return replace(runs, noise=np.minimum(surface.noise, 1.3 * runs.noise))


def _from_origin(run: Trajectory, origin: float, modes: int) -> Trajectory:
    """The leading `modes` of a run, against the time since `origin`."""
    return replace(run, times=run.times - origin, values=run.values[:, :modes], inputs=since(run.inputs, origin))


def _families(settings: ParametricSettings, steady: bool) -> list[str]:
    """The names of the families to try. Raises InputError for a setting that does not apply to this study."""
    if settings.method == "paper":
        raise InputError(
            "--method paper cannot use --parameters: the paper's model has one set of operators. "
            "Use the default method, or give the parameters as constant --inputs."
        )
    if settings.regularization is not None:
        raise InputError("--regularization does not go with --parameters, whose priors are chosen by the evidence.")

    requested = settings.families or []
    if steady:
        for name in ("until", "period", "operators", "train_until"):
            if getattr(settings, name):
                raise InputError(f"the runs have no time, so --{name.replace('_', '-')} does not apply.")
        if set(requested) - {"fallback"}:
            raise InputError("the runs have no time, so only the family 'fallback' applies.")
        return ["fallback"]

    known = [name for name, family in FAMILIES.items() if family.choose]
    for name in requested:
        if name not in known:
            raise InputError(f"the family '{name}' does not go with --parameters. Those that do: {', '.join(known)}.")
    return families_to_try(requested, settings.operators, available=known)


def _ranks(
    start: xr.Dataset, spectrum: Spectrum, signal: Array, settings: ParametricSettings, steady: bool
) -> tuple[int, int]:
    """The rank r of the polynomial, and the number R of modes to forecast. `signal`, (K,), is from `has_signal`."""
    stored_modes = len(signal)
    if steady:
        wanted = stored_modes if settings.rank == "auto" else settings.rank
        modes = min(spectrum.user_mode_count or stored_modes, wanted)
        return modes, modes

    if settings.rank != "auto":
        if settings.rank > stored_modes:
            raise InputError(f"--rank {settings.rank} is above the rank of the centred data, which is {stored_modes}.")
        return settings.rank, settings.rank

    samples = start.sizes["sample"]
    rank, _ = choose_rank(np.sqrt(spectrum.energy), signal, samples)
    noise_energy = start.attrs["noise_edge"] ** 2 / samples
    modes = max(rank, forecast_rank(spectrum.energy, signal, noise_energy, samples))

    # Data of only a few columns are modelled in full.
    columns = spectrum.columns(stored_modes)
    if columns is not None:
        rank = modes = len(columns)

    # Of a basis that the user supplied, only the user's own modes are forecast.
    if spectrum.user_mode_count:
        rank = min(rank, spectrum.user_mode_count)
        modes = min(modes, spectrum.user_mode_count)

    parameter_count = stored_parameters(start).values.shape[1]
    return affordable_rank(rank, input_count(start) + parameter_count), modes


def _time_span(
    start: xr.Dataset, trajectories: Sequence[Trajectory], settings: ParametricSettings
) -> tuple[float, float, float]:
    """The runs' start, the end of the longest run, and the horizon, all on the first run's clock."""
    run_origins = origins(trajectories)
    initial_time = run_origins[0]
    longest_span = max(run.times[-1] - origin for run, origin in zip(trajectories, run_origins, strict=True))
    end = initial_time + longest_span

    until = end
    if np.ptp(run_origins) == 0:  # on a shared clock, the horizon covers any data that were kept out of training
        until = max(end, start.attrs["data_end"])
    if settings.until is not None:
        clock = Clock.of(start)
        until = clock.number(settings.until, "--until")
        if until <= initial_time:
            raise InputError(f"--until is not after the runs' start, {clock.label(initial_time)}.")
    return initial_time, end, until

"""Converting arrays without named dimensions, from NumPy, HDF5 and MATLAB files or from Python, to a piece."""

from collections import Counter

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.array_steps import from_steps
from gpopinf.reading.arrays.array_variables import Arrays, scalar_time, snapshot_from_arrays, variables_in_time
from gpopinf.reading.arrays.pieces import JOIN_ADVICE, is_snapshot, stepped_piece, timed_piece
from gpopinf.reading.parsing.names import leaf
from gpopinf.reading.parsing.time_choice import Candidate, Choice, choose_time
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings

_TIME_STEP_NAMES = ("dt", "delta_t", "deltat")


def from_arrays(named: Arrays, settings: ReadSettings, source: str) -> xr.Dataset:
    """The piece that these arrays hold.

    Arrays that have an axis as long as the time vector become variables, and the others their coordinates.
    """
    scalars, by_path = _scalars_and_arrays(named)
    piece = from_steps(by_path, scalars, settings, source)
    if piece is not None:
        return piece

    short_names = _short_names(by_path)
    paths = {name: path for path, name in short_names.items()}
    arrays = {short_names[path]: array for path, array in by_path.items()}

    snapshot_time = scalar_time(scalars, settings)
    if snapshot_time and not arrays:  # one row, in which every column is a single number
        row = {}
        for path, value in scalars.items():
            if "@" not in path and leaf(path) != snapshot_time.name:
                row[leaf(path)] = value
        return snapshot_from_arrays(row, snapshot_time, settings, source)
    if is_snapshot(settings):
        return snapshot_from_arrays(arrays, snapshot_time, settings, source)

    candidates = _time_candidates(arrays, paths, named)
    scalar_requested = snapshot_time and settings.time  # --time names a scalar
    choice = None
    if not scalar_requested:
        requested_time = short_names.get(settings.time or "", settings.time)
        choice = choose_time(candidates, settings.model_copy(update={"time": requested_time}), source)
    if choice is not None:
        units = next(candidate.attrs["units"] for candidate in candidates if candidate.name == choice.name)
        return _with_time_vector(arrays, paths, choice, units, settings, source)

    stored_steps = _stored_time_steps(scalars)
    may_be_series = settings.dt or settings.time_axis or stored_steps
    if scalar_requested or (snapshot_time and not may_be_series):
        return snapshot_from_arrays(arrays, snapshot_time, settings, source)
    step = _time_step(stored_steps, candidates, settings, source)
    variables, grid = variables_in_time(arrays, None, settings, source)
    first_variable = next(iter(variables.values()))
    return stepped_piece(variables, grid, first_variable.sizes["time"], step)


def _scalars_and_arrays(named: Arrays) -> tuple[Arrays, Arrays]:
    """The numeric entries with one value, and those with more. A single row or column becomes a vector."""
    scalars = {}
    arrays = {}
    for path, array in named.items():
        if array.dtype.kind not in "fiubcMm":
            continue
        if array.size == 1:
            scalars[path] = np.asarray(array).reshape(())
        elif array.size > 1 and "@" not in path:
            is_vector = max(array.shape) == array.size
            arrays[path] = np.asarray(array).ravel() if is_vector else array
    return scalars, arrays


def _short_names(arrays: Arrays) -> dict[str, str]:
    """For each path, its last part, or the whole path if others end in the same way."""
    leaves = {path: leaf(path) for path in arrays}
    counts = Counter(leaves.values())
    return {path: path if counts[name] > 1 else name for path, name in leaves.items()}


def _time_candidates(arrays: Arrays, paths: dict[str, str], named: Arrays) -> list[Candidate]:
    """The vectors among `arrays`, each with the CF attributes that `named` holds under its path."""
    candidates = []
    for name, array in arrays.items():
        if array.ndim == 1:
            attrs = {key: str(named.get(f"{paths[name]}/@{key}", "")) for key in ("units", "axis", "standard_name")}
            candidates.append(Candidate(name, array, attrs=attrs, dated=array.dtype.kind in "Mm"))
    return candidates


def _with_time_vector(
    arrays: Arrays, paths: dict[str, str], choice: Choice, units: str, settings: ReadSettings, source: str
) -> xr.Dataset:
    """The piece whose times are the chosen vector. A group with different times is another record, and is left out."""
    if settings.dt is not None:
        raise InputError(f"{source} has its own times, in '{choice.name}', so --dt does not apply.")

    times = arrays[choice.name]
    time_vectors = [name for name in arrays if leaf(name) == leaf(choice.name)]
    other_groups = []
    for name in time_vectors:
        if name != choice.name and not np.array_equal(arrays[name], times):
            group = paths[name].removesuffix(leaf(name))
            if group:
                other_groups.append(group)

    remaining = {}
    for name, array in arrays.items():
        if name not in time_vectors and not paths[name].startswith(tuple(other_groups)):
            remaining[name] = array
    variables, grid = variables_in_time(remaining, len(times), settings, source)
    return timed_piece(variables, grid, times, choice, units)


def _stored_time_steps(scalars: Arrays) -> list[float]:
    """The positive scalars and attributes that are named as a time step."""
    stored_steps = []
    for path, value in scalars.items():
        name = leaf(path.replace("@", ""))
        if name.casefold() in _TIME_STEP_NAMES and value.real > 0:
            stored_steps.append(float(value.real))
    return stored_steps


def _time_step(stored_steps: list[float], candidates: list[Candidate], settings: ReadSettings, source: str) -> float:
    """The step between the snapshots of a source without times: --dt, or else the one step that the source stores."""
    step = settings.dt
    if not step:
        step = stored_steps[0] if len(set(stored_steps)) == 1 else None

    if step is None:
        vectors = ", ".join(candidate.name for candidate in candidates[:10])
        time_advice = f"name the vector of times with --time (one of {vectors}), or " if vectors else ""
        axis_advice = "" if settings.time_axis else ", and the axis with --time-axis first or --time-axis last"
        raise InputError(f"{source} has no times: {time_advice}give their step with --dt{axis_advice}. {JOIN_ADVICE}")
    if settings.dt is None:
        warn(
            f"{source} has no times, so its dt, {step:g}, is taken as the step between snapshots. If "
            "it is the solver's, give --dt."
        )
    return step

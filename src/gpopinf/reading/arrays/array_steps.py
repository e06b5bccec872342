"""Reading a file of bare arrays that has an array or a group for each time step, as in p_0001 or step_0/p."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays import steps
from gpopinf.reading.arrays.array_variables import Arrays, ScalarTime, is_grid, scalar_time, snapshot_from_arrays
from gpopinf.reading.arrays.grids import same_values
from gpopinf.reading.arrays.joining import joined
from gpopinf.reading.parsing.names import BARE_NAME, is_position, leaf, time_rank
from gpopinf.reading.parsing.time_choice import Candidate, choose_time
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings


def from_steps(arrays: Arrays, scalars: Arrays, settings: ReadSettings, source: str) -> xr.Dataset | None:
    """The piece of a file with an array or a group for each step, or None if the file is not of that kind."""
    families = {}
    for key, family in steps.families(arrays).items():
        if len({arrays[path].shape for path in family.values()}) == 1:
            families[key] = family
    if not families:
        return None

    # The longest family defines the steps. Each family with the same numbers is a variable.
    (prefix, _), longest = max(families.items(), key=lambda item: len(item[1]))
    numbers = list(longest)
    shape = arrays[longest[numbers[0]]].shape
    families = {key: family for key, family in families.items() if list(family) == numbers}
    step_paths = {path for family in families.values() for path in family.values()}
    shared = {leaf(path): array for path, array in arrays.items() if path not in step_paths}

    step_times = _scalar_times_of_steps(scalars, numbers, settings)
    if not all(step_times):
        if any(_is_time_vector(path, arrays[path]) for path in step_paths):
            return None  # Each group has times of its own, and is a run.
        are_steps = settings.join or steps.prefix_names_steps(prefix)
        choice = choose_time(_time_candidates(shared), settings, source)
        if choice:
            times = shared.pop(choice.name)
            if len(times) != len(numbers) or (len(times) in shape and not are_steps):
                return None
            step_times = [ScalarTime(time, choice.name) for time in times]
        elif steps.prefix_names_times(prefix, numbers):
            step_times = [ScalarTime(float(number), "time") for number in numbers]
        elif are_steps:
            step_times = [None] * len(numbers)
        else:
            _warn_if_likely_steps(list(longest.values()), shape, settings, source)
            return None

    labels = {number: f"{source}: {path}" for number, path in longest.items()}
    snapshots = _snapshots(arrays, shared, families, labels, step_times, settings, source)
    return joined(snapshots, settings, source)


def _scalar_times_of_steps(scalars: Arrays, numbers: list[str], settings: ReadSettings) -> list[ScalarTime | None]:
    """For each step, the time among the scalars that have its number in their path."""
    scalars_by_step: dict[str, dict[str, Any]] = {number: {} for number in numbers}
    for path, value in scalars.items():
        if parts := steps.numbered(path):
            _, number, _ = parts
            if number in scalars_by_step:
                scalars_by_step[number][path] = value
    return [scalar_time(scalars_by_step[number], settings) for number in numbers]


def _is_time_vector(path: str, array: Any) -> bool:
    """Whether this is a vector that is named as time. A name with a capital T may be that of a temperature."""
    name = leaf(path)
    return time_rank(name) in (0, 1) and name[0] != "T" and array.ndim == 1


def _time_candidates(arrays: Arrays) -> list[Candidate]:
    return [Candidate(name, array, dated=array.dtype.kind in "Mm") for name, array in arrays.items() if array.ndim == 1]


def _warn_if_likely_steps(paths: list[str], shape: tuple[int, ...], settings: ReadSettings, source: str) -> None:
    """Warn if so many numbered arrays of this `shape` are read as variables that they are probably steps."""
    most_variables = max(shape[0], 2 * steps.FEWEST_STEPS) // 2
    if settings.dt and len(paths) > most_variables and settings.all_required and not settings.variables:
        warn(f"{source}: {', '.join(paths[:3])}... are read as variables. If they are steps, give --join.")


def _variable_names(keys: list[tuple[str, str]]) -> list[str]:
    """A name for each family, from its (prefix, suffix). The whole text is used if short names would be ambiguous."""
    names = [_short_variable_name(prefix, suffix) for prefix, suffix in keys]
    if len(set(names)) == len(names):
        return names
    return ["".join(key).replace("/", "_") for key in keys]


def _short_variable_name(prefix: str, suffix: str) -> str:
    """The name that follows the step's number, as in step_0/p, or else the one that precedes it, as in p/step_0."""
    name = suffix.rpartition("/")[2].strip("_.")
    if name:
        return name
    without_step_word = re.sub(r"(?i)(step|time|frame|snap\w*|iter\w*|cycle)?[\W_]*$", "", prefix)
    groups = [part for part in without_step_word.split("/") if part]
    return groups[-1] if groups else BARE_NAME


def _snapshots(
    arrays: Arrays,
    shared: Arrays,
    families: steps.Families,
    labels: dict[str, str],
    step_times: list[ScalarTime | None],
    settings: ReadSettings,
    source: str,
) -> Iterator[tuple[str, xr.Dataset]]:
    """The label and the piece of each step in turn. Raises InputError if the positions change between steps.

    Each of the `families` names one variable's entries of `arrays`, and `shared` holds the arrays that belong to no
    step. The keys of `labels` are the numbers of the steps.
    """
    names = _variable_names(list(families))

    def arrays_of(number: str) -> dict[str, Any]:
        return {name: arrays[paths[number]] for name, paths in zip(names, families.values(), strict=True)}

    grid = {name: np.asarray(array) for name, array in shared.items()}
    first_step = arrays_of(next(iter(labels)))
    first_grid = {}
    for name, array in first_step.items():
        if is_grid(name, grid | first_step, settings):
            first_grid[name] = np.asarray(array)

    for (number, label), time in zip(labels.items(), step_times, strict=True):
        step = arrays_of(number)
        for name, first_values in first_grid.items():
            if is_position(name) and not same_values(np.asarray(step[name]), first_values):
                raise InputError(
                    f"{label} is on a different grid: '{name}' differs from the first step's. "
                    f"If it is a variable, give --variables {','.join(names)}. If not, resample on one grid."
                )
        yield label, snapshot_from_arrays(grid | step, time, settings, source)

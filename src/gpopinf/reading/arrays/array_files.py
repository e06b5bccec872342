"""Arrays without named dimensions, from NumPy, HDF5 and MATLAB files or from Python, as a piece."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays import steps
from gpopinf.reading.arrays.grids import same_values
from gpopinf.reading.arrays.joining import joined
from gpopinf.reading.arrays.pieces import (
    JOIN_ADVICE,
    is_snapshot,
    snapshot_piece,
    stepped_piece,
    timed_piece,
    unnamed_axes,
)
from gpopinf.reading.arrays.streaming import OnDisk, streamed
from gpopinf.reading.parsing.names import (
    BARE_NAME,
    is_position,
    leaf,
    likeliest_time,
    match,
    select_variables,
    time_rank,
)
from gpopinf.reading.parsing.time_choice import Candidate, choose_time
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings

Arrays = Mapping[str, Any]  # by path, such as run/u; an attribute of run/t is run/t/@units
_MESH = re.compile(
    r"points|nodes|vertices|coord(inate)?s?|cells|connect\w*|elements|faces|triangles|topology|geometry", re.IGNORECASE
)
_STEP_NAMES = ("dt", "delta_t", "deltat")


def from_arrays(named: Arrays, settings: ReadSettings, source: str) -> xr.Dataset:
    """Arrays that have an axis as long as the time vector become variables, and the others their coordinates."""
    numeric = {name: array for name, array in named.items() if array.dtype.kind in "fiubcMm" and array.size}
    scalars = {name: np.asarray(array).reshape(()) for name, array in numeric.items() if array.size == 1}
    arrays = {
        name: np.asarray(array).ravel() if max(array.shape) == array.size else array
        for name, array in numeric.items()
        if array.size > 1 and "@" not in name
    }
    if (piece := _from_steps(arrays, scalars, settings, source)) is not None:
        return piece
    short = _short_names(arrays)
    paths = {new: old for old, new in short.items()}
    arrays = {short[name]: array for name, array in arrays.items()}
    moment = _scalar_time(scalars, settings)
    if moment and not arrays:  # one row, in which every column is a single number
        values = {leaf(name): value for name, value in scalars.items() if "@" not in name and leaf(name) != moment[1]}
        return _snapshot(values, moment, settings, source)
    if is_snapshot(settings):
        return _snapshot(arrays, moment, settings, source)
    asked = short.get(settings.time or "", settings.time)
    candidates = [
        Candidate(
            name,
            array,
            {key: str(named.get(f"{paths[name]}/@{key}", "")) for key in ("units", "axis", "standard_name")},
            array.dtype.kind in "Mm",
        )
        for name, array in arrays.items()
        if array.ndim == 1
    ]
    choice = (
        None
        if moment and settings.time
        else choose_time(candidates, settings.model_copy(update={"time": asked}), source)
    )
    if choice is not None:
        if settings.dt is not None:
            raise InputError(f"{source} has its own times, in '{choice.name}', so --dt does not apply.")
        times = arrays.pop(choice.name)
        # A group that has other times of its own is another record.
        twins = [name for name in arrays if leaf(name) == leaf(choice.name)]
        apart = tuple(paths[name].removesuffix(leaf(name)) for name in twins if not np.array_equal(arrays[name], times))
        arrays = {
            name: array
            for name, array in arrays.items()
            if name not in twins and not paths[name].startswith(tuple(filter(None, apart)))
        }
        units = next(each.attrs["units"] for each in candidates if each.name == choice.name)
        return timed_piece(*_fields(arrays, len(times), settings, source), times, choice, units)
    stored = [
        float(value.real)
        for name, value in scalars.items()
        if leaf(name.replace("@", "")).casefold() in _STEP_NAMES and value.real > 0
    ]
    if moment and (settings.time or not (settings.dt or settings.time_axis or stored)):
        return _snapshot(arrays, moment, settings, source)
    step = settings.dt or (stored[0] if len(set(stored)) == 1 else None)
    if step is None:
        vectors = ", ".join(each.name for each in candidates[:10])
        advice = f"name the vector of times with --time (one of {vectors}), or " if vectors else ""
        axis = "" if settings.time_axis else ", and the axis with --time-axis first or --time-axis last"
        raise InputError(f"{source} has no times: {advice}give their step with --dt{axis}. {JOIN_ADVICE}")
    if settings.dt is None:
        warn(
            f"{source} has no times, so its dt, {step:g}, is taken as the step between snapshots. If "
            "it is the solver's, give --dt."
        )
    variables, grid = _fields(arrays, None, settings, source)
    return stepped_piece(variables, grid, next(iter(variables.values())).sizes["time"], step)


def _short_names(arrays: Arrays) -> dict[str, str]:
    leaves = [leaf(name) for name in arrays]
    shared = {name for name, count in zip(*np.unique(leaves, return_counts=True), strict=True) if count > 1}
    return {name: name if last in shared else last for name, last in zip(arrays, leaves, strict=True)}


def _scalar_time(scalars: Arrays, settings: ReadSettings) -> tuple[Any, str] | None:
    named = {leaf(path.replace("@", "")): value for path, value in reversed(list(scalars.items()))}
    name = match(settings.time, list(named)) if settings.time else likeliest_time(named)
    return (named[name], name) if name else None


def _is_grid(name: str, arrays: Arrays, settings: ReadSettings) -> bool:
    """By its name, unless nothing else could be the data."""
    named = [each for each in arrays if is_position(leaf(each)) or _MESH.fullmatch(leaf(each))]
    others = [array for each, array in arrays.items() if each not in named]
    return (
        name in named
        and not match(name, settings.variables or [])
        and any(array.ndim >= arrays[name].ndim for array in others)
    )


def _snapshot(arrays: Arrays, moment: tuple[Any, str] | None, settings: ReadSettings, source: str) -> xr.Dataset:
    fields = {name: np.asarray(array) for name, array in arrays.items() if not _is_grid(name, arrays, settings)}
    if not fields:
        raise InputError(f"{source} holds no arrays of numbers.")
    grid = {name: array for name, array in arrays.items() if name not in fields}
    variables, coordinates = _on_grid(
        {name: _variable(array[None], 0, grid) for name, array in fields.items()}, grid, settings, source
    )
    return snapshot_piece({name: value[0] for name, value in variables.items()}, coordinates, *(moment or ()))


def _from_steps(arrays: Arrays, scalars: Arrays, settings: ReadSettings, source: str) -> xr.Dataset | None:
    """The piece of a file with an array or a group for each step, or None if it is not one."""
    found = {
        key: members
        for key, members in steps.families(arrays).items()
        if len({arrays[name].shape for name in members.values()}) == 1
    }
    if not found:
        return None
    (before, _), members = max(found.items(), key=lambda item: len(item[1]))
    numbers, shape = list(members), arrays[next(iter(members.values()))].shape
    found = {key: each for key, each in found.items() if list(each) == numbers}
    taken = {name for each in found.values() for name in each.values()}
    rest = {leaf(name): array for name, array in arrays.items() if name not in taken}
    vectors = [
        Candidate(name, array, dated=array.dtype.kind in "Mm") for name, array in rest.items() if array.ndim == 1
    ]
    own: dict[str, dict[str, Any]] = {number: {} for number in numbers}
    for name, value in scalars.items():
        if (parts := steps.numbered(name)) and parts[1] in own:
            own[parts[1]][name] = value
    moments = [_scalar_time(own[number], settings) for number in numbers]
    if not all(moments):
        if any(time_rank(leaf(name)) in (0, 1) and leaf(name)[0] != "T" and arrays[name].ndim == 1 for name in taken):
            return None  # each group has times of its own, and is a run
        choice = choose_time(vectors, settings, source)
        times = rest.pop(choice.name) if choice else None
        if choice and times is not None:
            if len(times) != len(numbers) or (len(times) in shape and not (settings.join or steps.names_steps(before))):
                return None
            moments = [(time, choice.name) for time in times]
        elif steps.names_times(before, numbers):
            moments = [(float(number), "time") for number in numbers]
        elif settings.join or steps.names_steps(before):
            moments = [None] * len(numbers)
        else:
            if (
                settings.dt
                and len(numbers) > max(shape[0], 2 * steps.FEWEST_STEPS) // 2
                and settings.all_required
                and not settings.variables
            ):
                warn(
                    f"{source}: {', '.join(list(members.values())[:3])}... are read as variables. If "
                    "they are steps, give --join."
                )
            return None

    def variable_name(key: tuple[str, str]) -> str:
        groups = [
            part
            for part in re.sub(r"(?i)(step|time|frame|snap\w*|iter\w*|cycle)?[\W_]*$", "", key[0]).split("/")
            if part
        ]
        return key[1].rpartition("/")[2].strip("_.") or (groups[-1] if groups else BARE_NAME)

    def pieces() -> Iterator[tuple[str, xr.Dataset]]:
        names = [variable_name(key) for key in found]
        names = names if len(set(names)) == len(names) else ["".join(key).replace("/", "_") for key in found]
        grid = {name: np.asarray(array) for name, array in rest.items()}
        first = {name: arrays[each[numbers[0]]] for name, each in zip(names, found.values(), strict=True)}
        placing = {name: np.asarray(first[name]) for name in first if _is_grid(name, grid | first, settings)}
        for number, moment in zip(numbers, moments, strict=True):
            step = {name: arrays[each[number]] for name, each in zip(names, found.values(), strict=True)}
            for name in (name for name in placing if is_position(name)):
                if not same_values(np.asarray(step[name]), placing[name]):
                    raise InputError(
                        f"{source}: {members[number]} is on a different grid: '{name}' differs from the first step's. "
                        f"If it is a variable, give --variables {','.join(names)}. If not, resample on one grid."
                    )
            yield f"{source}: {members[number]}", _snapshot(grid | step, moment, settings, source)

    return joined(pieces(), settings, source)


def _fields(
    arrays: Arrays, count: int | None, settings: ReadSettings, source: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables with `count` times, or as many as the largest array has; and the coordinates."""
    fields = {name: array for name, array in arrays.items() if array.ndim > 1 and count in (None, *array.shape)}
    shapes = {name: array.shape for name, array in fields.items()}
    inner = {
        shape[:k] + shape[k + 1 :] for shape in shapes.values() for k in range(len(shape)) if count in (None, shape[k])
    }
    planes = {shape for name, shape in shapes.items() if shape in inner and _is_grid(name, arrays, settings)}
    planes |= {
        array.shape for name, array in arrays.items() if array.ndim > 1 and name not in fields and is_position(name)
    }
    for name, shape in shapes.items():
        still = shape in inner and (count is None or shape in planes) and not match(name, settings.variables or [])
        if still or (_MESH.fullmatch(leaf(name)) and _is_grid(name, arrays, settings)):
            del fields[name]
    unwanted = {
        name for name in fields if settings.variables and not settings.split and not match(name, settings.variables)
    }
    axes = {
        name: _time_axis(name, array.shape, count, planes, settings, source)
        for name, array in fields.items()
        if name not in unwanted
    }
    space = {size for name, axis in axes.items() for k, size in enumerate(fields[name].shape) if k != axis}
    if count is None and axes:
        count = next(fields[name].shape[axis] for name, axis in axes.items())
    series = [name for name, array in arrays.items() if array.ndim == 1 and count in (None, len(array))]
    axes |= {name: 0 for name in series if len(arrays[name]) not in space or name in (settings.variables or [])}
    if not axes:
        held = ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:20])
        select_variables(list(arrays), settings, source)
        raise InputError(f"{source} has no array with one entry per time. It holds: {held or 'no numbers'}.")
    grid = {name: array for name, array in arrays.items() if name not in axes and name not in unwanted}
    variables, coordinates = _on_grid(
        {name: _variable(arrays[name], axis, grid) for name, axis in axes.items()}, grid, settings, source
    )
    if len({variable.sizes["time"] for variable in variables.values()}) > 1:
        raise InputError(f"{source}: {', '.join(variables)} differ in their number of times. Choose with --variables.")
    return variables, coordinates


def _time_axis(
    name: str, shape: tuple[int, ...], count: int | None, planes: set[Any], settings: ReadSettings, source: str
) -> int:
    possible = [k for k, size in enumerate(shape) if count in (None, size)]
    beside_grid = [k for k in possible if shape[:k] + shape[k + 1 :] in planes]
    if settings.time_axis:
        axis = 0 if settings.time_axis == "first" else len(shape) - 1
        if axis not in (beside_grid or possible):
            reason = "is one of its grid's" if axis in possible else f"is not the {count} times"
            raise InputError(
                f"{source}: '{name}' is {shape}, so its {settings.time_axis} axis {reason}. Check --time-axis."
            )
        return axis
    if len(beside_grid or possible) > 1:
        raise InputError(
            f"{source}: cannot tell which axis of '{name}', {shape}, is time. "
            + ("If the file is one snapshot of a run, give --join. Otherwise say" if count is None else "Say")
            + " which with --time-axis first or --time-axis last."
        )
    return (beside_grid or possible)[0]


def _variable(array: Any, time_axis: int, grid: Arrays) -> xr.Variable:
    """An axis takes the name of the only vector of its length, if it is the only axis of that length."""
    sizes = [size for k, size in enumerate(array.shape) if k != time_axis]
    names = unnamed_axes(len(sizes))
    for k, size in enumerate(sizes):
        fitting = [name for name, vector in grid.items() if vector.shape == (size,) and "/" not in name]
        if len(fitting) == 1 and sizes.count(size) == 1:
            names[k] = fitting[0]
    names.insert(time_axis, "time")
    return xr.Variable(names, streamed(array, time_axis) if isinstance(array, OnDisk) else array)


def _on_grid(
    variables: dict[str, xr.Variable], grid: Arrays, settings: ReadSettings, source: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The chosen variables, with one size to each dimension; and `grid` on those dimensions where it fits."""
    chosen = (
        select_variables(list(variables), settings, source)
        if not settings.split
        else {name: name for name in variables}
    )
    sizes: dict[Any, int] = {}
    result, coordinates = {}, {}
    for old, new in chosen.items():
        dims = [
            dim if dim == "time" or sizes.setdefault(dim, size) == size else f"{dim}_{size}"
            for dim, size in variables[old].sizes.items()
        ]
        result[new] = xr.Variable(dims, variables[old].data)
    spaces = [{dim: size for dim, size in each.sizes.items() if dim != "time"} for each in result.values()]
    for name, array in grid.items():
        dims = next((list(space) for space in spaces if tuple(space.values()) == array.shape), [])
        for k, size in enumerate(() if dims else array.shape):
            fitting = {dim for space in spaces for dim in space if space[dim] == size} - set(dims)
            dims.append(fitting.pop() if len(fitting) == 1 else f"{name}_axis_{k + 1}")
        if array.dtype.kind in "fiub" and not isinstance(array, OnDisk) and not name.startswith("time"):
            coordinates[name] = xr.Variable(dims, array)
    return result, coordinates

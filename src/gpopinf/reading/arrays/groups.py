"""Reading a file whose Datasets lie in groups, as those of NetCDF and Zarr may."""

from collections.abc import Iterator, Mapping

import xarray as xr

from gpopinf.reading.arrays import steps
from gpopinf.reading.arrays.datasets import from_dataset
from gpopinf.reading.arrays.joining import joined
from gpopinf.reading.parsing.names import hints_at_time, time_rank
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings


class Groups(dict[str, xr.Dataset]):
    """A file's Datasets by the paths of their groups. The root's path is empty."""


def from_groups(groups: Mapping[str, xr.Dataset], settings: ReadSettings, source: str) -> xr.Dataset:
    """The piece that the groups hold.

    It comes from the first of these that exists: the group in the path of --time, a root with data in time, a group
    for each step, or the only group with data in time.
    """
    requested_group, _, time_name = (settings.time or "").strip("/").rpartition("/")
    if requested_group and requested_group in groups:
        group = _with_inherited(groups, requested_group)
        return from_dataset(group, settings.model_copy(update={"time": time_name}), source)

    with_data = [path for path, group in groups.items() if path and group.data_vars]
    try:
        return from_dataset(groups[""], settings, source)
    except InputError:
        if not with_data:
            raise

    for (prefix, _), paths in steps.families(with_data).items():
        has_time_axis = any(_time_dims(groups[path]) for path in paths.values())
        if settings.join or steps.prefix_names_steps(prefix) or not has_time_axis:
            return joined(_step_pieces(groups, prefix, paths, settings, source), settings, source)

    candidates = [path for path in with_data if _time_dims(_with_inherited(groups, path))] or with_data
    if len(candidates) > 1:
        time_paths = []
        for path in candidates[:10]:
            time_dims = _time_dims(_with_inherited(groups, path)) or ["time"]
            time_paths.append(f"{path}/{time_dims[0]}")
        choices = ", ".join(time_paths)
        raise InputError(
            f"{source} has data in several groups. Choose one by its times, with --time (one of {choices})."
        )
    return from_dataset(_with_inherited(groups, candidates[0]), settings, source)


def _step_pieces(
    groups: Mapping[str, xr.Dataset], prefix: str, paths: dict[str, str], settings: ReadSettings, source: str
) -> Iterator[tuple[str, xr.Dataset]]:
    """The label and the piece of each numbered group in turn. `paths` is {number: path}; each begins with `prefix`."""
    snapshot_settings = settings.model_copy(update={"join": True, "dt": 1.0, "time_axis": None})
    numbers_are_times = steps.prefix_names_times(prefix, paths)
    for number, path in paths.items():
        time_in_name = float(number) if numbers_are_times else None
        group = _with_time(_with_inherited(groups, path), time_in_name)
        group_settings = settings if _time_dims(group) else snapshot_settings
        yield f"{source}: {path}", from_dataset(group, group_settings, source)


def _time_dims(group: xr.Dataset) -> list[str]:
    """The dimensions whose names suggest time."""
    return [str(dim) for dim in group.dims if time_rank(str(dim)) is not None or hints_at_time(str(dim))]


def _with_inherited(groups: Mapping[str, xr.Dataset], path: str) -> xr.Dataset:
    """The group at `path`, with the variables of its ancestors that fit its dimensions as coordinates."""
    group = groups[path]
    parts = path.split("/")
    for depth in reversed(range(len(parts))):
        ancestor = groups.get("/".join(parts[:depth]), xr.Dataset())
        inherited = {}
        for name, variable in ancestor.variables.items():
            fits = all(group.sizes.get(dim, size) == size for dim, size in variable.sizes.items())
            if fits and name not in group.variables:
                inherited[name] = variable
        group = group.assign_coords(inherited)
    return group


def _with_time(group: xr.Dataset, time_in_name: float | None) -> xr.Dataset:
    """A step's group with a coordinate `time`. If it has none, that comes from an attribute, or else from its name."""
    time = time_in_name
    for name, value in group.attrs.items():
        if name != "T" and time_rank(name) in (0, 1) and not isinstance(value, str):
            time = value
            break
    if time is None or "time" in group.variables or "time" in group.dims:
        return group
    return group.assign_coords(time=time)

"""Files whose Datasets lie in groups, as NetCDF's and Zarr's may."""

from collections.abc import Mapping

import xarray as xr

from gpopinf.reading.arrays import steps
from gpopinf.reading.arrays.datasets import from_dataset
from gpopinf.reading.arrays.joining import joined
from gpopinf.reading.parsing.names import hints_at_time, time_rank
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings


class Groups(dict[str, xr.Dataset]):
    """By path, the root's being empty."""


def from_groups(groups: Mapping[str, xr.Dataset], settings: ReadSettings, source: str) -> xr.Dataset:
    """The root if it holds data in time; or else a group for each step; or the one group that does."""
    asked, _, time = (settings.time or "").strip("/").rpartition("/")
    if asked in groups and asked:
        return from_dataset(_inheriting(groups, asked), settings.model_copy(update={"time": time}), source)
    filled = [name for name, group in groups.items() if name and group.data_vars]
    try:
        return from_dataset(groups[""], settings, source)
    except InputError:
        if not filled:
            raise
    for (before, _), members in steps.families(filled).items():
        if (
            settings.join
            or steps.names_steps(before)
            or not any(_has_time_axis(groups[name]) for name in members.values())
        ):
            lone = settings.model_copy(update={"join": True, "dt": 1.0, "time_axis": None})
            named = steps.names_times(before, members)
            each = (
                (name, _timed(_inheriting(groups, name), float(number) if named else None))
                for number, name in members.items()
            )
            pieces = (
                (f"{source}: {name}", from_dataset(group, settings if _has_time_axis(group) else lone, source))
                for name, group in each
            )
            return joined(pieces, settings, source)
    timed = [name for name in filled if _has_time_axis(_inheriting(groups, name))] or filled
    if len(timed) > 1:
        choices = ", ".join(
            f"{name}/{next(iter(_has_time_axis(_inheriting(groups, name))), 'time')}" for name in timed[:10]
        )
        raise InputError(
            f"{source} has data in several groups. Choose one by its times, with --time (one of {choices})."
        )
    return from_dataset(_inheriting(groups, timed[0]), settings, source)


def _has_time_axis(group: xr.Dataset) -> list[str]:
    return [str(dim) for dim in group.dims if time_rank(str(dim)) is not None or hints_at_time(str(dim))]


def _inheriting(groups: Mapping[str, xr.Dataset], name: str) -> xr.Dataset:
    """A group, with what the groups above it say of its dimensions."""
    group, parts = groups[name], name.split("/")
    for parent in ("/".join(parts[:k]) for k in reversed(range(len(parts)))):
        above = groups.get(parent, xr.Dataset()).variables.items()
        fitting = {
            key: each
            for key, each in above
            if all(group.sizes.get(dim, size) == size for dim, size in each.sizes.items())
        }
        group = group.assign_coords({key: each for key, each in fitting.items() if key not in group.variables})
    return group


def _timed(group: xr.Dataset, time: float | None) -> xr.Dataset:
    """A step's time may be an attribute of its group, or the group's name."""
    stated = [
        value
        for name, value in group.attrs.items()
        if name != "T" and time_rank(name) in (0, 1) and not isinstance(value, str)
    ]
    time = stated[0] if stated else time
    return (
        group if time is None or "time" in group.variables or "time" in group.dims else group.assign_coords(time=time)
    )

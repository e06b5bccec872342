"""The package's own NetCDF files: what they carry, and how they are saved and loaded."""

import json
from typing import Any

import numpy as np
import xarray as xr

from gpopinf._version import __version__
from gpopinf.runtime.errors import InputError
from gpopinf.settings import Section
from gpopinf.storage.atomic import PathLike, replacing
from gpopinf.storage.cf import conforming
from gpopinf.storage.netcdf import open_netcdf, unicode_path

FORMAT = 3  # the version of the files' layout


def get_json(dataset: xr.Dataset, name: str, default: Any = None) -> Any:
    """The value of a structured attribute, which NetCDF holds as JSON text, or `default` if there is none."""
    return json.loads(dataset.attrs[name]) if name in dataset.attrs else default


def set_json(dataset: xr.Dataset, **values: Any) -> None:
    """Store structured attributes, for `get_json`."""
    for name, value in values.items():
        dataset.attrs[name] = json.dumps(value, default=_serialisable)


def _serialisable(value: Any) -> Any:
    """What is stored for a value that JSON has no type for: a NumPy value as a list or number, and others as text."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def note(dataset: xr.Dataset, name: str, *sentences: str) -> None:
    """Add sentences to the list in the attribute `name`, such as `warnings` or `choices`, without repeating any."""
    earlier = get_json(dataset, name, [])
    distinct = list(dict.fromkeys([*earlier, *sentences]))
    set_json(dataset, **{name: distinct})


def stamp(dataset: xr.Dataset, kind: str, *settings: Section) -> xr.Dataset:
    """Record in `dataset` what kind it is, add a stage's settings to those of the stages before, and return it."""
    all_settings = get_json(dataset, "settings", {})
    for section in settings:
        all_settings |= section.model_dump(mode="json")
    dataset.attrs.update(
        gpopinf_format=FORMAT, gpopinf_version=__version__, gpopinf_kind=kind, seed=all_settings.get("seed", 0)
    )
    set_json(dataset, settings=dict(sorted(all_settings.items())))
    note(dataset, "warnings")  # so that the list exists, even if it is empty

    # Arrays get the memory layout that they have when loaded, so that a saved Dataset gives the same rounding errors.
    if kind not in ("observations", "forecast"):
        for variable in dataset.variables.values():
            if variable.ndim > 1:
                variable.values = np.ascontiguousarray(variable.values)
    return dataset


def kind_of(dataset: xr.Dataset) -> str | None:
    """The kind that `stamp` recorded, such as `model`, or None for a user's own Dataset."""
    kind: str | None = dataset.attrs.get("gpopinf_kind")
    return kind


def has_cases(forecast: xr.Dataset) -> bool:
    """Whether the forecast is for a table of parameter values, and so has the dimension `case`."""
    return "cases" in forecast.attrs and "case" in forecast.dims


def scalar_quantities(forecast: xr.Dataset) -> list[str]:
    """The names of the forecast's scalar quantities, which do not depend on time."""
    quantities = get_json(forecast, "quantities", {})
    return [name for name in quantities if name in forecast and "time" not in forecast[name].dims]


def with_time(forecast: xr.Dataset) -> xr.Dataset:
    """The forecast as viewers need it: without its scalar quantities, and at time zero if it is steady."""
    suffixes = ("", "_lower", "_upper", "_draws")
    scalar_variables = [name + suffix for name in scalar_quantities(forecast) for suffix in suffixes]
    forecast = forecast.drop_vars(scalar_variables)
    return forecast if "time" in forecast.dims else forecast.expand_dims(time=[0.0])


def check_format(dataset: xr.Dataset, source: object) -> None:
    """Refuse a Dataset that the package did not write, or that a later version wrote."""
    version = dataset.attrs.get("gpopinf_format")
    if not isinstance(version, int | np.integer):
        raise InputError(f"{source} was not written by gpopinf: it has no gpopinf_format attribute.")
    if version > FORMAT:
        raise InputError(
            f"{source} has format {version}, which is newer than the format {FORMAT} that "
            f"gpopinf {__version__} reads. Upgrade gpopinf."
        )


def save(dataset: xr.Dataset, path: PathLike) -> None:
    """Write a model or a forecast as NetCDF. A failed write leaves an earlier file whole."""
    with replacing(path) as partial:
        if kind_of(dataset) == "forecast":
            dataset = conforming(dataset)
        dataset.to_netcdf(unicode_path(partial), engine="netcdf4", auto_complex=True)


def load(path: PathLike, *, lazy: bool = False) -> xr.Dataset:
    """Read a model or a forecast. With `lazy`, values stay on disk until they are used."""
    dataset = open_netcdf(path)
    check_format(dataset, path)
    if lazy:
        return dataset
    with dataset:
        return dataset.load()

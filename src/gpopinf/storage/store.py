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

FORMAT = 3


def get_json(dataset: xr.Dataset, name: str, default: Any = None) -> Any:
    """A structured attribute. NetCDF holds it as JSON text."""
    return json.loads(dataset.attrs[name]) if name in dataset.attrs else default


def set_json(dataset: xr.Dataset, **values: Any) -> None:
    """Store structured attributes, for `get_json`."""
    for name, value in values.items():
        dataset.attrs[name] = json.dumps(value, default=_plain)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def note(dataset: xr.Dataset, name: str, *sentences: str) -> None:
    """Add to a list of sentences, such as `warnings` or `choices`."""
    set_json(dataset, **{name: list(dict.fromkeys([*get_json(dataset, name, []), *sentences]))})


def stamp(dataset: xr.Dataset, kind: str, *settings: Section) -> xr.Dataset:
    """Record what the Dataset is, and add a stage's settings to those of the stages before it."""
    merged = get_json(dataset, "settings", {})
    for section in settings:
        merged |= section.model_dump(mode="json")
    dataset.attrs.update(
        gpopinf_format=FORMAT, gpopinf_version=__version__, gpopinf_kind=kind, seed=merged.get("seed", 0)
    )
    set_json(dataset, settings=dict(sorted(merged.items())))
    note(dataset, "warnings")
    if kind not in ("observations", "forecast"):
        for variable in dataset.variables.values():
            if variable.ndim > 1:  # in the order that a file gives them, so that both round alike
                variable.values = np.ascontiguousarray(variable.values)
    return dataset


def kind_of(dataset: xr.Dataset) -> str | None:
    """What `stamp` recorded, such as `model`; None for a user's own Dataset."""
    kind: str | None = dataset.attrs.get("gpopinf_kind")
    return kind


def has_cases(forecast: xr.Dataset) -> bool:
    """Whether it is of a table of parameters, and so has the dimension `case`."""
    return "cases" in forecast.attrs and "case" in forecast.dims


def numbers_in(forecast: xr.Dataset) -> list[str]:
    """Its quantities that are one number, and not a series."""
    return [
        name for name in get_json(forecast, "quantities", {}) if name in forecast and "time" not in forecast[name].dims
    ]


def with_time(forecast: xr.Dataset) -> xr.Dataset:
    """For viewers: without the quantities that are numbers, and at time zero if it is steady."""
    numbers = [name + suffix for name in numbers_in(forecast) for suffix in ("", "_lower", "_upper", "_draws")]
    forecast = forecast.drop_vars(numbers)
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
        (conforming(dataset) if kind_of(dataset) == "forecast" else dataset).to_netcdf(
            unicode_path(partial), engine="netcdf4", auto_complex=True
        )


def load(path: PathLike, *, lazy: bool = False) -> xr.Dataset:
    """Read a model or a forecast. With `lazy`, values stay on disk until they are used."""
    dataset = open_netcdf(path)
    check_format(dataset, path)
    if lazy:
        return dataset
    with dataset:
        return dataset.load()

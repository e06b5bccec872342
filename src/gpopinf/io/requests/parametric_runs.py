"""Observations whose runs each have parameters, from a table or from the data themselves."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.io.arrays.groups import Groups
from gpopinf.io.files.store import set_json
from gpopinf.io.formats.catalogue import named_by
from gpopinf.io.observations.doubts import held_back, keeping_doubts
from gpopinf.io.observations.observations import observations_of, read_observations, trajectory_count
from gpopinf.io.observations.reading import describe_source, is_path, read_raw
from gpopinf.io.observations.runs import read_runs
from gpopinf.io.observations.sources import expanded
from gpopinf.io.requests.pairing import pair
from gpopinf.io.requests.parameters import FILE_COLUMNS, Rows, read_rows
from gpopinf.io.tables.columns import Table
from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError, suggestion, warn
from gpopinf.settings import ReadSettings

_Part = tuple[Any, list[float]]  # a run's data, and the values found so far


def names_in(given: Any) -> list[str] | None:
    """The names that `given` lists, or None if it is a table."""
    if isinstance(given, str) and not (os.path.exists(given) or named_by(given) or "/" in given):  # noqa: PTH110
        return [name.strip() for name in given.split(",")]
    listed = isinstance(given, list | tuple) and given and all(isinstance(each, str) for each in given)
    return list(given) if listed else None


def has_a_row_for_each(files: Sequence[Any], table: Any) -> bool:
    """Whether each may be a run of its own. Where there are more, they are steps or variables."""
    with suppress(InputError), held_back():  # reading reports these
        return len(files) <= len(read_rows(table, ReadSettings(), "--parameters").values)
    return False


@keeping_doubts
def read_parametric(
    sources: Sequence[Any], parameters: Any, settings: ReadSettings, inputs: Sequence[Any]
) -> xr.Dataset:
    """As `read_observations`, with the attribute `run_parameters` if there are any."""
    if parameters is None:
        return read_observations(sources, settings, inputs)
    if (names := names_in(parameters)) is None:
        found = read_runs(sources, settings, several=True)
        observations = observations_of(found, settings, inputs)
        return with_parameters(observations, [run.source for run in found], parameters, settings)
    parts = [part for source in expanded(sources) for part in _taken_apart(source, names, settings)]
    observations = read_observations([data for data, _ in parts], settings, inputs)
    if len(parts) != (runs := trajectory_count(observations)):
        raise InputError(f"--parameters: the data have {len(parts)} value(s) of {names[0]} for {runs} run(s).")
    return _attached(observations, Rows(names, np.array([values for _, values in parts])))


def with_parameters(observations: xr.Dataset, sources: Sequence[Any], table: Any, settings: ReadSettings) -> xr.Dataset:
    """`observations` have a run for each file or folder of `sources`, and `table` has their parameters."""
    rows, runs = read_rows(table, settings, "--parameters"), trajectory_count(observations)
    paths = list(map(str, sources)) if len(sources) == runs and all(map(is_path, sources)) else None
    label, folder = (str(table), Path(table).parent) if is_path(table) else ("--parameters", Path())
    if not paths and all(map(is_path, sources)) and {name.lower() for name in rows.labels} & {*FILE_COLUMNS}:
        raise InputError(f"{label} has a file column, but {len(sources)} file(s) were read as {runs} run(s).")
    order, evidence = pair(rows, paths, runs, label, folder)
    rows = replace(rows, values=rows.values[order])
    if paths:
        values = [
            " ".join(f"{name}={value:g}" for name, value in zip(rows.names, row, strict=True)) for row in rows.values
        ]
        pairs = ", ".join(f"{path} has {own}" for path, own in zip(paths, values, strict=True))
        observations.attrs["reading"] += f"; parameters {evidence}: {pairs}".encode(errors="backslashreplace").decode()
    return _attached(observations, rows)


def _attached(observations: xr.Dataset, rows: Rows) -> xr.Dataset:
    if len(rows.values) < 2:
        raise InputError(
            "too few runs: --parameters needs at least two, at different values, and five or more are better."
        )
    varies = np.ptp(rows.values, axis=0) > 1e-12 * np.abs(rows.values).max(axis=0)
    fixed = {name: value for name, value, free in zip(rows.names, rows.values[0], varies, strict=True) if not free}
    if not varies.any():
        raise InputError(
            f"--parameters: {', '.join(fixed)} does not vary among the runs, so its effect cannot be learned."
        )
    if varies.sum() > limits.PARAMETERS:
        raise InputError(f"--parameters: {varies.sum()} parameters vary; the limit is {limits.PARAMETERS}.")
    for name, value in fixed.items():
        warn(f"the parameter '{name}' does not vary: it is {value:g} in every run, and forecasts hold for that alone.")
    for k, row in enumerate(rows.values):
        if (first := int(np.argmax((rows.values == row).all(axis=1)))) < k:
            warn(f"runs {first + 1} and {k + 1} have the same parameters, and count as repeats of one experiment.")
    names = [name for name in rows.names if name not in fixed]
    set_json(observations, run_parameters={"names": names, "values": rows.values[:, varies], "fixed": fixed})
    return observations


def _taken_apart(source: Any, names: list[str], settings: ReadSettings) -> list[_Part]:
    """The runs in one source, without the parameters, which would otherwise pass for variables."""
    label = describe_source(source)
    if len(set(names)) < len(names) or any("=" in name or not name for name in names):
        raise InputError("fit's --parameters is a table's file, or different names with commas between, such as Re,Ma.")
    raw = read_raw(source, settings.model_copy(update={"variables": None}), label)
    parts: list[_Part] = [(raw[""] if isinstance(raw, Groups) and len(raw) == 1 else raw, [])]
    for name in names:
        parts = [(data, [*values, value]) for whole, values in parts for data, value in _split(whole, name, label)]
    return [(replace(data, settings=settings) if isinstance(data, Table) else data, values) for data, values in parts]


def _split(data: Any, name: str, label: str) -> list[tuple[Any, float]]:
    """For each value that the parameter has in `data`, what goes with it."""
    known: list[str] = []
    if isinstance(data, Table):
        if name in (known := list(data.columns)):
            values = [_number(value, name, label) for value in data.numbers(name)]
            return [(_rows(data, name, np.flatnonzero(np.equal(values, each))), each) for each in dict.fromkeys(values)]
    elif isinstance(data, xr.Dataset):
        attrs = {key: value for each in [*data.data_vars.values(), data] for key, value in each.attrs.items()}
        if name in data.variables and data[name].ndim == 1 and data[name].size > 1:
            (dim,), rest = data[name].dims, data.drop_vars(name)
            return [(_at(rest, dim, k), _number(value, name, label)) for k, value in enumerate(data[name].values)]
        if name in data.variables:
            rest = data.isel(dict.fromkeys(data[name].dims, 0), drop=True).drop_vars(name, errors="ignore")
            return [(rest, _number(data[name].values, name, label))]
        if name in attrs:
            return [(data, _number(attrs[name], name, label))]
        known = [*map(str, data.variables), *attrs]
    elif isinstance(data, Mapping) and name in (known := list(data)):
        return [({key: value for key, value in data.items() if key != name}, _number(data[name], name, label))]
    raise InputError(
        f"--parameters: '{name}' is not a file, and {label} holds no value of that name. {suggestion(name, known)}"
    )


def _at(data: xr.Dataset, dim: Any, index: int) -> xr.Dataset:
    """Other parameters along `dim` stay, as scalars."""
    return data.isel({dim: index}, missing_dims="ignore").drop_vars(dim, errors="ignore")


def _rows(table: Table, without: str, rows: Any) -> Table:
    columns = {
        name: [column[k] for k in rows] if isinstance(column, list) else column[rows]
        for name, column in table.columns.items()
        if name != without
    }
    return replace(table, columns=columns, rows=[table.rows[k] for k in rows])


def _number(value: Any, name: str, label: str) -> float:
    try:
        if np.isfinite(number := float(np.asarray(value).item())):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{label}: the parameter '{name}' must be one finite number for each run.")

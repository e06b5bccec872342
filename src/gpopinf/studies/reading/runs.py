"""Observations whose runs each have parameters, from a table or from the data themselves."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arguments.parameters import FILE_COLUMNS, Rows, read_rows
from gpopinf.reading.arrays.groups import Groups
from gpopinf.reading.arrays.positions import regridded
from gpopinf.reading.formats.catalogue import named_by
from gpopinf.reading.observations.kept_warnings import held_back, keeping_doubts
from gpopinf.reading.observations.observations import observations_of, read_observations, trajectory_count
from gpopinf.reading.observations.reading import describe_source, is_path, read_raw
from gpopinf.reading.observations.runs import Run, read_runs
from gpopinf.reading.observations.sources import expanded
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError, counted, suggestion, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import kind_of, set_json
from gpopinf.studies.reading.pairing import pair
from gpopinf.studies.reading.steady import results_table, snapshot, snapshots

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
    sources: Sequence[Any],
    parameters: Any,
    settings: ReadSettings,
    inputs: Sequence[Any],
    fidelity: str | None = None,
    labels: Sequence[str] = (),
) -> xr.Dataset:
    """As `read_observations`, with the attribute `run_parameters` if there are any.

    `labels` are the user's own files, where `sources` are what was read from each.
    """
    if parameters is None:
        if fidelity:
            raise InputError("--fidelity goes with --parameters.")
        return read_observations(sources, settings, inputs)
    files, names, pairing = expanded(sources), names_in(parameters), ""
    names = names and [*names, *[fidelity] * bool(fidelity and fidelity not in names)]  # type: ignore[list-item]
    if len(files) == 1 and (table := results_table(files[0], names or [], settings)):
        found, rows = table if names else (table[0], _paired(parameters, [], len(table[0]), settings)[0])
    elif names:
        parts = [part for source in files for part in _taken_apart(source, names, settings)]
        data, rows = [data for data, _ in parts], Rows(names, np.array([values for _, values in parts]))
        found = snapshots(data, settings) or read_runs(data, settings)
    else:
        steady = snapshots(files, settings) if has_a_row_for_each(files, parameters) else None
        found = steady or read_runs(sources, settings, several=True)
        count = sum(trajectory_count(run.piece) if kind_of(run.piece) else 1 for run in found)
        rows, pairing = _paired(parameters, labels or [run.source for run in found], count, settings)
    levels = None
    if fidelity:
        found, rows, levels, inputs = _by_fidelity(found, rows, fidelity, inputs, settings)
    observations = observations_of(found, settings, inputs)
    if len(rows.values) != (runs := trajectory_count(observations)):
        raise InputError(
            f"--parameters: the data have {counted(len(rows.values), 'value')} of {rows.names[0]} "
            f"for {counted(runs, 'run')}."
        )
    if observations.sizes["time"] == runs:
        if inputs:
            raise InputError("the runs have no time, so they can have no --inputs.")
        variables = observations.attrs["reading"].partition("variables ")[2]
        observations.attrs.update(steady=1, reading=f"{runs} steady runs; variables {variables}")
    observations.attrs["reading"] += pairing
    return _attached(observations, rows, levels)


def read_run(source: Any, settings: ReadSettings) -> xr.Dataset:
    """One run of a study, steady or not, as observations."""
    run = snapshot(source, settings)
    return observations_of([run], settings) if run else read_observations([source], settings)


def _by_fidelity(
    runs: list[Run], rows: Rows, name: str, inputs: Sequence[Any], settings: ReadSettings
) -> tuple[list[Run], Rows, list[float], Sequence[Any]]:
    """The runs, their parameters, their levels and their inputs: the finest first, and the others on its mesh."""
    if len(runs) != len(rows.values):
        raise InputError("with --fidelity, each run needs a file of its own.")
    if name in rows.names:
        levels = rows.values[:, rows.names.index(name)]
        rows = Rows([each for each in rows.names if each != name], np.delete(rows.values, rows.names.index(name), 1))
    else:
        try:
            levels = np.array([_taken_apart(run.source, [name], settings)[0][1][0] for run in runs])
        except InputError:
            raise InputError(
                f"--fidelity: '{name}' is neither a column of numbers in the parameters' table nor an attribute of "
                f"every run. {suggestion(name, rows.names)}"
            ) from None
    if not rows.names or len(np.unique(rows.values[levels == levels.max()], axis=0)) < 2:
        raise InputError(f"too few runs: at least two at different parameters must have the highest '{name}'.")
    order = np.argsort(-levels, kind="stable").tolist()
    fine = runs[order[0]].piece
    runs = [
        runs[k] if levels[k] == levels.max() else runs[k]._replace(piece=regridded(runs[k].piece, fine, runs[k].label))
        for k in order
    ]
    inputs = [inputs[k] for k in order] if len(inputs) == len(order) else inputs
    return runs, replace(rows, values=rows.values[order]), levels[order].tolist(), inputs


def _paired(table: Any, sources: Sequence[Any], runs: int, settings: ReadSettings) -> tuple[Rows, str]:
    """The rows of `table` in the order of the runs, which are the files or folders of `sources`; and that in words."""
    rows = read_rows(table, settings, "--parameters")
    paths = list(map(str, sources)) if len(sources) == runs and all(map(is_path, sources)) else None
    label, folder = (str(table), Path(table).parent) if is_path(table) else ("--parameters", Path())
    if (
        not paths
        and sources
        and all(map(is_path, sources))
        and {name.lower() for name in rows.labels} & {*FILE_COLUMNS}
    ):
        raise InputError(
            f"{label} has a file column, but {counted(len(sources), 'file')} were read as {counted(runs, 'run')}."
        )
    order, evidence = pair(rows, paths, runs, label, folder)
    rows = replace(rows, values=rows.values[order])
    if not paths:
        return rows, ""
    values = [" ".join(f"{name}={value:g}" for name, value in zip(rows.names, row, strict=True)) for row in rows.values]
    pairs = ", ".join(f"{path} has {own}" for path, own in zip(paths, values, strict=True))
    return rows, f"; parameters {evidence}: {pairs}".encode(errors="backslashreplace").decode()


def _attached(observations: xr.Dataset, rows: Rows, levels: list[float] | None) -> xr.Dataset:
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
    marked = np.column_stack([rows.values, levels or np.zeros(len(rows.values))])
    for k, row in enumerate(marked):
        if (first := int(np.argmax((marked == row).all(axis=1)))) < k:
            warn(f"runs {first + 1} and {k + 1} have the same parameters, and count as repeats of one experiment.")
    names = [name for name in rows.names if name not in fixed]
    stored = {"names": names, "values": rows.values[:, varies], "fixed": fixed}
    set_json(observations, run_parameters=stored | ({"levels": levels} if levels else {}))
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

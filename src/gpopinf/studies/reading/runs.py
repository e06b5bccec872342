"""Observations whose runs each have parameters, from a table or from the data themselves."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arguments.parameters import FILE_COLUMNS, Rows, read_rows
from gpopinf.reading.arrays.positions import regridded
from gpopinf.reading.formats.catalogue import format_by_extension
from gpopinf.reading.observations.kept_warnings import captured_warnings, storing_warnings
from gpopinf.reading.observations.observations import observations_of, read_observations, trajectory_count
from gpopinf.reading.observations.reading import is_path
from gpopinf.reading.observations.runs import Run, read_runs
from gpopinf.reading.observations.sources import expanded
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, counted, suggestion, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import kind_of, set_json
from gpopinf.studies.reading.embedded import split_by_parameters
from gpopinf.studies.reading.pairing import pair
from gpopinf.studies.reading.steady import results_table, snapshot, snapshots


def names_in(parameters: Any) -> list[str] | None:
    """The names that the argument --parameters lists, or None if it is a table."""
    if isinstance(parameters, str):
        is_file = os.path.exists(parameters) or format_by_extension(parameters) or "/" in parameters  # noqa: PTH110
        return None if is_file else [name.strip() for name in parameters.split(",")]
    if isinstance(parameters, list | tuple) and parameters and all(isinstance(name, str) for name in parameters):
        return list(parameters)
    return None


def has_a_row_for_each(files: Sequence[Any], table: Any) -> bool:
    """Whether the `table` has enough rows for each file to be a run. If not, the files are time steps or variables."""
    with suppress(InputError), captured_warnings():  # reading the table properly reports its errors and warnings
        return len(files) <= len(read_rows(table, ReadSettings(), "--parameters").values)
    return False


@storing_warnings
def read_parametric(
    sources: Sequence[Any],
    parameters: Any,
    settings: ReadSettings,
    inputs: Sequence[Any],
    fidelity: str | None = None,
    labels: Sequence[str] = (),
) -> xr.Dataset:
    """Read as `read_observations` does, and add the attribute `run_parameters` if there are any `parameters`.

    `labels` are the paths of the user's own files, if `sources` are what was read from each.
    """
    if parameters is None:
        if fidelity:
            raise InputError("--fidelity goes with --parameters.")
        return read_observations(sources, settings, inputs)

    runs, rows, pairing_text = _runs_and_rows(sources, parameters, settings, fidelity, labels)
    levels = None
    if fidelity:
        runs, rows, levels, inputs = _by_fidelity(runs, rows, fidelity, inputs, settings)

    observations = observations_of(runs, settings, inputs)
    run_count = trajectory_count(observations)
    if len(rows.values) != run_count:
        raise InputError(
            f"--parameters: the data have {counted(len(rows.values), 'value')} of {rows.names[0]} "
            f"for {counted(run_count, 'run')}."
        )

    is_steady = observations.sizes["time"] == run_count
    if is_steady:
        if inputs:
            raise InputError("the runs have no time, so they can have no --inputs.")
        variables = observations.attrs["reading"].partition("variables ")[2]
        observations.attrs.update(steady=1, reading=f"{run_count} steady runs; variables {variables}")

    observations.attrs["reading"] += pairing_text
    _attach_parameters(observations, rows, levels)
    return observations


def read_run(source: Any, settings: ReadSettings) -> xr.Dataset:
    """Read one run of a study, steady or not, as observations."""
    if run := snapshot(source, settings):
        return observations_of([run], settings)
    return read_observations([source], settings)


def _runs_and_rows(
    sources: Sequence[Any], parameters: Any, settings: ReadSettings, fidelity: str | None, labels: Sequence[str]
) -> tuple[list[Run], Rows, str]:
    """Read the runs and their parameters. The text says how a table's rows were paired with files, if they were."""
    files = expanded(sources)
    names = names_in(parameters)
    if names and fidelity and fidelity not in names:
        names.append(fidelity)

    # One table, with a row of results for each run.
    if len(files) == 1 and (results := results_table(files[0], names or [], settings)):
        runs, rows = results
        if not names:
            rows, _ = _paired_rows(parameters, [], len(runs), settings)
        return runs, rows, ""

    # The data hold the parameters under these names.
    if names:
        parts = []
        for source in files:
            parts += split_by_parameters(source, names, settings)
        contents = [part.data for part in parts]
        rows = Rows(names, np.array([part.values for part in parts]))
        return snapshots(contents, settings) or read_runs(contents, settings), rows, ""

    # The parameters are in a table of their own.
    steady_runs = snapshots(files, settings) if has_a_row_for_each(files, parameters) else None
    runs = steady_runs or read_runs(sources, settings, several=True)
    run_count = sum(trajectory_count(run.piece) if kind_of(run.piece) else 1 for run in runs)
    rows, pairing_text = _paired_rows(parameters, labels or [run.source for run in runs], run_count, settings)
    return runs, rows, pairing_text


def _by_fidelity(
    runs: list[Run], rows: Rows, name: str, inputs: Sequence[Any], settings: ReadSettings
) -> tuple[list[Run], Rows, list[float], Sequence[Any]]:
    """Sort the runs by the fidelity `name`, the finest first, and interpolate the others to the finest mesh.

    Returns the runs, their parameters, their levels and their inputs, all sorted alike.
    """
    if len(runs) != len(rows.values):
        raise InputError("with --fidelity, each run needs a file of its own.")
    levels, rows = _fidelity_levels(runs, rows, name, settings)
    is_finest = levels == levels.max()
    if not rows.names or len(np.unique(rows.values[is_finest], axis=0)) < 2:
        raise InputError(f"too few runs: at least two at different parameters must have the highest '{name}'.")

    order = np.argsort(-levels, kind="stable").tolist()
    finest_piece = runs[order[0]].piece
    sorted_runs = []
    for k in order:
        run = runs[k]
        if not is_finest[k]:
            run = run._replace(piece=regridded(run.piece, finest_piece, run.label))
        sorted_runs.append(run)

    if len(inputs) == len(order):
        inputs = [inputs[k] for k in order]
    return sorted_runs, replace(rows, values=rows.values[order]), levels[order].tolist(), inputs


def _fidelity_levels(runs: list[Run], rows: Rows, name: str, settings: ReadSettings) -> tuple[Array, Rows]:
    """Each run's fidelity, from the column `name` or else from its own data; and the `rows` without that column."""
    if name in rows.names:
        column = rows.names.index(name)
        other_names = [other for other in rows.names if other != name]
        return rows.values[:, column], Rows(other_names, np.delete(rows.values, column, 1))

    try:
        first_parts = (split_by_parameters(run.source, [name], settings)[0] for run in runs)
        levels = np.array([part.values[0] for part in first_parts])
    except InputError:
        raise InputError(
            f"--fidelity: '{name}' is neither a column of numbers in the parameters' table nor an attribute of "
            f"every run. {suggestion(name, rows.names)}"
        ) from None
    return levels, rows


def _paired_rows(table: Any, sources: Sequence[Any], run_count: int, settings: ReadSettings) -> tuple[Rows, str]:
    """The rows of `table` in the order of the runs, and a description of the pairing if the `sources` are paths."""
    rows = read_rows(table, settings, "--parameters")
    label = str(table) if is_path(table) else "--parameters"
    folder = Path(table).parent if is_path(table) else Path()

    paths = None
    if sources and all(map(is_path, sources)):
        if len(sources) == run_count:
            paths = list(map(str, sources))
        elif any(name.lower() in FILE_COLUMNS for name in rows.labels):
            raise InputError(
                f"{label} has a file column, but {counted(len(sources), 'file')} were read as "
                f"{counted(run_count, 'run')}."
            )

    order, evidence = pair(rows, paths, run_count, label, folder)
    rows = replace(rows, values=rows.values[order])
    if not paths:
        return rows, ""

    pairs = []
    for path, row in zip(paths, rows.values, strict=True):
        assignments = " ".join(f"{name}={value:g}" for name, value in zip(rows.names, row, strict=True))
        pairs.append(f"{path} has {assignments}")
    text = f"; parameters {evidence}: {', '.join(pairs)}"
    return rows, text.encode(errors="backslashreplace").decode()  # a path need not be valid Unicode


def _attach_parameters(observations: xr.Dataset, rows: Rows, levels: list[float] | None) -> None:
    """Check the runs' parameters, and store them in the attribute `run_parameters`, with the constant ones apart."""
    if len(rows.values) < 2:
        raise InputError(
            "too few runs: --parameters needs at least two, at different values, and five or more are better."
        )

    varies = np.ptp(rows.values, axis=0) > 1e-12 * np.abs(rows.values).max(axis=0)
    fixed = {name: rows.values[0, k] for k, name in enumerate(rows.names) if not varies[k]}
    if not varies.any():
        raise InputError(
            f"--parameters: {', '.join(fixed)} does not vary among the runs, so its effect cannot be learned."
        )
    if varies.sum() > limits.PARAMETERS:
        raise InputError(f"--parameters: {varies.sum()} parameters vary; the limit is {limits.PARAMETERS}.")
    for name, value in fixed.items():
        warn(f"the parameter '{name}' does not vary: it is {value:g} in every run, and forecasts hold for that alone.")

    with_levels = np.column_stack([rows.values, levels or np.zeros(len(rows.values))])
    for k, row in enumerate(with_levels):
        first = int(np.argmax((with_levels == row).all(axis=1)))
        if first < k:
            warn(f"runs {first + 1} and {k + 1} have the same parameters, and count as repeats of one experiment.")

    names = [name for name in rows.names if name not in fixed]
    stored = {"names": names, "values": rows.values[:, varies], "fixed": fixed}
    if levels:
        stored["levels"] = levels
    set_json(observations, run_parameters=stored)

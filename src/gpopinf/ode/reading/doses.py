"""Tables of doses: when a state jumps, and by how much."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpopinf.ode.equations.schema import Equations
from gpopinf.ode.reading.layout import IDENTIFIER
from gpopinf.ode.reading.records import SUPPORTED_COLUMNS, dose_rows, numbers_or_dots
from gpopinf.ode.reading.sheet import Sheet, open_sheet
from gpopinf.reading.observations.reading import describe_source
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import match
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import get_json

_FORMAT_SETTINGS = ("time", "date_order", "decimal", "encoding")  # the doses are read with the data's values of these


class _DoseTable(NamedTuple):
    source: str  # what messages call it
    doses: Array  # a row for each dose: the time, the dose's columns, the duration
    groups: Array | None  # the experiment of each dose, if the table names it


def read_doses(sources: Sequence[Any], spec: Equations, data: xr.Dataset, entries: list[dict[str, Any]]) -> list[Array]:
    """Read the dosing schedule of each experiment in `entries`, from one table for all or one for each.

    A schedule has a row for each dose, in order of time: the time on `data`'s clock, the dose's columns, the duration.
    """
    if sources and not spec.doses:
        raise InputError("--doses is given, but the model was estimated without `doses` in its equations.")
    if not sources:
        if spec.doses:
            raise InputError("the equations have `doses`. Give the table of their times and sizes with --doses.")
        return [np.zeros((0, 2))] * len(entries)
    if len(sources) not in (1, len(entries)):
        raise InputError(
            f"--doses is given {len(sources)} times for {len(entries)} experiments; give one, or one each."
        )

    data_settings = get_json(data, "settings")
    reading = ReadSettings(**{name: data_settings.get(name) for name in _FORMAT_SETTINGS})
    tables = [_read_table(source, spec, reading, Clock.of(data), entries) for source in sources]

    schedules = []
    for k, entry in enumerate(entries):
        table = tables[k % len(tables)]
        doses = table.doses
        if table.groups is not None:
            doses = doses[table.groups == entry.get("value")]
            if not len(doses):
                warn(f"{table.source} has no doses for {entry['label']}, which is taken to have had none.")
        schedules.append(doses[np.argsort(doses[:, 0], kind="stable")])
    return schedules


def _read_table(
    source: Any, spec: Equations, reading: ReadSettings, clock: Clock, entries: list[dict[str, Any]]
) -> _DoseTable:
    sheet = _open_doses(source, reading)
    names = list(sheet.columns)
    size_columns = []
    for name in spec.dose_columns:
        column = match(name, names)
        if column is None:
            raise InputError(f"doses: {sheet.source} has no column '{name}'. {suggestion(name, names)}")
        size_columns.append(column)
    group_column = match(entries[0]["group"], names) if "group" in entries[0] else None

    groups = sheet.labels(group_column) if group_column else None
    times = sheet.times([*size_columns, group_column or ""], groups)
    if times is None:
        raise InputError(f"--doses: {sheet.source} has no column of time.")
    for remark in times.remarks:
        warn(remark)

    clock_times = clock.numbers(times.values, sheet.source, times.attrs.get("units"))
    sizes = [numbers_or_dots(sheet, column) for column in size_columns]
    rows = np.column_stack([clock_times, *sizes])
    if np.isinf(rows).any():
        raise InputError(f"--doses: {sheet.source} has a value that is infinite.")

    other_columns = [name for name in names if name not in (times.column, group_column, *size_columns)]
    if group_column is None:
        _refuse_several_experiments(sheet, other_columns)
    _warn_of_unused(sheet, spec, other_columns)

    doses, source_rows = dose_rows(sheet, rows, size_columns)
    dose_groups = sheet.checked_labels(group_column)[source_rows] if group_column else None
    return _DoseTable(sheet.source, doses, dose_groups)


def _open_doses(source: Any, reading: ReadSettings) -> Sheet:
    sheet = open_sheet(source, reading)
    if sheet and reading.time and not match(reading.time, list(sheet.columns)):
        # The setting names the time column of the data, which this table calls something else.
        sheet = open_sheet(source, reading.model_copy(update={"time": None}))
    if sheet is None:
        raise InputError(
            f"--doses: {describe_source(source)} must be a table with a header: a time, and the size of each dose."
        )
    return sheet


def _refuse_several_experiments(sheet: Sheet, other_columns: list[str]) -> None:
    """Refuse doses for several subjects when the data are not split alike: each experiment would get them all."""
    for name in other_columns:
        if IDENTIFIER.fullmatch(name) and len(set(sheet.labels(name))) > 1:
            raise InputError(
                f"--doses: {sheet.source} has doses for several of '{name}', but the data are not split by a column of "
                f"that name. Give --group {name}, or one table for each experiment."
            )


def _warn_of_unused(sheet: Sheet, spec: Equations, other_columns: list[str]) -> None:
    """Warn of columns that nothing uses, unless the table also holds the measurements, in wide or long format."""
    extra_columns = [name for name in other_columns if name.upper() not in (*SUPPORTED_COLUMNS, "SS")]
    headers_and_cells = list(sheet.columns)
    for name in extra_columns:
        headers_and_cells += set(sheet.columns[name])
    has_measurements = any(match(name, headers_and_cells) for name in spec.columns)

    unused = [name for name in extra_columns if not match(name, spec.conditions)]
    if unused and not has_measurements:
        warn(f"{sheet.source}: the doses do not use the column(s) {', '.join(map(repr, unused))}.")


def sources_with_doses(sources: Sequence[Any], spec: Equations, reading: ReadSettings) -> Sequence[Any]:
    """The tables of measurements themselves, if they all have the columns of the doses; and otherwise an empty list."""
    if not spec.dose_columns:
        return []
    for source in sources:
        sheet = open_sheet(source, reading)
        if sheet is None or not all(match(name, list(sheet.columns)) for name in spec.dose_columns):
            return []
    return sources

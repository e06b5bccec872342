"""Tables of doses: when a state jumps, and by how much."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.ode.equations.schema import Equations
from gpopinf.ode.reading.layout import IDENTIFIER
from gpopinf.ode.reading.records import FOLLOWED, dose_rows, numbers_or_dots
from gpopinf.ode.reading.sheet import Sheet, open_sheet
from gpopinf.reading.observations.reading import describe_source
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import match
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import get_json


def read_doses(sources: Sequence[Any], spec: Equations, data: xr.Dataset, entries: list[dict[str, Any]]) -> list[Array]:
    """For each experiment in `entries`: sorted rows of a time on `data`'s clock, the dose's columns, a duration."""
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
    stored = get_json(data, "settings")
    spelling = ReadSettings(**{name: stored.get(name) for name in ("time", "date_order", "decimal", "encoding")})
    tables = [_read(source, spec, spelling, Clock.of(data), entries) for source in sources]
    schedules = []
    for k, entry in enumerate(entries):
        source, rows, labels = tables[k % len(tables)]
        if labels is not None and not len(rows := rows[labels == entry.get("value")]):
            warn(f"{source} has no doses for {entry['label']}, which is taken to have had none.")
        schedules.append(rows[np.argsort(rows[:, 0], kind="stable")])
    return schedules


def _read(
    source: Any, spec: Equations, spelling: ReadSettings, clock: Clock, entries: list[dict[str, Any]]
) -> tuple[str, Array, Array | None]:
    """The source's name, its rows, and the experiment of each if it says."""
    sheet = open_sheet(source, spelling)
    if sheet and spelling.time and not match(spelling.time, list(sheet.columns)):  # it names the data's column
        sheet = open_sheet(source, spelling.model_copy(update={"time": None}))
    if sheet is None:
        raise InputError(
            f"--doses: {describe_source(source)} must be a table with a header: a time, and the size of each dose."
        )
    names, columns = list(sheet.columns), []
    for name in spec.dose_columns:
        if (column := match(name, names)) is None:
            raise InputError(f"doses: {sheet.source} has no column '{name}'. {suggestion(name, names)}")
        columns.append(column)
    by = match(entries[0]["group"], names) if "group" in entries[0] else None
    if (times := sheet.times([*columns, by or ""], sheet.labels(by) if by else None)) is None:
        raise InputError(f"--doses: {sheet.source} has no column of time.")
    for remark in times.remarks:
        warn(remark)
    moments = clock.numbers(times.values, sheet.source, times.attrs.get("units"))
    rows, time = np.column_stack([moments, *(numbers_or_dots(sheet, name) for name in columns)]), times.column
    if np.isinf(rows).any():
        raise InputError(f"--doses: {sheet.source} has a value that is infinite.")
    if by is None:
        _refuse_mixed(sheet, [name for name in names if name not in (time, *columns)])
    unused = [name for name in names if name not in (time, by, *columns) and name.upper() not in (*FOLLOWED, "SS")]
    holds_data = any(
        match(name, [*names, *(cell for each in unused for cell in set(sheet.columns[each]))]) for name in spec.columns
    )
    if (unused := [name for name in unused if not match(name, spec.conditions)]) and not holds_data:
        warn(f"{sheet.source}: the doses do not use the column(s) {', '.join(map(repr, unused))}.")
    doses, origin = dose_rows(sheet, rows, columns)
    return sheet.source, doses, sheet.checked_labels(by)[origin] if by else None


def own_doses(sources: Sequence[Any], spec: Equations, reading: ReadSettings) -> Sequence[Any]:
    """The tables of measurements themselves, if they hold the columns of the doses; or else none."""
    sheets = (open_sheet(source, reading) for source in sources)
    holds = (sheet and all(match(name, list(sheet.columns)) for name in spec.dose_columns) for sheet in sheets)
    return sources if spec.dose_columns and all(holds) else []


def _refuse_mixed(sheet: Sheet, others: list[str]) -> None:
    """Each experiment would otherwise get the doses of all."""
    for name in (name for name in others if IDENTIFIER.fullmatch(name) and len(set(sheet.labels(name))) > 1):
        raise InputError(
            f"--doses: {sheet.source} has doses for several of '{name}', but the data are not split by a column of "
            f"that name. Give --group {name}, or one table for each experiment."
        )

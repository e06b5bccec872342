"""Pharmacokinetic records: the columns by which NONMEM and its successors tell doses from measurements."""

from collections.abc import Sequence

import numpy as np

from gpopinf.ode.reading.sheet import Sheet
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

FOLLOWED = ("AMT", "RATE", "DUR", "ADDL", "II", "EVID", "MDV")
_NOT_FOLLOWED = ("CMT", "DVID", "CENS", "LIMIT", "TINF")
_RESETS = (3, 4)
_MOST_DOSES = 100_000


def record_columns(sheet: Sheet, taken: Sequence[str] = ()) -> dict[str, str]:
    """{usual name: the sheet's column}, without those that the equations have `taken` for something else."""
    known = (*FOLLOWED, *_NOT_FOLLOWED, "SS")
    return {name.upper(): name for name in sheet.columns if name.upper() in known and name not in taken}


def _numbers(sheet: Sheet, columns: dict[str, str], name: str) -> Array:
    """An empty cell, a lone full stop and an absent column are zero."""
    if name not in columns:
        return np.zeros(len(sheet.table.rows))
    return np.nan_to_num(numbers_or_dots(sheet, columns[name]))


def numbers_or_dots(sheet: Sheet, column: str) -> Array:
    """NaN for a lone full stop, which such records have in place of an empty cell."""
    return _blanked(sheet, {column: sheet.columns[column] == "."}).table.numbers(column)


def _blanked(sheet: Sheet, rows: dict[str, Array]) -> Sheet:
    changed = {name: list(np.where(own, "", sheet.columns[name])) for name, own in rows.items() if own.any()}
    return Sheet(sheet.table.with_columns(sheet.table.columns | changed)) if changed else sheet


def only_measurements(sheet: Sheet, measured: Sequence[str], taken: Sequence[str]) -> Sheet:
    """Without the placeholders that stand in the `measured` columns where EVID or MDV is not zero."""
    columns = record_columns(sheet, taken)
    marked = (_numbers(sheet, columns, "EVID") != 0) | (_numbers(sheet, columns, "MDV") != 0)
    if "AMT" in columns and not {"EVID", "MDV"} & {*columns}:
        dosed = _numbers(sheet, columns, "AMT") != 0
        if any((np.isin(sheet.columns[name], ["0", "0.0"]) & dosed).any() for name in measured):
            warn(f"{sheet.source}: zeros in the rows of doses are taken as measurements. Mark them with MDV = 1.")
    seen = np.any([sheet.filled(name) for name in measured], axis=0) & ~marked
    for name in (columns[name] for name in _NOT_FOLLOWED if name in columns):
        if len(set(sheet.labels(name)[seen])) > 1:
            warn(f"{sheet.source}: the column '{name}' is not used, though it differs between the measurements.")
    return _blanked(sheet, dict.fromkeys(measured, marked))


def dose_rows(sheet: Sheet, rows: Array, sizes: Sequence[str]) -> tuple[Array, Array]:
    """From the sheet's `rows` of a time and the `sizes`: each dose with its duration last, and the row it came from."""
    columns = record_columns(sheet, [name for name in sizes if name.upper() != "AMT"])
    event, rate, more, interval = (_numbers(sheet, columns, name) for name in ("EVID", "RATE", "ADDL", "II"))
    given = np.nan_to_num(rows[:, 1:]).any(axis=1) | (not sizes)  # so the observations' own table can hold the doses
    if "EVID" in columns:
        given &= ~np.isin(event, [0, 2])
    amount = _numbers(sheet, columns, "AMT") if "AMT" in columns or len(sizes) != 1 else np.nan_to_num(rows[:, 1])
    duration = np.divide(np.abs(amount), rate, out=_numbers(sheet, columns, "DUR"), where=rate > 0)
    faults = {
        "SS, a dose at steady state, is not followed. Give the earlier doses with ADDL and II.": _numbers(
            sheet, columns, "SS"
        )
        != 0,
        "a rate or duration that is to be estimated is not followed. Give RATE or DUR as a positive number.": (rate < 0)
        | (duration < 0),
        "RATE needs the amount in a column AMT.": (rate > 0) & (amount == 0),
        "ADDL must be a whole number from zero.": (more < 0) | (more % 1 != 0),
        "ADDL needs the time between the doses, in a column II.": (more > 0) & ~(interval > 0),
        f"there are over {_MOST_DOSES:,} doses.": np.cumsum(more) > _MOST_DOSES,
        "the dose has no time.": np.isnan(rows[:, 0]),
    }
    for reason, wrong in faults.items():
        for row in np.flatnonzero(wrong & given).tolist():
            raise InputError(f"{sheet.table.place(row)}: {reason}")
    if (np.isin(event, _RESETS) & (rows[:, 0] > np.nanmin(rows[:, 0]))).any():
        warn(f"{sheet.source}: EVID 3 and 4 are taken as doses, and reset nothing. Make each occasion an experiment.")
    if "CMT" in columns and len(set(sheet.labels(columns["CMT"])[given])) > 1:
        warn(
            f"{sheet.source}: the column '{columns['CMT']}' is not used, though it differs between the doses. "
            f"Use it under `doses`, as in {{gut: AMT * step(1.5 - {columns['CMT']})}}."
        )
    counts = np.where(given, 1 + more, 0).astype(int)
    source = np.repeat(np.arange(len(rows)), counts)
    doses = np.column_stack([np.nan_to_num(rows), duration])[source]
    doses[:, 0] += (np.arange(len(source)) - (np.cumsum(counts) - counts)[source]) * interval[source]
    return doses, source

"""Pharmacokinetic records: the columns by which NONMEM and its successors tell doses from measurements.

AMT is a dose's amount, and RATE or DUR makes it an infusion. ADDL is the number of additional doses, at intervals of
II. EVID is the kind of event, and MDV marks a row that has no measurement.
"""

from collections.abc import Sequence

import numpy as np

from gpopinf.ode.reading.sheet import Sheet
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

SUPPORTED_COLUMNS = ("AMT", "RATE", "DUR", "ADDL", "II", "EVID", "MDV")
_IGNORED_COLUMNS = ("CMT", "DVID", "CENS", "LIMIT", "TINF")
_NON_DOSE_EVENTS = (0, 2)
_RESET_EVENTS = (3, 4)
_MOST_DOSES = 100_000


def record_columns(sheet: Sheet, taken: Sequence[str] = ()) -> dict[str, str]:
    """{standard name: the sheet's column}, without the columns that the equations have `taken` for something else."""
    standard_names = (*SUPPORTED_COLUMNS, *_IGNORED_COLUMNS, "SS")
    return {name.upper(): name for name in sheet.columns if name.upper() in standard_names and name not in taken}


def _numbers(sheet: Sheet, columns: dict[str, str], name: str) -> Array:
    """The standard column `name`, in which an empty cell, a lone full stop and an absent column are zero."""
    if name not in columns:
        return np.zeros(len(sheet.table.rows))
    return np.nan_to_num(numbers_or_dots(sheet, columns[name]))


def numbers_or_dots(sheet: Sheet, column: str) -> Array:
    """A column's numbers, with NaN for a lone full stop, which such records have in place of an empty cell."""
    is_dot = sheet.columns[column] == "."
    return _blanked(sheet, {column: is_dot}).table.numbers(column)


def _blanked(sheet: Sheet, masks: dict[str, Array]) -> Sheet:
    """The sheet with the masked cells of each named column emptied. If there are none, it is the same object."""
    changed = {name: list(np.where(mask, "", sheet.columns[name])) for name, mask in masks.items() if mask.any()}
    if not changed:
        return sheet
    return Sheet(sheet.table.with_columns(sheet.table.columns | changed))


def only_measurements(sheet: Sheet, measured: Sequence[str], taken: Sequence[str]) -> Sheet:
    """The sheet without the placeholders that stand in the `measured` columns where EVID or MDV is not zero."""
    columns = record_columns(sheet, taken)
    is_placeholder = (_numbers(sheet, columns, "EVID") != 0) | (_numbers(sheet, columns, "MDV") != 0)

    if "AMT" in columns and "EVID" not in columns and "MDV" not in columns:
        is_dose = _numbers(sheet, columns, "AMT") != 0
        if any((np.isin(sheet.columns[name], ["0", "0.0"]) & is_dose).any() for name in measured):
            warn(f"{sheet.source}: zeros in the rows of doses are taken as measurements. Mark them with MDV = 1.")

    has_measurement = np.any([sheet.filled(name) for name in measured], axis=0) & ~is_placeholder
    ignored = [columns[name] for name in _IGNORED_COLUMNS if name in columns]
    for column in ignored:
        if len(set(sheet.labels(column)[has_measurement])) > 1:
            warn(f"{sheet.source}: the column '{column}' is not used, though it differs between the measurements.")
    return _blanked(sheet, dict.fromkeys(measured, is_placeholder))


def dose_rows(sheet: Sheet, rows: Array, size_columns: Sequence[str]) -> tuple[Array, Array]:
    """Expand the sheet's `rows`, each a time and the values of `size_columns`, into single doses.

    Returns a row for each dose, with its duration appended, and the index of the sheet's row that it came from.
    """
    columns = record_columns(sheet, [name for name in size_columns if name.upper() != "AMT"])
    event = _numbers(sheet, columns, "EVID")
    rate = _numbers(sheet, columns, "RATE")
    repeats = _numbers(sheet, columns, "ADDL")
    interval = _numbers(sheet, columns, "II")
    times = rows[:, 0]

    # A row without a size is no dose, so that the table of measurements can hold the doses too.
    is_dose = np.ones(len(rows), dtype=bool)
    if size_columns:
        is_dose &= np.nan_to_num(rows[:, 1:]).any(axis=1)
    if "EVID" in columns:
        is_dose &= ~np.isin(event, _NON_DOSE_EVENTS)

    if "AMT" not in columns and len(size_columns) == 1:
        amount = np.nan_to_num(rows[:, 1])
    else:
        amount = _numbers(sheet, columns, "AMT")
    duration = np.divide(np.abs(amount), rate, out=_numbers(sheet, columns, "DUR"), where=rate > 0)

    is_steady_state = _numbers(sheet, columns, "SS") != 0
    is_estimated = (rate < 0) | (duration < 0)
    faults = {
        "SS, a dose at steady state, is not followed. Give the earlier doses with ADDL and II.": is_steady_state,
        "a rate or duration that is to be estimated is not followed. Give RATE or DUR as a positive number.": (
            is_estimated
        ),
        "RATE needs the amount in a column AMT.": (rate > 0) & (amount == 0),
        "ADDL must be a whole number from zero.": (repeats < 0) | (repeats % 1 != 0),
        "ADDL needs the time between the doses, in a column II.": (repeats > 0) & ~(interval > 0),
        f"there are over {_MOST_DOSES:,} doses.": np.cumsum(repeats) > _MOST_DOSES,
        "the dose has no time.": np.isnan(times),
    }
    for reason, is_faulty in faults.items():
        if faulty_rows := np.flatnonzero(is_faulty & is_dose).tolist():
            raise InputError(f"{sheet.table.place(faulty_rows[0])}: {reason}")
    _warn_of_ignored(sheet, columns, event, times, is_dose)

    counts = np.where(is_dose, 1 + repeats, 0).astype(int)
    source_rows = np.repeat(np.arange(len(rows)), counts)
    first_doses = np.cumsum(counts) - counts
    repeat_numbers = np.arange(len(source_rows)) - first_doses[source_rows]
    doses = np.column_stack([np.nan_to_num(rows), duration])[source_rows]
    doses[:, 0] += repeat_numbers * interval[source_rows]
    return doses, source_rows


def _warn_of_ignored(sheet: Sheet, columns: dict[str, str], event: Array, times: Array, is_dose: Array) -> None:
    """Warn of resets after the first time, and of doses into several compartments: neither is followed."""
    if (np.isin(event, _RESET_EVENTS) & (times > np.nanmin(times))).any():
        warn(f"{sheet.source}: EVID 3 and 4 are taken as doses, and reset nothing. Make each occasion an experiment.")
    if "CMT" in columns and len(set(sheet.labels(columns["CMT"])[is_dose])) > 1:
        warn(
            f"{sheet.source}: the column '{columns['CMT']}' is not used, though it differs between the doses. "
            f"Use it under `doses`, as in {{gut: AMT * step(1.5 - {columns['CMT']})}}."
        )

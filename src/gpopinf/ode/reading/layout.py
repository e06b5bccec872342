"""What the columns of a table of experiments are, and whether one that is not used ought to be."""

import difflib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpopinf.ode.equations.schema import Equations
from gpopinf.ode.reading.sheet import Sheet
from gpopinf.reading.parsing.cells import kind_of_cell
from gpopinf.reading.parsing.names import match, netcdf_name
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

# The header of a column that names experiments.
IDENTIFIER = re.compile(
    r"(?i)(\w+[ _.])?id|(u?subj(ect)?|patient|individual|animal|mouse|rat|participant"
    r"|experiment|exp|run|batch|trial|group)"
    r"[ _.]?(id|no|nr|number)?"
)
# The label of a row that summarises the others.
SUMMARY = re.compile(r"(?i)((grand|sub)[ -]?)?totals?:?|sum|mean|average|median|overall")
# The header of a column of errors. Group 1 or 3 is the name of the column whose errors they are.
_ERROR_HEADER = re.compile(
    r"(?i)(.*?)[ _.]*(sd|std|stdev|se|sem|sigma|err|error|uncertainty)|(?:sd|std|se|sigma|err)[ _.]+(.*)"
)
# The header of the values in a table in long format.
_VALUE_HEADER = re.compile(r"(?i)values?|measure(ment|d)?|result|dv|y|obs(erv(ed|ation))?|conc(entration)?|count")
_LEAST_SIMILARITY = 0.75  # difflib's ratio: one letter more or fewer in a name of three or more


def matching_columns(sheet: Sheet, names: Sequence[str]) -> dict[str, str]:
    """{column: name} for those of `names` that the sheet has. An exact match takes precedence."""
    exact = {name: name for name in names if name in sheet.columns}
    loose = {match(name, list(sheet.columns)): name for name in names if name not in exact}
    return {column: name for column, name in loose.items() if column} | exact


def pivot_long(sheet: Sheet, spec: Equations, taken: Sequence[str]) -> Sheet | None:
    """Pivot a table in long format, whose rows each name what they measure, to a column for each of those names.

    Returns None if the table is not in long format. The columns in `taken` are known to be something else.
    """
    observed_names = spec.columns
    free_columns = [column for column in sheet.columns if column not in taken]
    key_columns = []
    for column in free_columns:
        distinct_cells = list(set(sheet.columns[column]))
        if any(match(name, distinct_cells) for name in observed_names):
            key_columns.append(column)
    if matching_columns(sheet, observed_names) or not key_columns:
        return None

    key_column = key_columns[0]
    value_column = _value_column(sheet, free_columns, key_column)
    keys = sheet.checked_labels(key_column)
    values = sheet.columns[value_column]
    kept = {name: cells for name, cells in sheet.table.columns.items() if name not in (key_column, value_column)}
    pivoted = {}
    for name in pd.unique(keys):
        if name and name not in kept:
            pivoted[str(name)] = list(np.where(keys == name, values, ""))
    return Sheet(sheet.table.with_columns(kept | pivoted))


def _value_column(sheet: Sheet, free_columns: list[str], key_column: str) -> str:
    """The column of a long table that holds the values: the only numeric one, or the only one with such a name."""
    others = [name for name in free_columns if name != key_column and not IDENTIFIER.fullmatch(name)]
    numeric = [name for name in others if any(kind_of_cell(cell) == "number" for cell in sheet.columns[name])]
    candidates = [name for name in numeric if _VALUE_HEADER.fullmatch(name)] or numeric
    if len(candidates) != 1:
        raise InputError(
            f"{sheet.source}: '{key_column}' names what each row measures, but the values could be in "
            f"{', '.join(candidates) or 'no column'}. Name their column 'value'."
        )
    return candidates[0]


def find_group_column(sheet: Sheet, times: Array, measured: Sequence[str], others: Sequence[str]) -> str | None:
    """The column among `others` that evidently names experiments, or None. It warns of any sign of several."""
    filled = np.array([sheet.filled(name) for name in measured])
    has_measurement = filled.any(axis=0)
    first_series = filled.argmax(axis=0)
    rows = pd.DataFrame({"time": times, "series": first_series})[has_measurement]

    candidates = []
    for name in others:
        labels = sheet.labels(name)[has_measurement]
        if _separates_experiments(name, labels, rows, len(measured)):
            candidates.append(name)
    identifiers = [name for name in candidates if IDENTIFIER.fullmatch(name)]

    remedy = "`group: false` in the equations if they are replicates of one."
    if len(identifiers) == 1:
        column = identifiers[0]
        count = len(set(sheet.labels(column)))
        warn(
            f"{sheet.source} is split by '{column}' into {count} experiments. "
            f"Confirm it with --group {column}, or put {remedy}"
        )
        return column
    if candidates:
        warn(
            f"{sheet.source} is fitted as one series, though {', '.join(map(repr, candidates))} seems to tell "
            f"experiments apart. Split them with --group {(identifiers or candidates)[0]}, or put {remedy}"
        )
    elif _times_restart(rows):
        warn(
            f"{sheet.source} is fitted as one series, though its times start again. If it holds several experiments, "
            f"add a column that names them and give it as --group; or put {remedy}"
        )
    return None


def _separates_experiments(name: str, labels: Array, rows: pd.DataFrame, series_count: int) -> bool:
    """Whether the column `name`, with these `labels`, seems to divide the `rows` into runs that overlap in time."""
    spans = rows.groupby(labels)["time"].agg(["min", "max", "nunique"]).sort_values("min")
    overlap = (spans["max"].to_numpy()[:-1] > spans["min"].to_numpy()[1:]).any()
    if not overlap or spans["nunique"].median() < 2 or _ERROR_HEADER.fullmatch(name):
        return False

    label_changes = np.sum(labels[1:] != labels[:-1])
    comes_in_blocks = label_changes < len(spans) * series_count
    duplicates_left = rows.assign(label=labels).duplicated().sum()
    explains_duplicates = duplicates_left < rows.duplicated().sum() / 2
    return bool(IDENTIFIER.fullmatch(name) or comes_in_blocks or explains_duplicates)


def _times_restart(rows: pd.DataFrame) -> bool:
    """Whether a series is a few increasing runs that overlap, as opposed to shuffled or decreasing rows."""
    for _, times in rows.groupby("series")["time"]:
        values = times.to_numpy()
        decreases = np.flatnonzero(values[1:] < values[:-1])
        has_few_decreases = 0 < len(decreases) <= len(times) / 4
        if has_few_decreases and (values[decreases + 1] <= times.quantile(0.25)).all():
            return bool(times.duplicated().any() or len(decreases) > 1)
    return False


def warn_of_unused(sheet: Sheet, spec: Equations, measured: Sequence[str], unused: Sequence[str]) -> None:
    """Warn of an `unused` column that looks like a measured one's errors, or is named nearly like a missing one."""
    missing = {name.casefold(): name for name in spec.columns if name not in measured}
    for name in unused:
        if sheet.table.kinds[name] != "number":
            continue
        errors_of = match(_error_subject(name, measured), measured)
        similar = difflib.get_close_matches(name.casefold(), missing, 1, _LEAST_SIMILARITY)
        if not similar:
            similar = [word for word in re.split(r"[\W_]+", name.casefold()) if word in missing]

        if errors_of and spec.noise_of(errors_of) == "auto":
            warn(
                f"{sheet.source}: the column '{name}' is not used. If it holds the standard deviations of {errors_of}, "
                f"add `noise: {{{errors_of}: {{sd: {name}}}}}`."
            )
        elif similar and not errors_of and netcdf_name(name) not in measured:
            warn(
                f"{sheet.source}: the column '{name}' is not used. Did you mean '{missing[similar[0]]}'? "
                "Rename it, or say what it measures under `observe`."
            )


def _error_subject(header: str, measured: Sequence[str]) -> str:
    """The name whose errors a header announces, or "". A bare "sd" refers to the only measured column."""
    parts = _ERROR_HEADER.fullmatch(header)
    if not parts:
        return ""
    only_column = measured[0] if len(measured) == 1 else ""
    return parts[1] or parts[3] or only_column

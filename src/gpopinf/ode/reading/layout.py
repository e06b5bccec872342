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

IDENTIFIER = re.compile(
    r"(?i)(\w+[ _.])?id|(u?subj(ect)?|patient|individual|animal|mouse|rat|participant"
    r"|experiment|exp|run|batch|trial|group)"
    r"[ _.]?(id|no|nr|number)?"
)
SUMMARY = re.compile(r"(?i)((grand|sub)[ -]?)?totals?:?|sum|mean|average|median|overall")
_ERROR = re.compile(
    r"(?i)(.*?)[ _.]*(sd|std|stdev|se|sem|sigma|err|error|uncertainty)|(?:sd|std|se|sigma|err)[ _.]+(.*)"
)
_VALUE = re.compile(r"(?i)values?|measure(ment|d)?|result|dv|y|obs(erv(ed|ation))?|conc(entration)?|count")
_NEARLY = 0.75  # difflib's ratio: one letter more or fewer in a name of three or more


def found_in(sheet: Sheet, names: Sequence[str]) -> dict[str, str]:
    """{column: name} for those of `names` that the sheet has. An exact match comes first."""
    exact = {name: name for name in names if name in sheet.columns}
    loose = {match(name, list(sheet.columns)): name for name in names if name not in exact}
    return {column: name for column, name in loose.items() if column} | exact


def spread(sheet: Sheet, spec: Equations, taken: Sequence[str]) -> Sheet | None:
    """A long table, whose rows each name what they measure, with a column for each of those; or else None."""
    wanted = spec.columns
    free = [name for name in sheet.columns if name not in taken]
    keys = [name for name in free if any(match(each, list(set(sheet.columns[name]))) for each in wanted)]
    if found_in(sheet, wanted) or not keys:
        return None
    values = [name for name in free if name != keys[0] and not IDENTIFIER.fullmatch(name)]
    values = [name for name in values if any(kind_of_cell(cell) == "number" for cell in sheet.columns[name])]
    values = [name for name in values if _VALUE.fullmatch(name)] or values
    if len(values) != 1:
        raise InputError(
            f"{sheet.source}: '{keys[0]}' names what each row measures, but the values could be in "
            f"{', '.join(values) or 'no column'}. Name their column 'value'."
        )
    key, cells = sheet.checked_labels(keys[0]), sheet.columns[values[0]]
    rest = {name: column for name, column in sheet.table.columns.items() if name not in (keys[0], values[0])}
    wide = {str(name): list(np.where(key == name, cells, "")) for name in pd.unique(key) if name and name not in rest}
    return Sheet(sheet.table.with_columns(rest | wide))


def stacked_by(sheet: Sheet, times: Array, measured: Sequence[str], others: Sequence[str]) -> str | None:
    """The column that evidently names experiments. Any other sign that the rows are several gets a warning."""
    filled = np.array([sheet.filled(name) for name in measured])
    seen, series = filled.any(axis=0), filled.argmax(axis=0)
    rows = pd.DataFrame({"time": times, "series": series})[seen]
    candidates = []
    for name in others:
        spans = rows.groupby(sheet.labels(name)[seen])["time"].agg(["min", "max", "nunique"]).sort_values("min")
        overlap = (spans["max"].to_numpy()[:-1] > spans["min"].to_numpy()[1:]).any()
        if not overlap or spans["nunique"].median() < 2 or _ERROR.fullmatch(name):
            continue
        labels = sheet.labels(name)[seen]
        in_blocks = np.sum(labels[1:] != labels[:-1]) < len(spans) * len(measured)
        separates = rows.assign(label=labels).duplicated().sum() < rows.duplicated().sum() / 2
        if IDENTIFIER.fullmatch(name) or in_blocks or separates:
            candidates.append(name)
    keep = "`group: false` in the equations if they are replicates of one."
    if len(named := [name for name in candidates if IDENTIFIER.fullmatch(name)]) == 1:
        count = len(set(sheet.labels(named[0])))
        warn(
            f"{sheet.source} is split by '{named[0]}' into {count} experiments. "
            f"Confirm it with --group {named[0]}, or put {keep}"
        )
        return named[0]
    if candidates:
        warn(
            f"{sheet.source} is fitted as one series, though {', '.join(map(repr, candidates))} seems to tell "
            f"experiments apart. Split them with --group {(named or candidates)[0]}, or put {keep}"
        )
    elif _starts_again(rows):
        warn(
            f"{sheet.source} is fitted as one series, though its times start again. If it holds several experiments, "
            f"add a column that names them and give it as --group; or put {keep}"
        )
    return None


def _starts_again(rows: pd.DataFrame) -> bool:
    """Whether a series is a few rising runs that overlap, as opposed to shuffled or falling rows."""
    for _, times in rows.groupby("series")["time"]:
        falls = np.flatnonzero(times.to_numpy()[1:] < times.to_numpy()[:-1])
        if 0 < len(falls) <= len(times) / 4 and (times.to_numpy()[falls + 1] <= times.quantile(0.25)).all():
            return bool(times.duplicated().any() or len(falls) > 1)
    return False


def point_out_unused(sheet: Sheet, spec: Equations, measured: Sequence[str], unused: Sequence[str]) -> None:
    """Warn of a column that is nearly named like a state without one, or that looks like a measured one's errors."""
    absent = {name.casefold(): name for name in spec.columns if name not in measured}
    for name in (name for name in unused if sheet.table.kinds[name] == "number"):
        error = _ERROR.fullmatch(name)
        stem = (error[1] or error[3] or (measured[0] if len(measured) == 1 else "")) if error else ""
        near = difflib.get_close_matches(name.casefold(), absent, 1, _NEARLY)
        near = near or [word for word in re.split(r"[\W_]+", name.casefold()) if word in absent]
        if (owner := match(stem, measured)) and spec.noise_of(owner) == "auto":
            warn(
                f"{sheet.source}: the column '{name}' is not used. If it holds the standard deviations of {owner}, "
                f"add `noise: {{{owner}: {{sd: {name}}}}}`."
            )
        elif near and not owner and netcdf_name(name) not in measured:
            warn(
                f"{sheet.source}: the column '{name}' is not used. Did you mean '{absent[near[0]]}'? "
                "Rename it, or say what it measures under `observe`."
            )

"""The start time and the time step that an instrument states above a table whose rows have no times."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from gpopinf.reading.parsing.names import time_unit

# The groups are the key, a unit in brackets, the number, and a unit after it.
_KEY_AND_VALUE = re.compile(
    r"\W{0,9}([A-Za-z][A-Za-z_ 0]{0,30}?)\s?(?:[(\[](\w{1,9})[)\]])?[\s\":=,;]{1,40}"
    r"([-+]?\d{1,20}(?:[.,]\d{1,20})?(?:[eE][-+]?\d{1,3})?) ?([^\W\d][\w/]{0,9})?\"?(?:$|[\t,;]| {2})"
)
_STEP_KEY = re.compile(r"delta[xt]|dt|x?incr(ement)?|sampl(e|ing)(interval|period|time)|time(step|interval|increment)")
_RATE_KEY = re.compile(r"(sampl(e|ing)|scan)(rate|freq(uency)?)|fs")
_START_KEY = re.compile(r"[xt]0|start(time)?|x(origin|zero)")
_MOST_HEADER_ROWS = 30  # how far down a header is sought
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "s/s": 1.0, "sa/s": 1.0, "ksa/s": 1e3, "msa/s": 1e6}


class Sampling(NamedTuple):
    """Equally spaced times: row k is at start + k · step."""

    start: float
    step: float
    unit: str | None
    key: str  # what the file calls the step

    @property
    def may_be_solver_step(self) -> bool:
        """Whether the step may be that of a solver, which may have written only some of its steps."""
        return re.fullmatch("(?i)dt|delta[ _]?t|time[ _]?step", self.key) is not None


def split_off_sampling_columns(rows: list[tuple[int, list[str]]]) -> tuple[list[tuple[int, list[str]]], list[str]]:
    """Remove the columns `Start` and `Increment` of a Rigol oscilloscope, which have one value each.

    Returns the rows without them, and their values as lines for `stated_sampling`.
    """
    for (_, names), (_, values), (_, next_cells) in zip(rows[:_MOST_HEADER_ROWS], rows[1:], rows[2:], strict=False):
        columns = [column for column, name in enumerate(names) if name.strip().lower() in ("start", "increment")]
        if len(columns) != 2 or columns[1] >= len(values):
            continue
        if any(next_cells[column].strip() for column in columns if column < len(next_cells)):
            continue

        kept_columns = [column for column, name in enumerate(names) if name.strip() and column not in columns]
        kept_rows = []
        for number, cells in rows:
            kept_rows.append((number, [cells[column] for column in kept_columns if column < len(cells)]))
        lines = [f"{names[column].strip()}: {values[column].strip()} s" for column in columns]
        return kept_rows, lines
    return rows, []


def stated_sampling(lines: Iterable[str], *, decimal_comma: bool) -> Sampling | None:
    """The sampling that is stated in lines such as `Delta_X  0.002`, `# dt = 5 ms` or `Sample rate (Hz): 500`.

    A step takes precedence over a rate. The start is zero unless one is stated in the step's unit, or without a unit.
    """
    sampling = None
    start_by_unit: dict[str | None, float] = {}
    for line in lines:
        if not decimal_comma:
            line = line.replace(",", ";")
        entry = _KEY_AND_VALUE.match(line.strip())
        if not entry:
            continue
        key, unit_after_key, number, unit_after_number = entry.groups()
        bare_key = re.sub("[_ ]", "", key).lower()
        value = float(number.replace(",", "."))
        unit = unit_after_number or unit_after_key or ""

        if _START_KEY.fullmatch(bare_key):
            start_by_unit[time_unit(unit)] = value
        elif _STEP_KEY.fullmatch(bare_key) and value > 0 and (time_unit(unit) or not unit):
            sampling = Sampling(start=0.0, step=value, unit=unit or None, key=key)
        elif sampling is None and _RATE_KEY.fullmatch(bare_key) and value > 0 and unit.lower() in _HERTZ:
            sampling = Sampling(start=0.0, step=1 / (value * _HERTZ[unit.lower()]), unit="s", key=key)

    if sampling is None:
        return None
    start_without_unit = start_by_unit.get(None, 0.0)
    return sampling._replace(start=start_by_unit.get(time_unit(sampling.unit or ""), start_without_unit))

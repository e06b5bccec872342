"""The start and the step that an instrument states above a table whose rows have no times."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from gpopinf.reading.parsing.names import time_unit

_FACT = re.compile(
    r"\W{0,9}([A-Za-z][A-Za-z_ 0]{0,30}?)\s?(?:[(\[](\w{1,9})[)\]])?[\s\":=,;]{1,40}"
    r"([-+]?\d{1,20}(?:[.,]\d{1,20})?(?:[eE][-+]?\d{1,3})?) ?([^\W\d][\w/]{0,9})?\"?(?:$|[\t,;]| {2})"
)
_STEP = re.compile(r"delta[xt]|dt|x?incr(ement)?|sampl(e|ing)(interval|period|time)|time(step|interval|increment)")
_RATE = re.compile(r"(sampl(e|ing)|scan)(rate|freq(uency)?)|fs")
_START = re.compile(r"[xt]0|start(time)?|x(origin|zero)")
_TOP = 30  # rows, among which a header is
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "s/s": 1.0, "sa/s": 1.0, "ksa/s": 1e3, "msa/s": 1e6}


class Sampling(NamedTuple):
    """Row k is at start + k · step."""

    start: float
    step: float
    unit: str | None
    key: str  # what the file calls the step

    @property
    def may_be_a_solvers(self) -> bool:
        """Whether the step may be that of a computation, of which only some steps were written."""
        return re.fullmatch("(?i)dt|delta[ _]?t|time[ _]?step", self.key) is not None


def without_facts(rows: list[tuple[int, list[str]]]) -> tuple[list[tuple[int, list[str]]], list[str]]:
    """The rows without Rigol's columns `Start` and `Increment`, which have one value each; and those as lines."""
    for (_, names), (_, values), (_, later) in zip(rows[:_TOP], rows[1:], rows[2:], strict=False):
        places = [k for k, name in enumerate(names) if name.strip().lower() in ("start", "increment")]
        if len(places) == 2 and places[1] < len(values) and not any("".join(later[k : k + 1]).strip() for k in places):
            used = [k for k, name in enumerate(names) if name.strip() and k not in places]
            kept = [(number, [cells[k] for k in used if k < len(cells)]) for number, cells in rows]
            return kept, [f"{names[k].strip()}: {values[k].strip()} s" for k in places]
    return rows, []


def stated_sampling(lines: Iterable[str], *, decimal_comma: bool) -> Sampling | None:
    """From lines such as `Delta_X  0.002`, `# dt = 5 ms` or `Sample rate (Hz): 500`."""
    starts, found = dict[str | None, float](), None
    for line in lines:
        if not (fact := _FACT.match(line.strip() if decimal_comma else line.strip().replace(",", ";"))):
            continue
        key, value = re.sub("[_ ]", "", fact[1]).lower(), float(fact[3].replace(",", "."))
        unit = fact[4] or fact[2] or ""
        if _START.fullmatch(key):
            starts[time_unit(unit)] = value
        elif _STEP.fullmatch(key) and value > 0 and (time_unit(unit) or not unit):
            found = Sampling(0.0, value, unit or None, fact[1])
        elif _RATE.fullmatch(key) and value > 0 and unit.lower() in _HERTZ:
            found = found or Sampling(0.0, 1 / (value * _HERTZ[unit.lower()]), "s", fact[1])
    return found and found._replace(start=starts.get(time_unit(found.unit or ""), starts.get(None, 0.0)))

"""Which column, vector or dimension is time. Every reader asks here.

The evidence, from the strongest: the user's word, the file's metadata, the type of the values, their shape, and
the name. A name that could be a temperature's, or that only hints at time, never counts without the shape.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gpopinf.reading.parsing.names import hints_at_time, labels_rows, leaf, match, split_unit, time_rank, time_unit
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion, warn
from gpopinf.settings import ReadSettings

_TEMPERATURE = re.compile(r"(°|º|deg(rees?)?[ _]?)?(k|c|f|kelvin|celsius|fahrenheit)", re.IGNORECASE)
_DAY_OF_YEAR = re.compile(r"doy|[jy]day|julian[ _]?day|day[ _]?of[ _]?year", re.IGNORECASE)
GUESSES = _AS_FIRST, _AS_RISING = "the first column, which rises", "by its name, and as it rises"  # the weak reasons
_EVEN = 0.02  # the spread of steps, as a share of their mean, that printing with few digits leaves
_OUT_OF_ORDER, _DISTINCT = 0.1, 0.6  # shares of the steps that go each way, and of the values that differ


@dataclass(frozen=True, eq=False)
class Candidate:
    """Something that might be time."""

    name: str
    values: Array | None  # (m,); None for a dimension without a coordinate, or for dates that are not parsed yet
    attrs: Mapping[str, Any] = field(default_factory=dict)  # CF's units, axis and standard_name
    dated: bool = False  # dates, durations or clock times
    is_axis: bool = False  # a dimension's own coordinate, or a DataFrame's index

    @cached_property
    def units(self) -> str:
        """From the metadata, or else from the name."""
        return str(self.attrs.get("units") or split_unit(self.name)[1] or "")

    @property
    def marked(self) -> bool:
        """Whether the metadata say that it is time."""
        return str(self.attrs.get("axis")) == "T" or str(self.attrs.get("standard_name")) == "time"

    @cached_property
    def steps(self) -> Array:
        """The differences of plain numbers; empty for anything else."""
        numeric = self.values is not None and self.values.dtype.kind in "fiu"
        return np.diff(np.asarray(self.values, dtype=float)) if numeric else np.zeros(0)

    @property
    def ordered(self) -> bool:
        """Whether it runs one way, as time nearly always does."""
        return bool((self.steps >= 0).all() or (self.steps <= 0).all())

    @property
    def in_no_order(self) -> bool:
        """Whether it often goes up, and often down."""
        return bool(len(self.steps) and min((self.steps > 0).mean(), (self.steps < 0).mean()) >= _OUT_OF_ORDER)

    @property
    def erratic(self) -> bool:
        """Whether it is in no order, and neither repeats as several runs do nor is even steps that were shuffled."""
        if not self.in_no_order:
            return False
        distinct = Candidate("", np.unique(np.asarray(self.values)))
        return len(distinct.steps) > _DISTINCT * len(self.steps) and not distinct.even

    @property
    def rising(self) -> bool:
        """Whether every value is above the one before."""
        return bool(len(self.steps) and (self.steps > 0).all())

    @property
    def even(self) -> bool:
        """Whether it rises in equal steps."""
        return self.rising and bool(np.ptp(self.steps) <= _EVEN * self.steps.mean())

    @property
    def counts_rows(self) -> bool:
        """Whether it is 0, 1, 2... or 1, 2, 3..."""
        return self.rising and bool((self.steps == 1).all()) and self.values is not None and self.values[0] in (0, 1)


class Choice(NamedTuple):
    """What is time, and why."""

    name: str
    reason: str
    doubt: str | None = None  # a warning, for a table that has no better evidence


def choose_time(
    candidates: Sequence[Candidate], settings: ReadSettings, source: str, *, first_may_do: bool = False
) -> Choice | None:
    """None if nothing is time. Raises InputError if several things might be.

    With `first_may_do`, as in a table, a first column that rises is time if nothing else is.
    """
    if settings.time is not None:
        names = [each.name for each in candidates]
        if found := match(settings.time, names):
            return Choice(found, "as asked")
        raise InputError(f"{source} has nothing named '{settings.time}' for --time. {suggestion(settings.time, names)}")
    pool = [each for each in candidates if not _TEMPERATURE.fullmatch(each.units) or _rank(each) == 0]
    named = [
        each for each in pool if _rank(each) < 3 and not _is_doubtful(each) and (each.values is not None or each.dated)
    ]
    dated = [each for each in pool if each.dated or " since " in each.units]
    marked = [each for each in pool if each.marked]
    # A run's own axis outranks a mark on some other vector, such as the date at which each sample was analysed.
    if axes := [each for each in pool if each.is_axis and (each in marked or each in dated or each in named)]:
        best = [each for each in axes if each in marked] or [each for each in axes if each in dated] or axes
        if len(best) > 1 or best[0].ordered or not marked + dated:
            return _best(best, "by its metadata" if best[0] in marked + dated else "by its name", source)
    if marked:
        return _best(marked, "by its metadata", source)
    if dated:  # numbers that are named as time and run like it are as good, and then the names decide
        rivals = [each for each in named if each not in dated and each.ordered]
        choice = _best(dated + rivals, "by its type", source)
        return choice._replace(reason="by its name") if any(each.name == choice.name for each in rivals) else choice
    hinted = [each for each in pool if each.even and hints_at_time(leaf(each.name)) and each not in named]
    if named and len(hinted) == 1 and all(each.in_no_order for each in named):  # such as a solver's wall clock
        return Choice(hinted[0].name, f"by its name and its steps; '{named[0].name}' is in no order")
    if named:
        return _checked_by_shape(_best(named, "by its name", source), pool, source)
    bare = [each for each in pool if each.values is None and _rank(each) < 3]
    shaped = None if settings.dt is not None else _by_shape(pool, source, first_may_do)
    return shaped or (_best(bare, "by its name", source) if bare else None)


def _rank(candidate: Candidate) -> int:
    rank = time_rank(leaf(candidate.name))
    return 3 if rank is None else rank


def _is_doubtful(candidate: Candidate) -> bool:
    """T, Ts and the like are more often temperatures."""
    capital = _rank(candidate) == 1 and leaf(candidate.name).strip()[0] == "T"
    return capital and not (candidate.is_axis or candidate.dated or time_unit(candidate.units))


def _best(options: Sequence[Candidate], reason: str, source: str) -> Choice:
    top = min(map(_rank, options))
    best = [each for each in options if _rank(each) == top]
    first = best[0].values
    if not all(
        first is not None and each.values is not None and np.array_equal(each.values, first) for each in best[1:]
    ):
        _refuse(best, source)
    return Choice(best[0].name, reason)


def _refuse(options: Sequence[Candidate], source: str) -> NoReturn:
    raise InputError(
        f"{source}: any of {', '.join(each.name for each in options[:10])} could be time. Choose with --time; "
        "or, if they are parts of one date, join them in one column."
    )


def _checked_by_shape(choice: Choice, pool: Sequence[Candidate], source: str) -> Choice:
    """Rows may be shuffled, but not if something else runs like time and the values or the name are in doubt."""
    (chosen,) = (each for each in pool if each.name == choice.name)
    if chosen.ordered:
        return choice
    if days := [each for each in pool if _rank(chosen) == 2 and _DAY_OF_YEAR.fullmatch(each.name) and each.steps.any()]:
        _refuse([*days, chosen], source)
    even = [each for each in pool if each.even and len(each.steps) == len(chosen.steps)]
    if chosen.erratic and (others := [each for each in even if not labels_rows(each.name)]):
        _refuse([*others, chosen], source)
    if _rank(chosen) == 0 or time_unit(chosen.units):
        if (chosen.erratic and even) or any(hints_at_time(leaf(each.name)) for each in even):
            warn(f"{source}: '{chosen.name}' is taken as time, although it is out of order. Confirm it with --time.")
        return choice
    rivals = [each for each in pool if each.values is None and _rank(each) == 0]
    rivals += [
        each for each in pool if each.rising and len(each.steps) == len(chosen.steps) and (each.even or _hints(each))
    ]
    if any(_hints(each) or not each.counts_rows for each in rivals):
        _refuse([chosen, *rivals], source)
    if rivals or len(np.unique(np.asarray(chosen.values))) > len(chosen.steps):
        warn(f"{source}: '{chosen.name}' is taken as time, although it is out of order. Confirm it with --time.")
    return choice


def _hints(candidate: Candidate) -> bool:
    return hints_at_time(leaf(candidate.name)) or time_unit(candidate.units) is not None


def _runs_like_time(candidate: Candidate) -> bool:
    """It never falls; or it is shuffled, and lies on even steps."""
    if (candidate.steps >= 0).all():
        return bool(candidate.steps.any() or not len(candidate.steps))
    distinct = Candidate("", np.unique(np.asarray(candidate.values)))
    return hints_at_time(leaf(candidate.name)) and len(distinct.steps) > 2 and distinct.even


def _by_shape(pool: Sequence[Candidate], source: str, first_may_do: bool) -> Choice | None:
    numeric = [each for each in pool if each.values is not None]
    hinted = [each for each in numeric if _hints(each) and (each.is_axis or _runs_like_time(each))]
    hinted = [each for each in hinted if hints_at_time(leaf(each.name))] or hinted
    if len(hinted) > 1:
        _refuse(hinted, source)
    first = numeric[0] if first_may_do and numeric and (numeric[0].rising or not len(numeric[0].steps)) else None
    if hinted:
        if first and first is not hinted[0] and first.even and not first.counts_rows and not hinted[0].even:
            _refuse([first, *hinted], source)
        return Choice(hinted[0].name, "by its name and its steps")
    doubtful = [each for each in numeric if _is_doubtful(each) and (each.steps >= 0).all() and each.steps.any()]
    if doubtful and not doubtful[0].even and (even := [each for each in numeric if each.even]):
        _refuse([*even, *doubtful], source)
    if doubtful:
        warn(f"{source}: '{doubtful[0].name}' is taken as time, and not as a temperature. Confirm it with --time.")
        return Choice(doubtful[0].name, _AS_RISING)
    counts = first and first.even and not (first.steps % 1).any() and any(each.even for each in numeric[1:])
    if first is None:
        return None
    doubt = f"{source}: the first column, '{first.name}', is taken as time. Confirm it with --time."
    return Choice(first.name, _AS_FIRST, doubt if counts or not first.name.startswith("column_") else None)

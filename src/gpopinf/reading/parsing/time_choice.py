"""Choosing the column, vector or dimension that is time. Every reader uses this module for that.

The evidence, from the strongest, is --time, the file's metadata, the type of the values, the steps between them, and
the name. A name that could be a temperature's, or that only hints at time, counts only if the steps support it.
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

_TEMPERATURE_UNIT = re.compile(r"(°|º|deg(rees?)?[ _]?)?(k|c|f|kelvin|celsius|fahrenheit)", re.IGNORECASE)
_DAY_OF_YEAR = re.compile(r"doy|[jy]day|julian[ _]?day|day[ _]?of[ _]?year", re.IGNORECASE)

_AS_FIRST_COLUMN = "the first column, which rises"
_AS_RISING = "by its name, and as it rises"
GUESSES = (_AS_FIRST_COLUMN, _AS_RISING)  # the reasons for a choice that are weak evidence

_STEP_TOLERANCE = 0.02  # the range of equal steps, relative to their mean, once they are printed with few digits
_UNORDERED_SHARE = 0.1  # values are in no order if at least this share of their steps goes each way
_DISTINCT_SHARE = 0.6  # values do not repeat if more than this share of them is distinct
_NO_RANK = 3  # follows the ranks of `time_rank`, for a name that is not one for time


@dataclass(frozen=True, eq=False)
class Candidate:
    """A column, vector or dimension that might be time."""

    name: str
    values: Array | None  # (m,); None for a dimension without a coordinate, or for dates that are not parsed yet
    attrs: Mapping[str, Any] = field(default_factory=dict)  # CF's units, axis and standard_name
    dated: bool = False  # whether it holds dates, durations or clock times
    is_axis: bool = False  # whether it is a dimension's own coordinate, or a DataFrame's index

    @cached_property
    def units(self) -> str:
        """The units in the metadata, or else those in the name, or else an empty string."""
        return str(self.attrs.get("units") or split_unit(self.name)[1] or "")

    @property
    def marked_as_time(self) -> bool:
        """Whether the metadata say that it is time."""
        return str(self.attrs.get("axis")) == "T" or str(self.attrs.get("standard_name")) == "time"

    @cached_property
    def steps(self) -> Array:
        """The differences of successive values, (m - 1,). It is empty unless the values are real numbers."""
        if self.values is None or self.values.dtype.kind not in "fiu":
            return np.zeros(0)
        return np.diff(np.asarray(self.values, dtype=float))

    @property
    def monotonic(self) -> bool:
        """Whether it never falls or never rises, as is nearly always true of time."""
        return bool((self.steps >= 0).all() or (self.steps <= 0).all())

    @property
    def in_no_order(self) -> bool:
        """Whether it often rises, and often falls."""
        if not len(self.steps):
            return False
        rising_share = (self.steps > 0).mean()
        falling_share = (self.steps < 0).mean()
        return bool(min(rising_share, falling_share) >= _UNORDERED_SHARE)

    @property
    def erratic(self) -> bool:
        """Whether it is in no order, and is neither the repeated times of several runs nor a shuffled uniform grid."""
        if not self.in_no_order:
            return False
        distinct = _sorted_distinct(self)
        return len(distinct.steps) > _DISTINCT_SHARE * len(self.steps) and not distinct.equally_spaced

    @property
    def rising(self) -> bool:
        """Whether it is strictly increasing."""
        return bool(len(self.steps) and (self.steps > 0).all())

    @property
    def equally_spaced(self) -> bool:
        """Whether it is increasing and equally spaced."""
        return self.rising and bool(np.ptp(self.steps) <= _STEP_TOLERANCE * self.steps.mean())

    @property
    def counts_rows(self) -> bool:
        """Whether it is 0, 1, 2... or 1, 2, 3..."""
        if self.values is None or not self.rising:
            return False
        return bool((self.steps == 1).all()) and self.values[0] in (0, 1)


class Choice(NamedTuple):
    """The name of what is taken as time, and the reason."""

    name: str
    reason: str
    warning: str | None = None  # to be issued if a table has no better evidence


def choose_time(
    candidates: Sequence[Candidate], settings: ReadSettings, source: str, *, allow_first_column: bool = False
) -> Choice | None:
    """Choose the candidate that is time, or return None if none is. Raises InputError if several might be.

    With `allow_first_column`, as in a table, a first column that rises is time if nothing else is.
    """
    if settings.time is not None:
        names = [candidate.name for candidate in candidates]
        if name := match(settings.time, names):
            return Choice(name, "as asked")
        raise InputError(f"{source} has nothing named '{settings.time}' for --time. {suggestion(settings.time, names)}")

    eligible = [candidate for candidate in candidates if not _is_temperature(candidate)]
    named = [candidate for candidate in eligible if _is_named_as_time(candidate)]
    if choice := _choose_by_metadata_or_type(eligible, named, source):
        return choice
    if named:
        return _choose_by_name(eligible, named, source)
    if settings.dt is None and (choice := _choose_by_steps(eligible, source, allow_first_column)):
        return choice

    # The last resort is a dimension that is named as time but has no coordinate.
    dimensions = [candidate for candidate in eligible if candidate.values is None and _rank(candidate) < _NO_RANK]
    return _best_named(dimensions, "by its name", source) if dimensions else None


def _choose_by_metadata_or_type(eligible: list[Candidate], named: list[Candidate], source: str) -> Choice | None:
    """Choose an axis that is evidently time, or else what the metadata mark as time, or else what holds dates."""
    dated = [candidate for candidate in eligible if candidate.dated or " since " in candidate.units]
    marked = [candidate for candidate in eligible if candidate.marked_as_time]
    declared = marked + dated

    # A run's own axis outranks a mark on some other vector, such as the date at which each sample was analysed.
    axes = [candidate for candidate in eligible if candidate.is_axis and (candidate in declared or candidate in named)]
    if axes:
        marked_axes = [axis for axis in axes if axis in marked]
        dated_axes = [axis for axis in axes if axis in dated]
        best_axes = marked_axes or dated_axes or axes
        if len(best_axes) > 1 or best_axes[0].monotonic or not declared:
            reason = "by its metadata" if best_axes[0] in declared else "by its name"
            return _best_named(best_axes, reason, source)

    if marked:
        return _best_named(marked, "by its metadata", source)
    if not dated:
        return None

    # Monotonic numbers that are named as time are as good as dates, and then the names decide.
    rivals = [candidate for candidate in named if candidate not in dated and candidate.monotonic]
    choice = _best_named(dated + rivals, "by its type", source)
    if any(rival.name == choice.name for rival in rivals):
        return choice._replace(reason="by its name")
    return choice


def _choose_by_name(eligible: list[Candidate], named: list[Candidate], source: str) -> Choice:
    """Choose among the candidates that are `named` as time, unless their values speak against it."""
    # A column that is named as time but is in no order may be a solver's wall-clock time for each step.
    hinted = [
        candidate
        for candidate in eligible
        if candidate.equally_spaced and _name_hints(candidate) and candidate not in named
    ]
    if len(hinted) == 1 and all(candidate.in_no_order for candidate in named):
        return Choice(hinted[0].name, f"by its name and its steps; '{named[0].name}' is in no order")

    choice = _best_named(named, "by its name", source)
    (chosen,) = [candidate for candidate in eligible if candidate.name == choice.name]
    if not chosen.monotonic:
        _check_unordered_time(chosen, eligible, source)
    return choice


def _check_unordered_time(chosen: Candidate, eligible: list[Candidate], source: str) -> None:
    """Refuse, or warn of, a `chosen` time that is not monotonic.

    Rows may be shuffled. But that is not assumed if another candidate looks like time, and the values or the name of
    the chosen one are questionable.
    """
    warning = f"{source}: '{chosen.name}' is taken as time, although it is out of order. Confirm it with --time."
    same_length = [candidate for candidate in eligible if len(candidate.steps) == len(chosen.steps)]

    # An hour that starts again on each day of the year is only a part of the date.
    if _rank(chosen) == 2:
        days = [candidate for candidate in eligible if _DAY_OF_YEAR.fullmatch(candidate.name) and candidate.steps.any()]
        if days:
            _raise_ambiguous([*days, chosen], source)

    equally_spaced = [candidate for candidate in same_length if candidate.equally_spaced]
    if chosen.erratic:
        alternatives = [candidate for candidate in equally_spaced if not labels_rows(candidate.name)]
        if alternatives:
            _raise_ambiguous([*alternatives, chosen], source)

    # A name or a unit that can only mean time is trusted.
    if _rank(chosen) == 0 or time_unit(chosen.units):
        if (chosen.erratic and equally_spaced) or any(map(_name_hints, equally_spaced)):
            warn(warning)
        return

    # A weaker name is trusted only if its rivals merely number the rows.
    rivals = [candidate for candidate in eligible if candidate.values is None and _rank(candidate) == 0]
    for candidate in same_length:
        if candidate.rising and (candidate.equally_spaced or _name_or_unit_hints(candidate)):
            rivals.append(candidate)
    if any(_name_or_unit_hints(rival) or not rival.counts_rows for rival in rivals):
        _raise_ambiguous([chosen, *rivals], source)
    all_distinct = len(np.unique(np.asarray(chosen.values))) > len(chosen.steps)
    if rivals or all_distinct:
        warn(warning)


def _choose_by_steps(eligible: list[Candidate], source: str, allow_first_column: bool) -> Choice | None:
    """Choose a candidate whose values progress as time does, where no name is enough evidence by itself."""
    numeric = [candidate for candidate in eligible if candidate.values is not None]
    first = None
    if allow_first_column and numeric and (numeric[0].rising or not len(numeric[0].steps)):
        first = numeric[0]

    if hinted := _only_hinted(numeric, source):
        if (
            first
            and first is not hinted
            and first.equally_spaced
            and not first.counts_rows
            and not hinted.equally_spaced
        ):
            _raise_ambiguous([first, hinted], source)
        return Choice(hinted.name, "by its name and its steps")

    # A name such as T is time if its values rise, unless they are uneven and another candidate's are not.
    ambiguous = []
    for candidate in numeric:
        if _may_be_temperature(candidate) and (candidate.steps >= 0).all() and candidate.steps.any():
            ambiguous.append(candidate)
    if ambiguous:
        equally_spaced = [candidate for candidate in numeric if candidate.equally_spaced]
        if equally_spaced and not ambiguous[0].equally_spaced:
            _raise_ambiguous([*equally_spaced, *ambiguous], source)
        warn(f"{source}: '{ambiguous[0].name}' is taken as time, and not as a temperature. Confirm it with --time.")
        return Choice(ambiguous[0].name, _AS_RISING)

    if first is None:
        return None

    # Time usually comes first in a table without a header, so that needs no warning unless it may be a counter.
    has_integer_steps = first.equally_spaced and not (first.steps % 1).any()
    may_be_counter = has_integer_steps and any(candidate.equally_spaced for candidate in numeric[1:])
    if first.name.startswith("column_") and not may_be_counter:
        return Choice(first.name, _AS_FIRST_COLUMN)
    warning = f"{source}: the first column, '{first.name}', is taken as time. Confirm it with --time."
    return Choice(first.name, _AS_FIRST_COLUMN, warning)


def _only_hinted(numeric: list[Candidate], source: str) -> Candidate | None:
    """The candidate whose name, or else unit, hints at time and whose values agree. Raises InputError for several."""
    hinted = []
    for candidate in numeric:
        if _name_or_unit_hints(candidate) and (candidate.is_axis or _progresses_like_time(candidate)):
            hinted.append(candidate)
    hinted = [candidate for candidate in hinted if _name_hints(candidate)] or hinted
    if len(hinted) > 1:
        _raise_ambiguous(hinted, source)
    return hinted[0] if hinted else None


def _best_named(candidates: Sequence[Candidate], reason: str, source: str) -> Choice:
    """Choose the candidate whose name ranks best. Raises InputError for a tie, unless the values are equal too."""
    best_rank = min(map(_rank, candidates))
    best, *tied = [candidate for candidate in candidates if _rank(candidate) == best_rank]
    for rival in tied:
        if best.values is None or rival.values is None or not np.array_equal(rival.values, best.values):
            _raise_ambiguous([best, *tied], source)
    return Choice(best.name, reason)


def _raise_ambiguous(candidates: Sequence[Candidate], source: str) -> NoReturn:
    names = ", ".join(candidate.name for candidate in candidates[:10])
    raise InputError(
        f"{source}: any of {names} could be time. Choose with --time; "
        "or, if they are parts of one date, join them in one column."
    )


def _rank(candidate: Candidate) -> int:
    rank = time_rank(leaf(candidate.name))
    return _NO_RANK if rank is None else rank


def _is_named_as_time(candidate: Candidate) -> bool:
    """Whether it has values, and a name that is enough evidence by itself."""
    has_values = candidate.values is not None or candidate.dated
    return _rank(candidate) < _NO_RANK and not _may_be_temperature(candidate) and has_values


def _is_temperature(candidate: Candidate) -> bool:
    """Whether it has the unit of a temperature, and no name that can only mean time."""
    return _TEMPERATURE_UNIT.fullmatch(candidate.units) is not None and _rank(candidate) != 0


def _may_be_temperature(candidate: Candidate) -> bool:
    """Whether its only evidence is a name such as T or Ts, which is more often a temperature's."""
    has_capital_t = _rank(candidate) == 1 and leaf(candidate.name).strip()[0] == "T"
    return has_capital_t and not (candidate.is_axis or candidate.dated or time_unit(candidate.units))


def _name_hints(candidate: Candidate) -> bool:
    return hints_at_time(leaf(candidate.name))


def _name_or_unit_hints(candidate: Candidate) -> bool:
    return _name_hints(candidate) or time_unit(candidate.units) is not None


def _progresses_like_time(candidate: Candidate) -> bool:
    """Whether it never falls and is not constant, or else is a shuffled uniform grid whose name hints at time."""
    if (candidate.steps >= 0).all():
        return bool(candidate.steps.any() or not len(candidate.steps))
    distinct = _sorted_distinct(candidate)
    return _name_hints(candidate) and len(distinct.steps) > 2 and distinct.equally_spaced


def _sorted_distinct(candidate: Candidate) -> Candidate:
    return Candidate("", np.unique(np.asarray(candidate.values)))

"""Matching the names that users type with those in their files."""

import re
import unicodedata
from collections.abc import Container, Iterable, Sequence

from gpopinf.runtime.errors import InputError, suggestion
from gpopinf.settings import ReadSettings

BARE_NAME = "q"  # the name given to an array that has none

_LONGEST_NETCDF_NAME = 200  # bytes
_UNIT_SPELLINGS = {
    "femtoseconds": "fs femtosecond",
    "picoseconds": "ps picosecond",
    "nanoseconds": "ns nsec nsecs nanosecond",
    "microseconds": "us µs μs usec usecs microsecond",
    "milliseconds": "ms msec msecs millisec millisecs millisecond",
    "seconds": "s sec secs second",
    "minutes": "min mins minute",
    "hours": "h hr hrs hour",
    "days": "d day",
    "weeks": "wk wks week",
    "months": "month",
    "years": "y yr yrs year",
}
_UNIT_OF_SPELLING = {
    spelling: unit for unit, spellings in _UNIT_SPELLINGS.items() for spelling in [unit, *spellings.split()]
}
_UNIT_OPENER = re.compile(r"[(\[/]")
_BRACKETED_UNIT = re.compile(r"(.*?)\s*[(\[/]\s*(.*?)[)\]]?")  # as in `time (s)` and `t/s`
_LAST_WORD = re.compile(r"(.*?)(?: in |[ _.,-]+)(\w+)")  # as in `time in s` and `t_s`

# The names for time, by `time_rank`. Two names of one rank, such as year and month, are ambiguous.
_TIME_NAMES = [
    {"time", "times", "date", "dates", "datetime", "timestamp", "date_time"},
    {"t", "tspan", "tt", "ts", "tout", "tvec", "t_eval"},
    {unit + plural for unit in ("year", "month", "week", "day", "hour", "minute", "second") for plural in ("", "s")},
]
_TIME_WORD = re.compile(
    r"(?<![a-z])x?(times?|timestamps?|date(time)?|elapsed|epoch|zeit|datum|temps|tiempo|tempo|tijd)(?![a-z])"
)
_COUNTER = re.compile(r"(time)?[ _]?steps?|frames?|([a-z]+[ _])?iter(ation)?s?|index|samples?|cycles?", re.IGNORECASE)
_ROW_LABEL = re.compile(r"#|record|scan|index|idx|id|row(names?)?|no|nr|seq(uence)?|unnamed: 0", re.IGNORECASE)
_OTHER_TIME = re.compile(r"(?i)wall|cpu|exec|comput|incr|start|end(?![a-z])|final|max|min(?![a-z])")
# The groups are the variable, the time, the time's unit, and whatever follows.
_AT_TIME = re.compile(
    r"(.{0,200}?)(?:[\s_]?@[\s_]?\d+:)?[\s@(\[_,]{0,9}(?<![A-Za-z])(?:t|[Tt]ime)\s*=\s*"
    r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?:[\s_]*([a-zµ]+)(?![a-z=]))?\s*[)\]]?(.*)"
)
_POSITION = re.compile(
    r"((p|node|cell|mesh|pos|position|coords?|coordinates?|grid)[ _.:-]?)?"
    r"[xyz]([ _.-]?(c|pos|position|coord|coordinate))?"
    r"|r|radius|lat(itude)?|lon(g|gitude)?|depth|altitude|position|distance|(points|coord(inate)?s?)[:_]?[012]"
    r"|(node|point|cell|vertex)[ _]?(id|number|index)?"
)


class NoSuchColumnsError(InputError):
    """A source lacks columns that were asked for."""


class SomeVariables(ReadSettings):
    """For one of a run's files, which need have only some of the `variables`."""

    @classmethod
    def of(cls, reading: ReadSettings) -> ReadSettings:
        """`reading` as this class, or unchanged if it does not require all of a list of variables."""
        if reading.variables and reading.all_required:
            return cls.parse(reading.model_dump())
        return reading


def time_unit(text: str) -> str | None:
    """The unit of time that `text` spells, in the plural, or None.

    Case matters in a symbol, so `S` and `Ms` are not units of time.
    """
    text = text.strip().rstrip(".")
    return _UNIT_OF_SPELLING.get(text.casefold() if len(text) > 2 else text)


def same_units(first: str, second: str) -> bool:
    """Whether two units differ at most in the spelling of a unit of time."""
    first_words = [time_unit(word) or word for word in first.split()]
    second_words = [time_unit(word) or word for word in second.split()]
    return first_words == second_words


def tidy(name: str) -> str:
    """The name with single spaces and no padding, and with each accented letter as one code point (NFC)."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def match(name: str, available: Sequence[str]) -> str | None:
    """The available name that is `name`, or else the only one that differs from it in case, punctuation or a unit."""
    if name in available:
        return name
    for normalise in (str.casefold, _fold_case_and_punctuation):
        similar = [option for option in available if normalise(tidy(option)) == normalise(tidy(name))]
        if len(similar) == 1:
            return similar[0]
    similar = [option for option in available if split_unit(option)[0] == name]
    return similar[0] if len(similar) == 1 else None


def _fold_case_and_punctuation(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def select(available: Sequence[str], wanted: Sequence[str] | None, source: str) -> dict[str, str]:
    """Find each of the `wanted` names, or take all if that is None. Returns {name in the file: name as asked for}."""
    if wanted is None:
        wanted = available
    exact_names = set(available)

    chosen = {}
    for name in wanted:
        name_in_file = name if name in exact_names else match(name, available)
        if name_in_file is None:
            raise NoSuchColumnsError(f"{source} has no variable '{name}'. {suggestion(name, available)}")
        if name_in_file in chosen:
            raise InputError(f"{source}: the variable '{name_in_file}' is asked for twice.")
        chosen[name_in_file] = name
    return chosen


def select_variables(available: Sequence[str], settings: ReadSettings, source: str) -> dict[str, str]:
    """`select` for `settings.variables`. If the settings do not require them all, those that are absent are skipped."""
    wanted = settings.variables
    if not wanted or (not isinstance(settings, SomeVariables) and settings.all_required):
        return select(available, wanted, source)

    # An inexact match may not take a column that another of the names matches exactly.
    exact_names = set(wanted) & set(available)
    present = [name for name in wanted if name in exact_names or match(name, available) not in {None, *exact_names}]
    if not present:
        raise NoSuchColumnsError(
            f"{source} has none of the columns {', '.join(wanted)}; it has "
            f"{', '.join(available)}. Check the names in its header."
        )
    return select(available, present, source)


def split_unit(name: str) -> tuple[str, str | None]:
    """Split `T (K)` or `T [K]` into T and K. The unit is None if the name has none."""
    parts = re.fullmatch(r"(.*\S)\s*(?:(?<=\s)\((.+)\)|\[(.+)\])", name)
    if parts is None:
        return name, None
    return parts[1], parts[2] or parts[3]


def leaf(name: str) -> str:
    """The name without the path of groups or structs that hold it. `t/s` stays whole, since its end is a unit."""
    last = re.split(r"/(?=[A-Za-z_]\w*$)", name)[-1]
    if time_unit(last) and time_rank(name) is not None:
        return name
    return last


def _stem_and_unit(name: str) -> tuple[str, str]:
    """Split off a unit in brackets or after a slash, or a last word that is a unit of time. Otherwise it is empty."""
    name = name.strip()
    parts = _BRACKETED_UNIT.fullmatch(name) or _LAST_WORD.fullmatch(name)
    if parts and (time_unit(parts[2]) or _UNIT_OPENER.search(name)):
        return parts[1], parts[2]
    return name, ""


def time_rank(name: str) -> int | None:
    """How certainly this is a name for time, or None if it is not one.

    The rank is 0 for a word such as `time` or `date`, 1 for a symbol such as `t`, and 2 for a unit such as `year`.
    A unit may follow the name, as in `time (s)` or `time_min`.
    """
    stem, unit = _stem_and_unit(name)
    stem = stem.casefold()

    # Only `time` and `t` take a unit without brackets, and `T_min` is a lowest temperature.
    if unit and not _UNIT_OPENER.search(name):
        is_lowest_temperature = name.startswith("T_") and unit == "min"
        if stem not in ("time", "t") or is_lowest_temperature:
            return None

    for rank, names in enumerate(_TIME_NAMES):
        if stem in names:
            return rank
    return None


def hints_at_time(name: str) -> bool:
    """Whether a word of this name means time, as in `Elapsed time` or `simTime`, but not in `time step`.

    A name that is a unit of time, and longer than a symbol, counts too.
    """
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()  # splits camel case
    if _TIME_WORD.search(words) and not re.search("step|delta|index|(?<![a-z])iter", words):
        return True
    return time_unit(words) is not None and len(words) > 2


def likeliest_time(names: Iterable[str]) -> str | None:
    """Which of the scalars that are stored with a time step is its time, or None.

    A name that only hints at time comes last. One for another time, such as the CPU time, is never chosen.
    """
    ranks = {}
    for name in names:
        rank: int | None
        if name == "TimeValue":  # VTK's name for it
            rank = 0
        elif name == "T":  # a temperature
            rank = None
        else:
            rank = time_rank(name)
        if rank in (0, 1) or (hints_at_time(name) and not _OTHER_TIME.search(name)):
            ranks[name] = 2 if rank is None else rank
    return min(sorted(ranks), key=lambda name: ranks[name], default=None)


def stamped_names(names: Iterable[str]) -> dict[str, tuple[str, float, str]]:
    """For each name that includes a time, such as `T (K) @ t=0.5 s`: the variable, the time and the time's unit.

    A parameter that follows the time, such as `, k=2`, is part of the variable's name only if it tells some apart.
    """
    groups_by_name = {}
    for name in names:
        parts = _AT_TIME.fullmatch(name) if "=" in name else None
        if parts:
            groups_by_name[name] = parts.groups()

    suffixes = {groups[-1] for groups in groups_by_name.values()}
    keeps_suffix = len(suffixes) > 1 or any("=" not in suffix for suffix in suffixes)

    stamps = {}
    for name, (variable, time, unit, suffix) in groups_by_name.items():
        if keeps_suffix:
            variable += suffix
        stamps[name] = (variable.strip() or BARE_NAME, float(time), unit or "")
    return stamps


def unit_in_time_name(name: str) -> str | None:
    """The unit that the name of a vector of times gives, as `time (min)`, `t_s` and `hours` do."""
    stem, unit = _stem_and_unit(name)
    if time_unit(unit):
        return unit
    if time_unit(unit.casefold()):
        return unit.casefold()
    return time_unit(stem) if len(stem) > 2 else None


def is_position(name: str) -> bool:
    """Whether this is a usual name for a spatial coordinate, or for the number of a point."""
    stem, _ = split_unit(name)
    return _POSITION.fullmatch(stem.strip().casefold()) is not None


def is_counter(name: str) -> bool:
    """Whether this is a usual name for the number of a row or a step."""
    stem = re.sub(r"(?i)[ _](nr|no|number)\.?$", "", name)
    return bool(_COUNTER.fullmatch(stem)) or stem.casefold() in ("#", "record", "scan")


def labels_rows(name: str) -> bool:
    """Whether this is a usual name for the number of a row, in whatever order the rows are."""
    return _ROW_LABEL.fullmatch(name.rstrip(".")) is not None


def any_by_number(names: Sequence[str]) -> bool:
    """Whether any of the names is like `column_2`, which is what a column without a header is called."""
    return any(re.fullmatch(r"column_\d+", name) for name in names)


def natural_key(name: str) -> list[tuple[float, str]]:
    """A key for natural sorting, which puts step_9 before step_10, and t0.25 before t0.5."""
    parts = re.split(r"(\d+(?:\.\d+)?(?:[eE][-+]\d+)?)", name)  # text and numbers alternate
    return [(float(part), "") if index % 2 else (0.0, part) for index, part in enumerate(parts)]


def netcdf_name(name: str) -> str:
    """The nearest name that NetCDF allows."""
    legal = re.sub(r"[\x00-\x1f\x7f/]", "_", tidy(name))
    shortened = legal.encode()[:_LONGEST_NETCDF_NAME].decode(errors="ignore").strip()
    return shortened if re.match(r"\w", shortened) else f"_{shortened}"


def unused_name(name: str, taken: Container[object]) -> str:
    """`name`, with underscores added until it is not taken."""
    while name in taken:
        name += "_"
    return name

"""Matching the names that users type with those in their files."""

import re
import unicodedata
from collections.abc import Container, Iterable, Sequence

from gpopinf.runtime.errors import InputError, suggestion
from gpopinf.settings import ReadSettings

_SPELLINGS = {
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
_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in [name, *spellings.split()]}


def time_unit(text: str) -> str | None:
    """The unit of time that `text` spells, in the plural. In a symbol case counts: `S` and `Ms` are none."""
    text = text.strip().rstrip(".")
    return _NAMES.get(text.casefold() if len(text) > 2 else text)


def same_units(first: str, second: str) -> bool:
    """Whether two units differ at most in the spelling of a unit of time."""
    return len({tuple(time_unit(word) or word for word in text.split()) for text in (first, second)}) == 1


BARE_NAME = "q"  # of an array that has none
# In order of preference. Two names of one rank, such as year and month, are ambiguous.
_TIME_NAMES = [
    {"time", "times", "date", "dates", "datetime", "timestamp", "date_time"},
    {"t", "tspan", "tt", "ts", "tout", "tvec", "t_eval"},
    {unit + plural for unit in ("year", "month", "week", "day", "hour", "minute", "second") for plural in ("", "s")},
]
_HINT = re.compile(
    r"(?<![a-z])x?(times?|timestamps?|date(time)?|elapsed|epoch|zeit|datum|temps|tiempo|tempo|tijd)(?![a-z])"
)
_COUNTER = re.compile(r"(time)?[ _]?steps?|frames?|([a-z]+[ _])?iter(ation)?s?|index|samples?|cycles?", re.IGNORECASE)
_ROW_LABEL = re.compile(r"#|record|scan|index|idx|id|row(names?)?|no|nr|seq(uence)?|unnamed: 0", re.IGNORECASE)
_OTHER_TIME = re.compile(r"(?i)wall|cpu|exec|comput|incr|start|end(?![a-z])|final|max|min(?![a-z])")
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
    """A source lacks columns that are sought."""


class SomeVariables(ReadSettings):
    """For one of a run's files, which need have only some of the `variables`."""

    @classmethod
    def of(cls, reading: ReadSettings) -> ReadSettings:
        """`reading`, unless it asks for less already."""
        return cls.parse(reading.model_dump()) if reading.variables and reading.all_required else reading


def tidy(name: str) -> str:
    """A name without padding, and with each accent in one code point."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def match(name: str, available: Sequence[str]) -> str | None:
    """The available name that is `name`, or else the only one that differs from it in case, punctuation or a unit."""
    if name in available:
        return name
    for fold in (str.casefold, lambda text: re.sub(r"[\W_]+", "_", text.casefold()).strip("_")):
        alike = [option for option in available if fold(tidy(option)) == fold(tidy(name))]
        if len(alike) == 1:
            return alike[0]
    alike = [option for option in available if split_unit(option)[0] == name]
    return alike[0] if len(alike) == 1 else None


def select(available: Sequence[str], wanted: Sequence[str] | None, source: str) -> dict[str, str]:
    """{name in the file: name as asked for}, for `wanted` or else for everything."""
    chosen, exact = {}, set(available)
    for name in available if wanted is None else wanted:
        found = name if name in exact else match(name, available)
        if found is None:
            raise NoSuchColumnsError(f"{source} has no variable '{name}'. {suggestion(name, available)}")
        if found in chosen:
            raise InputError(f"{source}: the variable '{found}' is asked for twice.")
        chosen[found] = name
    return chosen


def select_variables(available: Sequence[str], settings: ReadSettings, source: str) -> dict[str, str]:
    """`select` for `settings.variables`."""
    wanted = settings.variables
    if wanted and (isinstance(settings, SomeVariables) or not settings.all_required):
        exact = set(wanted) & set(available)
        wanted = [name for name in wanted if name in exact or match(name, available) not in {None, *exact}]
        if not wanted:
            raise NoSuchColumnsError(
                f"{source} has none of the columns {', '.join(settings.variables or [])}; it has "
                f"{', '.join(available)}. Check the names in its header."
            )
    return select(available, wanted, source)


def split_unit(name: str) -> tuple[str, str | None]:
    """`T (K)` or `T [K]` as T and K."""
    parts = re.fullmatch(r"(.*\S)\s*(?:(?<=\s)\((.+)\)|\[(.+)\])", name)
    return (parts[1], parts[2] or parts[3]) if parts else (name, None)


def leaf(name: str) -> str:
    """A name without the groups or structs that hold it. In `t/s` the end is a unit."""
    last = re.split(r"/(?=[A-Za-z_]\w*$)", name)[-1]
    return name if time_unit(last) and time_rank(name) is not None else last


def _stem_and_unit(name: str) -> tuple[str, str]:
    parts = re.fullmatch(r"(.*?)\s*[(\[/]\s*(.*?)[)\]]?", name.strip()) or re.fullmatch(
        r"(.*?)(?: in |[ _.,-]+)(\w+)", name.strip()
    )
    if parts and (time_unit(parts[2]) or re.search(r"[(\[/]", name)):
        return parts[1], parts[2]
    return name.strip(), ""


def time_rank(name: str) -> int | None:
    """How surely this names time, 0 being surest. A unit may follow, as in `time (s)` or `time_min`."""
    stem, unit = _stem_and_unit(name)
    if (
        unit
        and not re.search(r"[(\[/]", name)
        and (stem.casefold() not in ("time", "t") or name[:2] == "T_" and unit == "min")
    ):
        return None
    return next((rank for rank, names in enumerate(_TIME_NAMES) if stem.casefold() in names), None)


def hints_at_time(name: str) -> bool:
    """Whether a word of this name means time, as in `Elapsed time` or `simTime`, but not in `time step`."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    return (
        bool(_HINT.search(words) and not re.search("step|delta|index|(?<![a-z])iter", words))
        or time_unit(words) is not None
        and len(words) > 2
    )


def likeliest_time(names: Iterable[str]) -> str | None:
    """Which of a step's scalars is its time. One that only hints at it comes last, and the computer's own never."""
    ranks = {}
    for name in names:
        rank = 0 if name == "TimeValue" else None if name == "T" else time_rank(name)  # the first is VTK's own
        if rank in (0, 1) or (hints_at_time(name) and not _OTHER_TIME.search(name)):
            ranks[name] = 2 if rank is None else rank
    return min(sorted(ranks), key=ranks.__getitem__, default=None)


def stamped_names(names: Iterable[str]) -> dict[str, tuple[str, float, str]]:
    """For each name such as `T (K) @ t=0.5 s`: the variable, the time and its unit.

    What follows the time, such as `, k=2`, belongs to the variable only if it tells some apart.
    """
    found = {name: parts for name in names if "=" in name and (parts := _AT_TIME.fullmatch(name))}
    differs = len({parts[4] for parts in found.values()}) > 1 or any("=" not in parts[4] for parts in found.values())
    return {
        name: ((parts[1] + parts[4] * differs).strip() or BARE_NAME, float(parts[2]), parts[3] or "")
        for name, parts in found.items()
    }


def unit_in_time_name(name: str) -> str | None:
    """The unit that the name of a vector of times gives, as `time (min)`, `t_s` and `hours` do."""
    stem, unit = _stem_and_unit(name)
    if time_unit(unit) or time_unit(unit.casefold()):
        return unit if time_unit(unit) else unit.casefold()
    return time_unit(stem) if len(stem) > 2 else None


def is_position(name: str) -> bool:
    """Whether this is a usual name for a coordinate of space, or for the number of a point."""
    return _POSITION.fullmatch(split_unit(name)[0].strip().casefold()) is not None


def is_counter(name: str) -> bool:
    """Whether this is a usual name for the number of a row or a step."""
    stem = re.sub(r"(?i)[ _](nr|no|number)\.?$", "", name)
    return bool(_COUNTER.fullmatch(stem)) or stem.casefold() in ("#", "record", "scan")


def labels_rows(name: str) -> bool:
    """Whether this is a usual name for the number of a row, in whatever order the rows are."""
    return _ROW_LABEL.fullmatch(name.rstrip(".")) is not None


def any_by_number(names: Sequence[str]) -> bool:
    """Whether one of these is what a column without a header is called."""
    return any(re.fullmatch(r"column_\d+", name) for name in names)


def natural_key(name: str) -> list[tuple[float, str]]:
    """A key that sorts step_9 before step_10, and t0.25 before t0.5."""
    parts = re.split(r"(\d+(?:\.\d+)?(?:[eE][-+]\d+)?)", name)
    return [(float(part), "") if k % 2 else (0.0, part) for k, part in enumerate(parts)]


def netcdf_name(name: str) -> str:
    """The nearest name that NetCDF allows."""
    legal = re.sub(r"[\x00-\x1f\x7f/]", "_", tidy(name)).encode()[:200].decode(errors="ignore").strip()
    return legal if re.match(r"\w", legal) else f"_{legal}"


def unused(name: str, taken: Container[object]) -> str:
    """`name`, with underscores added until it is not taken."""
    while name in taken:
        name += "_"
    return name

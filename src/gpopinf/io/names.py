"""Matching the names that users type with those in their files."""

import re
import unicodedata
from collections.abc import Sequence

from gpopinf.errors import InputError, suggestion
from gpopinf.settings import ReadSettings

# In order of preference. Two names of one rank, such as year and month, are ambiguous.
_TIME_NAMES = [
    {"time", "times", "date", "dates", "datetime", "timestamp", "date_time"},
    {"t", "tspan", "tt", "ts"},
    {unit + plural for unit in ("year", "month", "week", "day", "hour", "minute", "second") for plural in ("", "s")},
]


def tidy(name: str) -> str:
    """A name without padding, and with each accent in one code point."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def match(name: str, available: Sequence[str]) -> str | None:
    """The available name that is `name`, or else the only one that differs from it in case or punctuation."""
    if name in available:
        return name
    for fold in (str.casefold, lambda text: re.sub(r"[\W_]+", "_", text.casefold()).strip("_")):
        alike = [option for option in available if fold(tidy(option)) == fold(tidy(name))]
        if len(alike) == 1:
            return alike[0]
    return None


def select(available: Sequence[str], wanted: Sequence[str] | None, source: str) -> dict[str, str]:
    """{name in the file: name as asked for}, for `wanted` or else for everything."""
    chosen = {}
    for name in available if wanted is None else wanted:
        found = match(name, available)
        if found is None:
            raise InputError(f"{source} has no variable '{name}'. {suggestion(name, available)}")
        if found in chosen:
            raise InputError(f"{source}: the variable '{found}' is asked for twice.")
        chosen[found] = name
    return chosen


def select_variables(available: Sequence[str], settings: ReadSettings, source: str) -> dict[str, str]:
    """`select` for `settings.variables`."""
    wanted = settings.variables
    if wanted and not settings.all_required:
        exact = [name for name in wanted if name in available]
        wanted = [name for name in wanted if name in exact or match(name, available) not in (None, *exact)]
        if not wanted:
            raise InputError(
                f"{source} has none of the columns {', '.join(settings.variables or [])}; it has "
                f"{', '.join(available)}. Say what its columns measure under `observe` in the equations."
            )
    return select(available, wanted, source)


def time_rank(name: str) -> int | None:
    """How surely this names time, 0 being surest. A unit may follow, as in `time (s)` or `time_min`."""
    stem = re.sub(r"\s*[(\[/].*$", "", name).strip().casefold()
    stem = re.sub(r"^(time|t)[ _.](s|ms|sec|min|h|hr|d|(second|minute|hour|day|week|year)s?)$", r"\1", stem)
    return next((rank for rank, names in enumerate(_TIME_NAMES) if stem in names), None)


def find_time(available: Sequence[str], asked: str | None, source: str, *, required: bool = True) -> str | None:
    """The name that holds time: the one asked for, or the one that evidently does."""
    if asked is not None:
        found = match(asked, available)
        if found is None and required:
            raise InputError(f"{source} has nothing named '{asked}' for --time. {suggestion(asked, available)}")
        return found
    for rank in range(len(_TIME_NAMES)):
        names = [name for name in dict.fromkeys(available) if time_rank(name) == rank]
        if rank == 1 and any(name[0] == "t" for name in names):
            names = [name for name in names if name[0] == "t"]  # beside t, T is a temperature
        elif rank == 1 and names:
            names += [name for name in available if time_rank(name) == 2]
        if len(names) > 1:
            raise InputError(
                f"{source}: any of {', '.join(names)} could be time. Choose with --time; "
                "or, if they are parts of one date, join them in one column."
            )
        if names:
            return names[0]
    return None


def netcdf_name(name: str) -> str:
    """The nearest name that NetCDF allows."""
    legal = re.sub(r"[\x00-\x1f\x7f/]", "_", tidy(name)).encode()[:200].decode(errors="ignore").strip()
    return legal if re.match(r"\w", legal) else f"_{legal}"


def unused(name: str, taken: Sequence[object]) -> str:
    """`name`, with underscores added until it is not taken."""
    while name in taken:
        name += "_"
    return name

"""Telling the steps of a run by their names: step_0/p, p/0, p_0001 or t=0.5/p."""

import re
from collections.abc import Iterable

from gpopinf.reading.parsing.names import natural_key

FEWEST_STEPS = 3  # two numbered names are as likely two variables
_LAST_NUMBER = re.compile(r"(.*?)(\d+(?:\.\d+)?(?:[eE][-+]\d+)?)(\D*)")
_STEP_WORD = re.compile(
    r"(^|/|(?<![a-z])(step|timestep|time|iter(ation)?|frame|snap(shot)?|cycle|t(?=[=_]))\W?_?)$", re.IGNORECASE
)


def numbered(name: str) -> tuple[str, str, str] | None:
    """What comes before a step's number, the number, and what follows. The number of a group comes first."""
    group, slash, last = name.rpartition("/")
    if parts := _LAST_NUMBER.fullmatch(group):
        return parts[1], parts[2], parts[3] + slash + last
    parts = _LAST_NUMBER.fullmatch(name)
    return (parts[1], parts[2], parts[3]) if parts else None


def families(names: Iterable[str]) -> dict[tuple[str, str], dict[str, str]]:
    """{(before, after): {number: name}} for the names that differ only in a number, in natural order."""
    found: dict[tuple[str, str], dict[str, str]] = {}
    for name in sorted(names, key=natural_key):
        if parts := numbered(name):
            found.setdefault((parts[0], parts[2]), {})[parts[1]] = name
    return {key: members for key, members in found.items() if len(members) >= FEWEST_STEPS}


def names_steps(before: str) -> bool:
    """Whether a number after this text counts steps."""
    return _STEP_WORD.search(before) is not None


def names_times(before: str, numbers: Iterable[str]) -> bool:
    """Whether these numbers are the times themselves, as in `0.5` and `t=3`."""
    return names_steps(before) and (before.endswith("=") or any("." in number for number in numbers))

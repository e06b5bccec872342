"""Recognising the steps of a run by their names: step_0/p, p/0, p_0001 or t=0.5/p."""

import re
from collections.abc import Iterable

from gpopinf.reading.parsing.names import natural_key

Families = dict[tuple[str, str], dict[str, str]]  # {(prefix, suffix): {number: name}}
FEWEST_STEPS = 3  # two numbered names are as likely to be two variables
_LAST_NUMBER = re.compile(r"(.*?)(\d+(?:\.\d+)?(?:[eE][-+]\d+)?)(\D*)")
_STEP_WORD = re.compile(
    r"(^|/|(?<![a-z])(step|timestep|time|iter(ation)?|frame|snap(shot)?|cycle|t(?=[=_]))\W?_?)$", re.IGNORECASE
)


def numbered(name: str) -> tuple[str, str, str] | None:
    """The prefix, the step's number and the suffix of a name with a number. A number in its group takes precedence."""
    group, slash, last = name.rpartition("/")
    if parts := _LAST_NUMBER.fullmatch(group):
        return parts[1], parts[2], parts[3] + slash + last
    if parts := _LAST_NUMBER.fullmatch(name):
        return parts[1], parts[2], parts[3]
    return None


def families(names: Iterable[str]) -> Families:
    """The sets of at least `FEWEST_STEPS` names that differ only in a number, each in natural order."""
    by_pattern: Families = {}
    for name in sorted(names, key=natural_key):
        if parts := numbered(name):
            prefix, number, suffix = parts
            family = by_pattern.setdefault((prefix, suffix), {})
            family[number] = name
    return {pattern: family for pattern, family in by_pattern.items() if len(family) >= FEWEST_STEPS}


def prefix_names_steps(prefix: str) -> bool:
    """Whether a number after this prefix counts steps."""
    return _STEP_WORD.search(prefix) is not None


def prefix_names_times(prefix: str, numbers: Iterable[str]) -> bool:
    """Whether the numbers after this prefix are the times themselves, as in `0.5` and `t=3`."""
    return prefix_names_steps(prefix) and (prefix.endswith("=") or any("." in number for number in numbers))

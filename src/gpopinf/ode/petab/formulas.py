"""The names in a formula that is still text: finding them, and substituting for them."""

import re
from collections.abc import Iterable, Mapping

from gpopinf.runtime.errors import InputError

_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*(?![\w(])")  # neither a function's name, nor the exponent of a number
_DEEPEST_SUBSTITUTION = 50


def names_used(text: str) -> list[str]:
    """The names of the variables in a formula, in order."""
    return _NAME.findall(text)


def substitute(text: str, values: Mapping[str, str], depth: int = 0) -> str:
    """Replace each name that has a formula in `values` by that formula, recursively, until no such name is left."""
    if depth > _DEEPEST_SUBSTITUTION:
        raise InputError(f"the PEtab problem's `{text[:80]}` depends on itself.")

    def replacement(match: re.Match[str]) -> str:
        name = match[0]
        return f"({substitute(values[name], values, depth + 1)})" if name in values else name

    return _NAME.sub(replacement, text)


def names_reached(texts: Iterable[str], definitions: Mapping[str, str]) -> set[str]:
    """The names that the formulas use, directly or through `definitions`."""
    used: set[str] = set()
    pending = list(texts)
    while pending:
        new_names = set(names_used(pending.pop())) - used
        used |= new_names
        pending += [definitions[name] for name in new_names if name in definitions]
    return used

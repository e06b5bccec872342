"""The types that several settings have. Each accepts the text of the command line too."""

import datetime
import numbers
import os
import re
from typing import Annotated, Any

from annotated_types import Gt, Interval, MinLen

from gpopinf.options.option import Check

_PAIR_SEPARATOR = r",(?=[^,()=]*=)"  # a comma before NAME=, and so not one between a function's arguments


def _number(value: Any) -> Any:
    """Refuse a Boolean, which would pass for 0 or 1, and turn NumPy's integers into Python's."""
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return int(value) if isinstance(value, numbers.Integral) else value


def _moment(value: Any) -> Any:
    """A time as a number, or as the text of a date."""
    # The dates of cftime and NumPy are recognised without importing those packages.
    if isinstance(value, datetime.date) or hasattr(value, "calendar") or type(value).__name__ == "datetime64":
        return str(value)
    try:
        return float(_number(value))
    except (TypeError, ValueError):
        return value


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_list(value: Any) -> Any:
    """None, one value or several as a list, with any paths as text."""
    if value is None:
        return []
    items = value if isinstance(value, list | tuple) else [value]
    return [_path_as_text(item) for item in items]


def _split_at_commas(value: Any) -> Any:
    if isinstance(value, str):
        return [name.strip() for name in value.split(",")]
    return value


def _require_rising(pair: tuple[Any, ...]) -> tuple[Any, ...]:
    if pair[0] >= pair[1]:
        raise ValueError("the lower limit must be below the upper one")
    return pair


COMMAS = Check(_split_at_commas)
RISING = Check(_require_rising, after=True)

Positive = Annotated[float, Check(_number), Gt(0)]
Whole = Annotated[int, Check(_number)]
Moment = Annotated[float | str, Check(_moment)]
File = Annotated[str, Check(_path_as_text)]
Names = Annotated[list[str], COMMAS, MinLen(1)]
Texts = Annotated[list[str], Check(_as_list)]
Range = Annotated[tuple[Positive, Positive], RISING]
Seed = Annotated[Whole, Interval(ge=0, lt=2**63)]


def _pairs_as_mapping(value: Any) -> Any:
    """NAME=TEXT, once or in a list, as a mapping. A comma between two pairs separates them too."""
    if value is None:
        return {}
    if isinstance(value, str):
        value = re.split(_PAIR_SEPARATOR, value)
    if not isinstance(value, list | tuple) or not all(isinstance(item, str) for item in value):
        return value

    pairs = []
    for item in value:
        pairs += re.split(_PAIR_SEPARATOR, item)
    mapping = {}
    for pair in pairs:
        name, equals_sign, text = pair.partition("=")
        if not name.strip() or not equals_sign:
            raise ValueError("must be written as NAME=…")
        mapping[name.strip()] = text.strip()
    if len(mapping) < len(pairs):
        raise ValueError("gives a name twice")
    return mapping


def _numbers_as_text(value: Any) -> Any:
    """A mapping, with each value that is a number as text."""
    if isinstance(value, dict):
        return {name: str(entry) if isinstance(entry, numbers.Real) else entry for name, entry in value.items()}
    return value


def _split_limits(value: Any) -> Any:
    """A mapping, with each value that is written LOW:HIGH as a list."""
    if isinstance(value, dict):
        return {name: entry.split(":") if isinstance(entry, str) else entry for name, entry in value.items()}
    return value


# The checks run from the last to the first.
Named = Annotated[dict[str, str], Check(_numbers_as_text), Check(_pairs_as_mapping)]
Ranges = Annotated[dict[str, Annotated[tuple[float, float], RISING]], Check(_split_limits), Check(_pairs_as_mapping)]

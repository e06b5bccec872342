"""The types that several settings have. Each accepts the text of the command line too."""

import datetime
import numbers
import os
import re
from typing import Annotated, Any

from annotated_types import Gt, Interval, MinLen

from gpopinf.options.option import Check


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return int(value) if isinstance(value, numbers.Integral) else value


def _moment(value: Any) -> Any:
    """A time as a number, or as the text of a date."""
    if isinstance(value, datetime.date) or hasattr(value, "calendar") or type(value).__name__ == "datetime64":
        return str(value)
    try:
        return float(_number(value))
    except (TypeError, ValueError):
        return value


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _several(value: Any) -> Any:
    return [_path(item) for item in (value if isinstance(value, list | tuple) else [] if value is None else [value])]


def _rising(pair: tuple[Any, ...]) -> tuple[Any, ...]:
    if pair[0] >= pair[1]:
        raise ValueError("the lower limit must be below the upper one")
    return pair


COMMAS = Check(lambda value: [name.strip() for name in value.split(",")] if isinstance(value, str) else value)
RISING = Check(_rising, after=True)

Positive = Annotated[float, Check(_number), Gt(0)]
Whole = Annotated[int, Check(_number)]
Moment = Annotated[float | str, Check(_moment)]
File = Annotated[str, Check(_path)]
Names = Annotated[list[str], COMMAS, MinLen(1)]
Texts = Annotated[list[str], Check(_several)]
Range = Annotated[tuple[Positive, Positive], RISING]
Seed = Annotated[Whole, Interval(ge=0, lt=2**63)]


def _pairs(value: Any) -> Any:
    """NAME=TEXT, once or in a list, as a mapping. A comma between two pairs separates them too."""
    if isinstance(value, str):
        value = re.split(r",(?=[^,()=]*=)", value)
    if isinstance(value, list | tuple) and all(isinstance(each, str) for each in value):
        pairs = [each.partition("=") for text in value for each in re.split(r",(?=[^,()=]*=)", text)]
        if not all(name.strip() and sign for name, sign, _ in pairs):
            raise ValueError("must be written as NAME=…")
        if len(value := {name.strip(): text.strip() for name, _, text in pairs}) < len(pairs):
            raise ValueError("gives a name twice")
    return {} if value is None else value


def _texts(value: Any) -> Any:
    numeric = isinstance(value, dict)
    return (
        {key: str(each) if isinstance(each, numbers.Real) else each for key, each in value.items()}
        if numeric
        else value
    )


def _limits(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: each.split(":") if isinstance(each, str) else each for key, each in value.items()}
    return value


# The checks run from the last to the first.
Named = Annotated[dict[str, str], Check(_texts), Check(_pairs)]
Ranges = Annotated[dict[str, Annotated[tuple[float, float], RISING]], Check(_limits), Check(_pairs)]

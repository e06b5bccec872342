"""The types that several settings have. Each accepts the text of the command line too."""

import datetime
import numbers
import os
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

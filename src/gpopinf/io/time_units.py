"""The spellings of units of time."""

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

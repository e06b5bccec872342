"""Arrays of records or of text, as arrays of numbers or dates."""

import re
from typing import Any

from gpopinf.reading.parsing.dates import parse_dates
from gpopinf.reading.parsing.names import leaf, time_rank
from gpopinf.runtime.arrays import Array


def record_columns(records: Array, prefix: str = "") -> dict[str, Array]:
    """An array for each field."""
    columns = {prefix + name: records[name] for name in records.dtype.names or ()}
    return {name: dates if (dates := text_dates(each, name)) is not None else each for name, each in columns.items()}


def text_dates(vector: Any, name: str) -> Array | None:
    """The dates in a vector of ISO text that is named as time."""
    if vector.dtype.kind not in "SUO" or len(vector.shape) != 1 or time_rank(leaf(name)) != 0:
        return None
    cells = [each.decode("latin-1") if isinstance(each, bytes) else str(each) for each in vector[...]]
    dated = cells and all(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in cells)
    return parse_dates(cells, None, f"'{name}'") if dated else None

"""Converting arrays of records or of text to arrays of numbers or dates."""

import re
from typing import Any

from gpopinf.reading.parsing.dates import parse_dates
from gpopinf.reading.parsing.names import leaf, time_rank
from gpopinf.runtime.arrays import Array


def record_columns(records: Array, prefix: str = "") -> dict[str, Array]:
    """An array for each field of a structured array, named after `prefix`. Times in ISO text become dates."""
    columns = {}
    for field in records.dtype.names or ():
        name = prefix + field
        dates = text_dates(records[field], name)
        columns[name] = records[field] if dates is None else dates
    return columns


def text_dates(vector: Any, name: str) -> Array | None:
    """The dates in a vector of ISO text that is named as time, or None for any other array."""
    if vector.dtype.kind not in "SUO" or len(vector.shape) != 1 or time_rank(leaf(name)) != 0:
        return None
    texts = [value.decode("latin-1") if isinstance(value, bytes) else str(value) for value in vector[...]]
    if not texts or not all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts):
        return None
    return parse_dates(texts, None, f"'{name}'")

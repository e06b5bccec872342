"""A DataFrame as a table."""

from typing import Any

import numpy as np
import pandas as pd

from gpopinf.errors import InputError
from gpopinf.io.cells import cell_text, plain
from gpopinf.io.columns import Table
from gpopinf.io.names import unused
from gpopinf.settings import ReadSettings


def frame_table(frame: pd.DataFrame, settings: ReadSettings, source: str) -> Table:
    """The index is a column too, unless it has no name and only labels the rows, as it does after `dropna`."""
    names = ["_".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    if len(set(names)) < len(names):
        raise InputError(f"{source} has two columns named '{max(names, key=names.count)}'; rename one.")
    own = {name: _column(column) for name, (_, column) in zip(names, frame.items(), strict=True)}
    table = Table(own, frame.index, source, settings, row_word="row")
    levels, index = {}, None
    for k, name in enumerate(frame.index.names):
        level = _column(frame.index.get_level_values(k).to_series())
        kind = table.with_columns({"": level}).kinds[""]
        if (
            name is None
            and (kind in ("date", "clock") or frame.index.dtype.kind == "f")
            or name is None
            and frame.index.dtype.kind in "iu"
            and not isinstance(frame.index, pd.RangeIndex)
        ):
            name = index = unused("index", names)
        if name is not None and str(name) not in own:
            levels[str(name)] = level
    return Table(levels | own, frame.index, source, settings, row_word="row", index=index)


def _column(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_convert(None).to_numpy()
    if column.dtype.kind in "iubf" and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "iubfcm":
        return column.to_numpy()
    return [plain(cell_text(None if missing else value)) for value, missing in zip(column, column.isna(), strict=True)]

"""A DataFrame's columns as arrays."""

import warnings

import pandas as pd

from gpopinf.arrays import Array
from gpopinf.errors import InputError, ModelWarning
from gpopinf.io.cells import kind_of_cell, parse_dates, parse_number, plain
from gpopinf.io.names import find_time, match
from gpopinf.settings import ReadSettings


def frame_arrays(frame: pd.DataFrame, settings: ReadSettings) -> dict[str, Array]:
    """Each column, (rows,). An index without a name is time only if no column is, and it is not just row labels."""
    named = any(name is not None for name in frame.index.names)
    if named or (
        frame.index.dtype.kind not in "iu"
        and not find_time(list(map(str, frame)), settings.time, "the data", required=False)
    ):
        frame = frame.reset_index(names=None if named else "time", allow_duplicates=True)
    arrays = {}
    for name, column in frame.items():
        wanted = settings.variables is None or match(str(name), [*settings.variables, settings.time or "time"])
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            arrays[str(name)] = column.dt.tz_convert(None).to_numpy()
        elif column.dtype.kind != "O":
            arrays[str(name)] = column.to_numpy(float if column.dtype.kind in "iub" else None)
        elif (values := _from_text(column, settings, bool(wanted))) is not None:
            arrays[str(name)] = values
    return arrays


def _from_text(column: pd.Series, settings: ReadSettings, wanted: bool) -> Array | None:
    cells = column.astype(object).where(column.notna(), "").map(lambda cell: plain(str(cell)))
    kinds = cells.map(kind_of_cell)
    if (kinds == "date").all():
        return parse_dates(cells.tolist(), settings.date_order, "the data")
    if not (kinds == "number").any():
        if wanted:
            warnings.warn(f"the column '{column.name}' holds no numbers and is left out.", ModelWarning, stacklevel=2)
        return None
    for row, cell in cells[~kinds.isin(["number", "missing"])].items():
        if not wanted:
            return None
        raise InputError(f"the data, row {row}: '{cell}' in the column '{column.name}' is not a real number.")
    return cells.map(lambda cell: parse_number(cell, "," if settings.decimal == "comma" else ".")).to_numpy(float)

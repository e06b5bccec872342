"""LabVIEW's .lvm: headers that end with a mark, then a table whose `X_Value` is time, or is empty."""

import re
from typing import Any

import numpy as np

from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.grid_of_cells import split_table
from gpopinf.reading.tables.preamble import stated_sampling
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import read_text

MARK = "LabVIEW Measurement"


def read(path: PathLike, settings: ReadSettings) -> Table:
    """The one segment of the file."""
    text = read_text(path, settings.encoding)[0]
    starts = [found.start() for found in re.finditer(r"(?m)^X_Value", text)]
    if len(starts) != 1:
        raise InputError(f"{path} has {len(starts)} segments. Write it from LabVIEW with 'One header only'.")
    head, body = text[: starts[0]], text[starts[0] :]
    cells = split_table("\n" * head.count("\n") + body, "X_Value", str(path))
    facts = {key: values for key, *values in (line.split(cells.delimiter) for line in head.split("\n"))}
    steps = [{each.strip() for each in facts.get(key, [])} - {""} for key in ("X0", "Delta_X")]
    attrs = {
        name: {"units": unit}
        for name, unit in zip((cells.header or [])[1:], facts.get("Y_Unit_Label", []), strict=False)
        if unit.strip()
    }
    timed = "Time" in facts.get("X_Dimension", [])
    attrs["X_Value"] = {"axis": "T", "units": "s"} if timed else {}
    table = Table.of_cells(cells, str(path), settings, attrs=attrs)
    columns: dict[str, Any] = {name: column for name, column in table.columns.items() if any(column)}
    sampling = stated_sampling(head.split("\n"), decimal_comma=cells.delimiter != ",")
    if timed and sampling and "X_Value" not in columns and settings.dt is None:
        if max(map(len, steps)) > 1:
            raise InputError(f"{path} has channels with different times. Write each to a file of its own.")
        columns["X_Value"] = sampling.start + sampling.step * np.arange(len(table.rows))
    return table.with_columns(columns)

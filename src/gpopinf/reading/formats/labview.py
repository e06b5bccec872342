"""LabVIEW's .lvm files: headers that end with a marker line, then a table whose `X_Value` is time, or is empty."""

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

SIGNATURE = "LabVIEW Measurement"


def read(path: PathLike, settings: ReadSettings) -> Table:
    """The table of a file with one segment. If `X_Value` is empty, the times come from the header's start and step."""
    text, _ = read_text(path, settings.encoding)
    table_starts = [heading.start() for heading in re.finditer(r"(?m)^X_Value", text)]
    if len(table_starts) != 1:
        raise InputError(f"{path} has {len(table_starts)} segments. Write it from LabVIEW with 'One header only'.")
    head = text[: table_starts[0]]
    body = text[table_starts[0] :]
    blank_head = "\n" * head.count("\n")  # so that messages give the right line numbers
    cells = split_table(blank_head + body, "X_Value", str(path))

    head_lines = head.split("\n")
    metadata = {}
    for line in head_lines:
        key, *values = line.split(cells.delimiter)
        metadata[key] = values

    channels = (cells.header or [])[1:]
    attrs = {}
    for name, unit in zip(channels, metadata.get("Y_Unit_Label", []), strict=False):
        if unit.strip():
            attrs[name] = {"units": unit}
    x_is_time = "Time" in metadata.get("X_Dimension", [])
    attrs["X_Value"] = {"axis": "T", "units": "s"} if x_is_time else {}
    table = Table.of_cells(cells, str(path), settings, attrs=attrs)

    columns: dict[str, Any] = {name: column for name, column in table.columns.items() if any(column)}
    sampling = stated_sampling(head_lines, decimal_comma=cells.delimiter != ",")
    if x_is_time and sampling and "X_Value" not in columns and settings.dt is None:
        for key in ("X0", "Delta_X"):
            distinct_values = {value.strip() for value in metadata.get(key, [])} - {""}
            if len(distinct_values) > 1:
                raise InputError(f"{path} has channels with different times. Write each to a file of its own.")
        columns["X_Value"] = sampling.start + sampling.step * np.arange(len(table.rows))
    return table.with_columns(columns)

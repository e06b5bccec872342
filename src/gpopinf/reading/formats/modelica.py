"""A Modelica result, as Dymola and OpenModelica write it in MATLAB's format: tables of names and of values."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpopinf.reading.parsing.names import match
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings

_TRAJECTORY_BLOCK = 2  # in `dataInfo`, the block data_2; data_1 has the parameters


def result_table(stored: Mapping[str, Any], settings: ReadSettings, source: str) -> Table:
    """The table of the variables that change in time, each under its first name and any alias that is requested.

    `stored` holds the file's arrays, with text as characters. An event writes its time twice, and the values after
    it are kept.
    """
    layout = _strings(stored["Aclass"])
    if layout[0] != "Atrajectory" or not {"name", "dataInfo", "data_2"} <= stored.keys():
        raise InputError(f"{source} is a Modelica file with no trajectories that are read. Export the result as .csv.")
    transposed = "binTrans" in layout
    arrays = {key: array.T if transposed else array for key, array in stored.items() if key[0] != "_"}
    names = _strings(arrays["name"])
    descriptions = _strings(arrays.get("description", arrays["name"]))

    values = arrays["data_2"]
    is_last_at_its_time = np.append(np.diff(values[:, 0]) != 0, True)
    values = values[is_last_at_its_time]

    requested = {match(name, names) for name in settings.variables or []}
    time_name = names[0]
    columns = {time_name: values[:, 0]}
    attrs = {time_name: {"axis": "T", "units": "s"}}
    used_columns = {1}

    # `dataInfo` has each name's block and its column, counted from 1. That is negative for a negated alias.
    locations = arrays["dataInfo"][1:, :2].astype(int)
    for name, description, (block, signed_column) in zip(names[1:], descriptions[1:], locations, strict=True):
        column = abs(signed_column)
        if block == _TRAJECTORY_BLOCK and (column not in used_columns or name in requested):
            used_columns.add(column)
            columns[name] = np.sign(signed_column) * values[:, column - 1]
            unit = re.search(r"\[([^\]|:]+)[^\]]*\]$", description)
            attrs[name] = {"units": unit[1]} if unit else {}
    return Table(columns, rows=range(1, len(values) + 1), source=source, settings=settings, row_word="row", attrs=attrs)


def _strings(characters: Any) -> list[str]:
    """The rows of a matrix of characters, without their padding."""
    return ["".join(row).strip("\0 ") for row in characters]

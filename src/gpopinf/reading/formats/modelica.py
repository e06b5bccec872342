"""A Modelica result, as Dymola and OpenModelica write it in MATLAB's format: tables of names and of values."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpopinf.reading.parsing.names import match
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings

_IN_TIME = 2  # in `dataInfo`, the block data_2; data_1 has the parameters


def result_table(stored: Mapping[str, Any], settings: ReadSettings, source: str) -> Table:
    """The variables that change, each under its first name unless another is asked for. `stored` has text as letters.

    An event writes its time twice, and the values after it hold.
    """
    layout = ["".join(row).strip("\0 ") for row in stored["Aclass"]]
    if layout[0] != "Atrajectory" or not {"name", "dataInfo", "data_2"} <= stored.keys():
        raise InputError(f"{source} is a Modelica file with no trajectories that are read. Export the result as .csv.")
    arrays = {name: each.T if "binTrans" in layout else each for name, each in stored.items() if name[0] != "_"}
    names, notes = (
        ["".join(row).strip("\0 ") for row in arrays.get(key, arrays["name"])] for key in ("name", "description")
    )
    values = arrays["data_2"]
    values = values[np.append(np.diff(values[:, 0]) != 0, True)]
    asked = {match(name, names) for name in settings.variables or []}
    columns, attrs, taken = {names[0]: values[:, 0]}, {names[0]: {"axis": "T", "units": "s"}}, {1}
    for name, note, (block, signed) in zip(names[1:], notes[1:], arrays["dataInfo"][1:, :2].astype(int), strict=True):
        if block == _IN_TIME and (abs(signed) not in taken or name in asked):
            taken.add(abs(signed))
            columns[name] = np.sign(signed) * values[:, abs(signed) - 1]  # an alias may be another's negative
            attrs[name] = {"units": unit[1]} if (unit := re.search(r"\[([^\]|:]+)[^\]]*\]$", note)) else {}
    return Table(columns, range(1, len(values) + 1), source, settings, row_word="row", attrs=attrs)

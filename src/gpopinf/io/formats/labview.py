"""LabVIEW's .lvm: headers that end with a mark, then a table whose first column, `X_Value`, is time."""

import re

from gpopinf.io.files.atomic import PathLike
from gpopinf.io.files.text import read_text
from gpopinf.io.tables.columns import Table
from gpopinf.io.tables.grid_of_cells import split_table
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings

MARK = "LabVIEW Measurement"


def read(path: PathLike, settings: ReadSettings) -> Table:
    """The one segment of the file."""
    text = read_text(path, settings.encoding)[0]
    starts = [found.start() for found in re.finditer(r"(?m)^X_Value", text)]
    if len(starts) != 1:
        raise InputError(f"{path} has {len(starts)} segments. Write it from LabVIEW with 'One header only'.")
    head, body = text[: starts[0]], text[starts[0] :]
    cells = split_table("\n" * head.count("\n") + body, "X_Value", str(path))
    timed = re.search(r"(?m)^X_Dimension\WTime", head) and cells.rows[0][1][0].strip()
    return Table.of_cells(cells, str(path), settings, attrs={"X_Value": {"axis": "T", "units": "s"}} if timed else {})

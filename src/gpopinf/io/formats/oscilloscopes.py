"""The CSV files of oscilloscopes that keep their settings beside the samples: Rigol's and Tektronix's."""

import csv
import re

from gpopinf.io.files.atomic import PathLike
from gpopinf.io.files.text import read_text
from gpopinf.io.tables.columns import Table
from gpopinf.io.tables.grid_of_cells import Cells, of_width
from gpopinf.io.tables.preamble import Sampling
from gpopinf.settings import ReadSettings

RIGOL = r"\AX,.*,Start,Increment,*\nSequence,"
TEKTRONIX = r'\A"?Record Length"?,[^,\n]*,[^,\n]*,[^,\n]+,[^,\n]+'
_CHANNEL = 6  # columns: three of settings, the time, the value, and an empty one


def _rows(path: PathLike, settings: ReadSettings) -> list[tuple[int, list[str]]]:
    lines = csv.reader(read_text(path, settings.encoding)[0].split("\n"))
    return [(number, cells) for number, cells in enumerate(lines, 1) if any(map(str.strip, cells))]


def read_rigol(path: PathLike, settings: ReadSettings) -> Table:
    """The first column counts the samples, from the start and by the step that end the two rows of the header."""
    (_, names), (_, units), *rows = _rows(path, settings)
    width = names.index("Start")
    sampling = Sampling(float(units[width]), float(units[width + 1]), "s", "Increment")
    rows = [of_width(row, width, str(path)) for row in rows]
    return Table.of_cells(
        Cells(["sample", *names[1:width]], rows, ",", ["", *units[1:width]], sampling), str(path), settings
    )


def read_tektronix(path: PathLike, settings: ReadSettings) -> Table:
    """Each channel has its own columns of settings and of times."""
    rows = _rows(path, settings)
    names, units, kept = [], [], []
    for count, first in enumerate(range(0, len(rows[0][1]) - 4, _CHANNEL), 1):
        facts = {cells[first]: cells[first + 1].strip() for _, cells in rows if len(cells) > first + 1}
        names += ["time", facts.get("Source") or f"CH{count}"]
        units += [re.sub("^S$", "s", facts.get("Horizontal Units", "s")), facts.get("Vertical Units", "")]
        kept += [first + 3, first + 4]
    rows = [of_width((k, cells[: kept[-1] + 1]), kept[-1] + 1, str(path)) for k, cells in rows]
    return Table.of_cells(
        Cells(names, [(k, [cells[j] for j in kept]) for k, cells in rows], ",", units), str(path), settings
    )

"""The CSV files of Tektronix's oscilloscopes, which keep their settings beside the samples."""

import csv
import re

from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.grid_of_cells import Cells, of_width
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import read_text

MARK = r'(?i)\A[ "]*Record Length[ "]*([,;\t])(?:(?:(?!\1).)*\1){3}(?!\1).'
_CHANNEL = 6  # columns: three of settings, the time, the value, and an empty one


def read(path: PathLike, settings: ReadSettings) -> Table:
    """Each channel has its own columns of settings and of times."""
    text = read_text(path, settings.encoding)[0]
    delimiter = re.findall(MARK, text)[0]
    lines = enumerate(csv.reader(text.split("\n"), delimiter=delimiter), 1)
    rows = [(number, cells) for number, cells in lines if any(map(str.strip, cells))]
    names, units, kept = [], [], []
    for count, first in enumerate(range(0, len(rows[0][1]) - 4, _CHANNEL), 1):
        facts = {cells[first]: cells[first + 1].strip() for _, cells in rows if len(cells) > first + 1}
        names += ["time", facts.get("Source") or f"CH{count}"]
        units += [re.sub("^S$", "s", facts.get("Horizontal Units", "s")), facts.get("Vertical Units", "")]
        kept += [first + 3, first + 4]
    rows = [of_width((k, cells[: kept[-1] + 1]), kept[-1] + 1, str(path)) for k, cells in rows]
    return Table.of_cells(
        Cells(names, [(k, [cells[j] for j in kept]) for k, cells in rows], delimiter, units), str(path), settings
    )

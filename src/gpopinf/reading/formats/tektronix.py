"""The CSV files of Tektronix's oscilloscopes, which keep their settings in columns next to the samples."""

import csv
import re

from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.grid_of_cells import Cells, of_width
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import read_text

# The first line begins with `Record Length`, and has a sample in its fifth cell. The group captures the delimiter.
SIGNATURE = r'(?i)\A[ "]*Record Length[ "]*([,;\t])(?:(?:(?!\1).)*\1){3}(?!\1).'
_COLUMNS_PER_CHANNEL = 6  # three of settings, the time, the value, and an empty one
_TIME_COLUMN = 3  # within a channel
_VALUE_COLUMN = 4


def read(path: PathLike, settings: ReadSettings) -> Table:
    """The table of the samples. Each channel has its own columns of settings and of times."""
    text, _ = read_text(path, settings.encoding)
    delimiter = re.findall(SIGNATURE, text)[0]
    lines = csv.reader(text.split("\n"), delimiter=delimiter)
    rows = [(number, cells) for number, cells in enumerate(lines, 1) if any(map(str.strip, cells))]

    _, first_row = rows[0]
    channel_starts = range(0, len(first_row) - _VALUE_COLUMN, _COLUMNS_PER_CHANNEL)
    names = []
    units = []
    sample_columns = []
    for channel, start in enumerate(channel_starts, 1):
        metadata = {cells[start]: cells[start + 1].strip() for _, cells in rows if len(cells) > start + 1}
        time_unit = re.sub("^S$", "s", metadata.get("Horizontal Units", "s"))
        names += ["time", metadata.get("Source") or f"CH{channel}"]
        units += [time_unit, metadata.get("Vertical Units", "")]
        sample_columns += [start + _TIME_COLUMN, start + _VALUE_COLUMN]

    width = sample_columns[-1] + 1
    samples = []
    for number, cells in rows:
        _, checked_cells = of_width((number, cells[:width]), width, str(path))
        samples.append((number, [checked_cells[k] for k in sample_columns]))
    return Table.of_cells(Cells(names, samples, delimiter, units=units), str(path), settings)

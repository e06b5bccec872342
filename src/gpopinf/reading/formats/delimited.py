"""CSV, TSV and whitespace-separated tables."""

from gpopinf.reading.parsing.names import any_by_number
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.grid_of_cells import split_table
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import FALLBACK, read_text


def read(path: PathLike, settings: ReadSettings) -> Table:
    """The table in a text file, whatever its encoding and delimiter."""
    text, encoding = read_text(path, settings.encoding)
    encoding_warning = None
    if encoding == FALLBACK and settings.encoding is None:
        encoding_warning = f"{path} is not UTF-8 and was read as {FALLBACK}. If its names look wrong, give --encoding."

    requested_names = [settings.time or "", *(settings.variables or []), *(settings.space or [])]
    cells = split_table(text, settings.time, str(path), by_number=any_by_number(requested_names))
    return Table.of_cells(cells, str(path), settings, encoding_warning=encoding_warning)

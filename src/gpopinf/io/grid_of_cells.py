"""Finding the delimiter, the header and the rows of a table in a text file."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from gpopinf.errors import InputError
from gpopinf.io.cells import kind_of_cell
from gpopinf.io.names import match, tidy, time_rank

_DELIMITERS = ["\t", ";", "|", ",", " "]  # a space stands for any run of white space
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?])|%|//|!)+")
_SAMPLE = 200  # rows, spread over the file, from which its shape is judged

Row = tuple[int, list[str]]  # the line's number, and its cells


@dataclass(frozen=True)
class Cells:
    """A table's names and rows, as text."""

    header: list[str] | None
    rows: list[Row]  # all of one width
    delimiter: str


def split_table(text: str, time_name: str | None, source: str) -> Cells:
    """Comments, titles, a row of units, empty rows and notes at the foot are left out."""
    numbered = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"\u00a0')]
    lines = [(number, line) for number, line in numbered if not _COMMENT.match(line)]
    sample = [line for _, line in lines[:: max(1, len(lines) // _SAMPLE)]]
    delimiter = max(_DELIMITERS, key=lambda option: _tabular_share(sample, option))
    rows = [(number, _split(line, delimiter)) for number, line in lines]
    widths = Counter(len(cells) for _, cells in rows if _has_values(cells))
    if not widths:
        raise InputError(f"{source} has no rows of numbers.")
    width = max(widths, key=lambda size: (widths[size], size))
    first, header = _find_header(rows, width, time_name)
    if header is None:  # numpy.savetxt writes the header as a comment
        above = [line for number, line in numbered if number < rows[first][0] and _COMMENT.match(line)]
        names = _split(_COMMENT.sub("", above[-1], count=1), delimiter) if above else []
        if len(names) == width and (delimiter != " " or _names_time(names, time_name)):
            header = [tidy(name) for name in names]
    body = [row for row in rows[first:] if [tidy(cell) for cell in row[1]] != header]
    while body and not _has_values(body[-1][1][:1]) and sum(map(_is_value, body[-1][1])) == 0:
        body.pop()
    return Cells(header, [_of_width(row, len(header) if header else width, source) for row in body], delimiter)


def _split(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"(?<=\d)\s+#\s.*$", "", line)
    if delimiter == " ":
        line = re.sub(r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:\d\d)", "T", line.strip().replace("\t", " "))
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != "\t"), [])
    except csv.Error:
        return [line]


def _is_value(cell: str) -> bool:
    return kind_of_cell(cell) in ("number", "date")


def _has_values(cells: list[str]) -> bool:
    return any(map(_is_value, cells))


def _tabular_share(lines: list[str], delimiter: str) -> float:
    """How much of the text turns into values, in rows of one width, when it is cut at `delimiter`."""
    shares: dict[int, float] = {}
    for line in lines:
        cells = _split(line, delimiter)
        kinds = [kind_of_cell(cell) for cell in cells[:50]]
        if len(cells) > 1 and {"number", "date"} & set(kinds):
            shares[len(cells)] = shares.get(len(cells), 0) + 1 - kinds.count("text") / len(kinds)
    return round(max(shares.values(), default=0), 6)


def _names_time(cells: list[str], time_name: str | None) -> bool:
    return bool(match(time_name, cells)) if time_name else any(time_rank(cell) is not None for cell in cells)


def _find_header(rows: list[Row], width: int, time_name: str | None) -> tuple[int, list[str] | None]:
    """The index of the first row of data, and the names above it."""
    full = [cells for _, cells in rows if len(cells) == width]
    kinds = [[kind_of_cell(cell) for cell in cells] for cells in full[1:][:: max(1, len(full) // _SAMPLE)] or full]
    numeric = [k for k, column in enumerate(zip(*kinds, strict=True)) if 2 * column.count("text") < len(column)]

    def is_data(cells: list[str]) -> bool:
        return len(cells) == width and _has_values(cells) and all(kind_of_cell(cells[k]) != "text" for k in numeric)

    first = next((k for k, (_, cells) in enumerate(rows) if is_data(cells)), len(rows) - 1)
    used = sum(any(row[k] != "missing" for row in kinds) for k in range(width))
    above = [k for k in range(first) if sum(bool(cell.strip()) for cell in rows[k][1]) >= max(used - 1, min(used, 2))]
    fitting = [k for k in above if abs(len(rows[k][1]) - width) <= 1]
    preferred = (
        [k for k in fitting if _names_time(rows[k][1], time_name) and not _is_units(rows[k][1], k, fitting)]
        or [k for k in fitting if len(rows[k][1]) == width and not _has_values(rows[k][1])]
        or [k for k in above if _names_time(rows[k][1], time_name)]
    )
    index = preferred[-1] if preferred else -1
    # A row of values with a mistake in it is data, so that the mistake is reported. A title may hold a number.
    start = next((k for k in range(index + 1, first) if _has_values(rows[k][1][: None if preferred else 1])), first)
    if not preferred:
        return start, None
    names = [tidy(cell) for cell in rows[index][1]]
    if len(names) == width - 1 and used == width:  # R writes row names under no heading
        names = ["", *names]
    return start, names


def _is_units(cells: list[str], index: int, fitting: list[int]) -> bool:
    """Whether this row, which names a unit of time, lies right under a header."""
    return index - 1 in fitting and all(time_rank(cell) in (None, 2) for cell in cells) and len(set(cells)) < len(cells)


def _of_width(row: Row, width: int, source: str) -> Row:
    number, cells = row
    if len(cells) < width or any(cell.strip() for cell in cells[width:]):
        raise InputError(
            f"{source}, line {number}: {len(cells)} cells where the table has {width} columns. "
            "The file may be truncated, or a cell may hold the delimiter."
        )
    return number, cells[:width]

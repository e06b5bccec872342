"""Splitting a text file into the cells of a table: its delimiter, its comments, its header and its rows."""

import csv
import re
from bisect import bisect
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from gpopinf.reading.parsing.cells import VALUE_KINDS, has_values, kind_of_cell
from gpopinf.reading.parsing.names import is_position, tidy, time_unit
from gpopinf.reading.tables.header import SAMPLED_ROWS, Header, find_header, includes_time, is_units_row
from gpopinf.reading.tables.preamble import Sampling, split_off_sampling_columns, stated_sampling
from gpopinf.runtime.errors import InputError, counted, warn

COMPONENTS = {  # by their number, the components of a scalar, a vector, a symmetric tensor and a tensor
    1: [""],
    3: ["x", "y", "z"],
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: ["xx", "xy", "xz", "yx", "yy", "yz", "zx", "zy", "zz"],
}

_DELIMITERS = ["\t", ";", "|", ",", " "]  # a space stands for any run of white space
# The mark that starts a comment. A column that is named `#`, and a spreadsheet's error such as #N/A, are not one.
_COMMENT = re.compile(
    r"(?!\"#\"[,;\t]\"?\w|#[,;]\"?\w)"  # not a header such as `#,time,x`
    r"\s*\"?"
    r"(#(?!N/A|[A-Z/0]+[!?])"  # `#`, but not #N/A or #DIV/0!
    r"|%|//|!"
    r"|@(?=\s|TYPE))+"  # as in an .xvg file
)
_LINE_OF_VECTORS = re.compile(r"[-+.\deE\s]+\([-+.\deE\s()]+")  # a time, and then vectors in brackets
_COLUMN_NUMBER = re.compile(r"(?<!\S)(?:\[\d+\]=?|\(\d+\)|\d+[:=])\s*")  # as in `1:time` or `[1]=time`
_UNIT_ON_SECOND_LINE = re.compile(r"(?s)(.*\S)\s*\n\s*[(\[](.*)[)\]]\s*")  # of one cell of a header
_BLOCK_TIME = re.compile(r"\W*(?:t|(?i:time))\s*[=:]?\s*([-+]?\d[\d.]*(?:[eE][-+]?\d+)?)\s*([a-zµ]*)\s*")
_STEP_COUNT = re.compile(r"(?i)(time)?_?steps?|iter(ation)?s?|cycle")
_OPEN_QUOTE = re.compile(r'(^|[,;|\t]) *"([^"]|"")*$')
_MOST_LINES_IN_ROW = 1000  # a quote that stays open for longer is a stray one

Row = tuple[int, list[str]]  # the line's number, and its cells


@dataclass(frozen=True)
class Cells:
    """A table's names and rows, as text."""

    header: list[str] | None
    rows: list[Row]  # all of one width
    delimiter: str
    units: Sequence[str] = ()  # by column, if the header gives them a row or a line of their own
    sampling: Sampling | None = None


def split_table(text: str, time_name: str | None, source: str, *, by_number: bool = False) -> Cells:
    """Split the text of a file into a table. Comments, titles, units, empty rows and footnotes are not among its rows.

    `time_name` is --time. With `by_number`, columns are asked for as `column_2`, so no names are sought in comments.
    """
    all_lines = {number: line for number, line in _records(text) if line.strip(' \t,;|"\u00a0')}
    lines = {number: line for number, line in all_lines.items() if not is_comment(line)}
    delimiter = _find_delimiter(list(lines.values()))
    rows = [(number, _split(line, delimiter)) for number, line in lines.items()]
    if delimiter == " " and not by_number:
        _rejoin_spaced_names(rows, lines, time_name)
    rows, sampling_lines = split_off_sampling_columns(rows)
    table = table_of_rows(rows, time_name, source, delimiter)
    if not table.rows:
        return table
    first_number, _ = table.rows[0]

    # Comments may give the times of blocks of rows, or hold the header, as they do after numpy.savetxt.
    comments = {number: _COMMENT.sub("", line, count=1) for number, line in all_lines.items() if number not in lines}
    block_times = _block_times(table, comments)
    if table.header is None and not by_number:
        above = [line for number, line in comments.items() if number < first_number and number not in block_times]
        table = _with_commented_header(table, above, lines[first_number], time_name, source)

    preamble = [line for number, line in all_lines.items() if number < first_number]
    sampling = stated_sampling([*preamble, *sampling_lines], decimal_comma=delimiter != ",")
    if block_times and not includes_time(table.header or [], None):
        return _with_block_times(table, block_times)
    return replace(table, sampling=sampling)


def table_of_rows(rows: list[Row], time_name: str | None, source: str, delimiter: str) -> Cells:
    """Find the header and the data among rows of cells, which may come from a workbook."""
    row_counts = Counter(len(cells) for _, cells in rows if has_values(cells))
    if not row_counts:
        raise InputError(f"{source} has no rows of numbers.")
    width = max(row_counts, key=lambda size: (row_counts[size], size))
    header = find_header([cells for _, cells in rows], width, time_name)
    _warn_of_skipped_rows(rows, header, source)

    # Repeats of the header, and footnotes, are not data.
    body = [row for row in rows[header.data_start :] if not _repeats_names(row[1], header.names)]
    while body and not has_values(body[-1][1]):
        body.pop()

    names = None
    units = header.units
    if header.names is not None:
        names, units_in_names = _split_wrapped_names(header.names)
        units = units or units_in_names
    if names:
        width = len(names)
    body = [of_width(row, width, source) for row in body]
    return Cells(header=names, rows=body, delimiter=delimiter, units=_bare_units(units))


def of_width(row: Row, width: int, source: str) -> Row:
    """The row without empty cells past `width`. Raises InputError if it is shorter or longer."""
    number, cells = row
    if len(cells) < width or any(cell.strip() for cell in cells[width:]):
        raise InputError(
            f"{source}, line {number}: {len(cells)} cells where the table has {width} columns. "
            "The file may be truncated, or a cell may hold the delimiter."
        )
    return number, cells[:width]


def is_comment(line: str) -> bool:
    """Whether a line starts as a comment does."""
    return _COMMENT.match(line) is not None


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date."""
    return kind_of_cell(cell) in VALUE_KINDS


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The lines with their numbers, from one. A line break inside a quoted cell does not end a line."""
    lines = text.split("\n")
    start = 0
    while start < len(lines):
        record = lines[start]
        end = start + 1
        if record.count('"') % 2 and not is_comment(record):
            limit = min(len(lines), start + _MOST_LINES_IN_ROW)
            while end < limit and _OPEN_QUOTE.search(record) and record.count('"') % 2:
                record += "\n" + lines[end]
                end += 1
            if record.count('"') % 2:  # the quote never closes, so it is a stray one
                record = lines[start]
                end = start + 1
        yield start + 1, record
        start = end


def _find_delimiter(lines: list[str]) -> str:
    sample = lines[:: max(1, len(lines) // SAMPLED_ROWS)]
    return max(_DELIMITERS, key=lambda delimiter: _delimiter_score(sample, delimiter))


def _delimiter_score(lines: list[str], delimiter: str) -> float:
    """How much of the text becomes values, in rows of one width, when it is split at `delimiter`.

    A line that has values scores the share of its cells that are not text. The result is the best total of any width.
    """
    score_by_width: dict[int, float] = {}
    for line in lines:
        cells = _split(line, delimiter)
        width = len(cells)
        kinds = [kind_of_cell(cell) for cell in cells[:50]]
        if width > 1 and any(kind in VALUE_KINDS for kind in kinds):
            text_share = kinds.count("text") / len(kinds)
            score_by_width[width] = score_by_width.get(width, 0) + 1 - text_share
    return round(max(score_by_width.values(), default=0), 6)


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without any comment that follows its last number."""
    line = re.sub(r"(?<=\d)\s+#\s.*$", "", line)
    if delimiter == " ":
        if _LINE_OF_VECTORS.fullmatch(line):
            line = re.sub("[()]", " ", line)
        line = line.strip().replace("\t", " ")
        line = re.sub(r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:\d\d)", "T", line)  # a date and its time of day are one cell
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != "\t"), [])
    except csv.Error:
        return [line]


def _spaced_names(line: str, width: int) -> list[str] | None:
    """Split a line at white space into `width` names, or return None if that is not possible.

    A name may contain spaces, or have a unit after it or its column's number before it.
    """
    after_numbers = _COLUMN_NUMBER.split(line)[1:]
    if len(after_numbers) == width:
        return after_numbers

    at_spaces = _split(line, " ")
    at_wide_gaps = re.split(r"\s{2,}|\t", line.strip())
    with_units = re.findall(r"\S+(?: +(?:\([^()]*\)|\[[^\[\]]*\]))?", line)
    for names in (at_spaces, at_wide_gaps, with_units):
        if len(names) == width:
            return [name.strip("()") if name.count("(") != name.count(")") else name for name in names]
    return None


def _rejoin_spaced_names(rows: list[Row], lines: dict[int, str], time_name: str | None) -> None:
    """In `rows` that were split at every space, split a header such as `time (s)  x (m)` into its names instead."""
    first_data_row = next((index for index, (_, cells) in enumerate(rows) if cells and all(map(is_value, cells))), 0)
    for index in range(first_data_row):
        number, cells = rows[index]
        names = _spaced_names(lines[number], width=len(rows[first_data_row][1]))
        if names and len(names) < len(cells) and includes_time(names, time_name) and not has_values(names):
            rows[index] = (number, names)


def _with_commented_header(
    table: Cells, comments: list[str], first_line: str, time_name: str | None, source: str
) -> Cells:
    """The table with a header from the `comments` above its `first_line` of data, if they name its columns.

    The names are in the last comment that is not just a rule, or in the one before it if the last gives the units.
    """
    width = len(table.rows[0][1])
    comments = [comment for comment in comments if re.search(r"\w", comment)]
    for before_units, comment in zip((False, True), reversed(comments), strict=False):
        names = _names_in_comment(comment, first_line, width, table.delimiter)
        units = _split(comments[-1], table.delimiter) if before_units else []
        if not names or len(names) != width or (before_units and not is_units_row(units, names)):
            continue

        # Any sentence splits at spaces, so such names need more evidence than their number.
        names = [tidy(name) for name in names]
        is_usual = includes_time(names, time_name) or is_position(names[0]) or _STEP_COUNT.fullmatch(names[0])
        if table.delimiter != " " or is_usual:
            return replace(table, header=names, units=_bare_units(units) if len(units) == width else [])

    if comments and re.match(r"(?i)\s*time(\t|\s\s)", comments[-1]):
        warn(f"{source}: its last comment does not name each of the {width} columns, so they are only numbered.")
    return table


def _names_in_comment(comment: str, first_line: str, width: int, delimiter: str) -> list[str] | None:
    """Split a comment into names. One name may stand for all the components of a vector in the `first_line` of data."""
    names = _spaced_names(comment, width) if delimiter == " " else _split(comment, delimiter)
    if names:
        return names

    entries = re.findall(r"\([^()]*\)|[^\s()]+", first_line)  # each is a vector in brackets, or a scalar
    sizes = [len(entry.strip("()").split()) for entry in entries]
    entry_names = _spaced_names(comment, len(sizes)) if sum(sizes) == width else None
    if not entry_names:
        return None

    names = []
    for name, size in zip(entry_names, sizes, strict=True):
        for component in COMPONENTS.get(size, range(size)):
            names.append(name if component == "" else f"{name}_{component}")
    return names


def _block_times(table: Cells, comments: dict[int, str]) -> dict[int, re.Match[str]]:
    """The comments such as `t = 0.5` that each head a block of rows, by line number, as matches of `_BLOCK_TIME`.

    There are none unless every row is in a block, and there are several blocks that all begin at the same point.
    """
    block_times = {}
    for number, comment in comments.items():
        if parts := _BLOCK_TIME.fullmatch(comment):
            block_times[number] = parts
    if not block_times:
        return {}

    block_starts = list(block_times)
    first_cells: dict[int, str] = {}  # by block, where block 0 is above the first such comment
    for number, cells in table.rows:
        first_cells.setdefault(bisect(block_starts, number), cells[0])
    if len(first_cells) > 1 and 0 not in first_cells and len(set(first_cells.values())) == 1:
        return block_times
    return {}


def _with_block_times(table: Cells, block_times: dict[int, re.Match[str]]) -> Cells:
    """The table with a first column, `time`, that holds the time of each row's block."""
    block_starts = list(block_times)
    times = [parts[1] for parts in block_times.values()]
    rows = []
    for number, cells in table.rows:
        block = bisect(block_starts, number) - 1
        rows.append((number, [times[block], *cells]))

    width = len(table.rows[0][1])
    names = table.header or [f"column_{column + 1}" for column in range(width)]
    unit = time_unit(block_times[block_starts[0]][2]) or ""
    return Cells(header=["time", *names], rows=rows, delimiter=table.delimiter, units=[unit, *table.units])


def _repeats_names(cells: list[str], names: list[str] | None) -> bool:
    if names is None or has_values(cells):
        return False
    return list(map(tidy, cells)) == list(map(tidy, names))


def _split_wrapped_names(cells: list[str]) -> tuple[list[str], list[str]]:
    """The names in the cells of a header, and the units that any of those cells have on a second line."""
    names = []
    units = []
    for cell in cells:
        parts = _UNIT_ON_SECOND_LINE.fullmatch(cell)
        names.append(tidy(parts[1] if parts else cell))
        units.append(parts[2] if parts else "")
    return names, units


def _bare_units(cells: Sequence[str]) -> list[str]:
    """The units without their brackets. A dash, which stands for no unit, becomes empty."""
    return [re.sub(r"^[(\[](.*)[)\]]$", r"\1", tidy(unit)).strip("-") for unit in cells]


def _warn_of_skipped_rows(rows: list[Row], header: Header, source: str) -> None:
    """Warn of rows above the data that look like data: as far as they go, they have values where its first row has."""
    if header.data_start >= len(rows):
        return
    _, first_cells = rows[header.data_start]
    value_columns = [column for column, cell in enumerate(first_cells) if is_value(cell)]
    header_rows = [cells for cells in (header.names, header.units) if cells]

    skipped = []
    for number, cells in rows[: header.data_start]:
        compared = [cells[column] for column in value_columns if column < len(cells)]
        # `find_header` may have dropped the last of the names, or added one before the first.
        is_header = any(cells[: len(row)] == row or cells == row[1:] for row in header_rows)
        if len(compared) > 1 and all(map(is_value, compared)) and not is_header:
            skipped.append(number)
    if skipped:
        warn(f"{source}: left out {counted(len(skipped), 'row')} of numbers above the table, from line {skipped[0]}.")

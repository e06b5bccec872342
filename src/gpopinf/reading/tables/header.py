"""Finding the row of names, any row of units, and the first row of data among the rows of a table."""

import re
from itertools import pairwise
from typing import NamedTuple

from gpopinf.reading.parsing.cells import VALUE_KINDS, has_values, kind_of_cell
from gpopinf.reading.parsing.names import hints_at_time, match, tidy, time_rank, time_unit

SAMPLED_ROWS = 200  # the layout of a table is judged from about this many rows, spread over it

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-1%]?|[°µμ].*|.+/.+|[kmnc]?(m|g|[lL]|M|mol|Pa|V|W|J|Hz|bar)|K|deg ?[CF]?|ppm|rpm|counts?"
    r"|(?i:volt|amp|ampere|watt)s?"
)


class Header(NamedTuple):
    """What precedes the data of a table."""

    data_start: int  # the index of the first row of data
    names: list[str] | None
    units: list[str]  # empty unless they have a row of their own


class _Body(NamedTuple):
    """What a sample of its rows shows about the data of a table."""

    width: int
    filled_columns: int  # how many columns are not empty throughout
    value_columns: list[int]  # those that hold numbers or dates
    first_valid_row: int  # the first with no text in those columns


def find_header(rows: list[list[str]], width: int, time_name: str | None) -> Header:
    """Find the header of a table whose data have `width` columns. `time_name` is --time."""
    body = _survey_body(rows, width)
    names_row, has_units = _find_names(rows, body, time_name)

    # A row of values with a mistake in it is data, so that the mistake is reported. But a title may hold a number,
    # so in a table without a header such a row must begin with a value.
    if names_row is None:
        starts = (index for index in range(body.first_valid_row) if has_values(rows[index][:1]))
        return Header(next(starts, body.first_valid_row), None, [])
    units = rows[names_row + 1] if has_units else []
    header_end = names_row + 2 if units else names_row + 1
    starts = (index for index in range(header_end, body.first_valid_row) if has_values(rows[index]))
    data_start = next(starts, max(body.first_valid_row, header_end))

    names = rows[names_row]
    if len(names) == width + 1 and names[-1].strip().casefold() in ("", "comment"):  # a column that no row fills
        names = names[:-1]
    if len(names) == width - 1 and body.filled_columns == width:  # R writes row names under no heading
        return Header(data_start, ["", *names], [])
    return Header(data_start, names, units)


def _survey_body(rows: list[list[str]], width: int) -> _Body:
    # The first row of full width may be the header, so the sample leaves it out if there are others.
    full_rows = [cells for cells in rows if len(cells) == width]
    stride = max(1, len(full_rows) // SAMPLED_ROWS)
    sample = full_rows[1::stride] or full_rows
    kinds_by_column = [[kind_of_cell(cell) for cell in column] for column in zip(*sample, strict=True)]
    filled_columns = sum(kinds.count("missing") < len(sample) for kinds in kinds_by_column)

    # A column that is mostly empty may hold notes.
    not_text = [column for column, kinds in enumerate(kinds_by_column) if 2 * kinds.count("text") < len(sample)]
    mostly_filled = [column for column in not_text if 2 * kinds_by_column[column].count("missing") < len(sample)]
    value_columns = mostly_filled or not_text

    def is_valid(cells: list[str]) -> bool:
        if len(cells) != width or not has_values(cells):
            return False
        return all(kind_of_cell(cells[column]) != "text" for column in value_columns)

    first_valid_row = next((index for index, cells in enumerate(rows) if is_valid(cells)), len(rows) - 1)
    return _Body(width, filled_columns, value_columns, first_valid_row)


def _find_names(rows: list[list[str]], body: _Body, time_name: str | None) -> tuple[int | None, bool]:
    """The index of the row that names the columns, or None, and whether a row of units follows it."""
    candidates = _header_candidates(rows, body)
    aligned = [index for index in candidates if abs(len(rows[index]) - body.width) <= 1]
    unit_rows = [index for index in aligned if index - 1 in aligned and is_units_row(rows[index], rows[index - 1])]
    aligned = [index for index in aligned if index not in unit_rows]
    time_rows = _rows_of_times(rows, body)

    def is_full_row_of_text(cells: list[str]) -> bool:
        if time_rows and cells.count("") > 1:  # a title above a header of times
            return False
        return len(cells) == body.width and not has_values(cells)

    # The kinds of evidence, from the strongest. Among rows with the same evidence, the last is the header.
    preferred = [index for index in aligned if includes_time(rows[index], time_name)]
    if not preferred:
        preferred = [index - 1 for index in unit_rows]
    if not preferred:
        preferred = [index for index in aligned if is_full_row_of_text(rows[index])]
    if not preferred:
        preferred = [index for index in candidates if includes_time(rows[index], time_name) and index not in unit_rows]
    if not preferred:
        preferred = time_rows
    if not preferred:
        return None, False
    names_row = preferred[-1]

    # Loggers give TS as the unit of a timestamp, which is also a name for time.
    if not time_name and "TS" in rows[names_row]:
        certain = [index for index in preferred if any(time_rank(tidy(cell)) == 0 for cell in rows[index])]
        if certain and certain[-1] == names_row - 1:
            names_row = certain[-1]
    return names_row, names_row + 1 in unit_rows


def _header_candidates(rows: list[list[str]], body: _Body) -> list[int]:
    """The indices of the rows above the data that have enough cells to name its columns."""
    fewest_cells = max(body.filled_columns - 1, min(body.filled_columns, 2))
    candidates = []
    for index in range(body.first_valid_row):
        if sum(bool(cell.strip()) for cell in rows[index]) >= fewest_cells:
            candidates.append(index)

    # pandas writes a Series under a blank corner.
    if not candidates and body.first_valid_row:
        row_above = rows[body.first_valid_row - 1]
        if len(row_above) == body.width == 2 and not row_above[0].strip():
            return [body.first_valid_row - 1]
    return candidates


def _rows_of_times(rows: list[list[str]], body: _Body) -> list[int]:
    """Which of the first valid row and the one above it could be a header that gives a time for each column."""
    if 0 not in body.value_columns:
        return []
    indices = (body.first_valid_row - 1, body.first_valid_row)
    return [index for index in indices if index >= 0 and _is_row_of_times(rows[index], body.width, rows[index + 1 :])]


def _is_row_of_times(cells: list[str], width: int, later_rows: list[list[str]]) -> bool:
    """Whether a row has a few labels or a blank corner, and then dates or rising numbers."""
    label_count = next((column for column, cell in enumerate(cells) if kind_of_cell(cell) in VALUE_KINDS), 0)
    if len(cells) != width or not label_count:
        return False

    times = cells[label_count:]
    if not times[-1].strip():  # the line ends in a delimiter
        times = times[:-1]
    if len(times) < 3 or not all(kind_of_cell(cell) in VALUE_KINDS for cell in times):
        return False
    if not all(has_values(row[:1]) for row in later_rows[:2]):
        return False

    try:
        numbers = [float(cell.replace(",", ".")) for cell in times]
    except ValueError:
        return all(kind_of_cell(cell) == "date" for cell in times)
    return all(earlier < later for earlier, later in pairwise(numbers))


def includes_time(names: list[str], time_name: str | None) -> bool:
    """Whether one of the names is `time_name`, or is a usual name for time if that is not given."""
    if time_name:
        return bool(match(time_name, [tidy(name) for name in names]))
    return any(time_rank(tidy(name)) is not None for name in names)


def is_units_row(cells: list[str], names: list[str]) -> bool:
    """Whether a row gives the units of the `names` above it."""
    if "Sequence" in map(tidy, cells):  # Rigol's unit for the number of a sample
        return True

    # Channels may be named by their numbers. Then every cell must be a unit, and the first must be one of time.
    if has_values(names):
        first, *others = map(tidy, cells)
        return not has_values(names[:1]) and bool(time_unit(first)) and all(map(_UNIT.fullmatch, others))

    # A unit of time under a name for time is enough.
    for cell, name in zip(map(tidy, cells), map(tidy, names), strict=False):
        if (time_rank(name) is not None or hints_at_time(name)) and time_unit(cell.strip("()[]")):
            return True

    # Both lines may end in delimiters.
    while cells and names and not names[-1].strip() and not "".join(cells[len(names) - 1 :]).strip():
        names = names[:-1]
        cells = cells[: len(names)]

    # Otherwise every column needs a name, and two thirds of the cells must be known units.
    if not names or not all(name.strip() for name in names) or has_values(cells) or "t" in cells:
        return False
    unit_count = sum(bool(time_unit(cell) or _UNIT.fullmatch(cell)) for cell in map(tidy, cells))
    return 3 * unit_count >= 2 * len(cells)

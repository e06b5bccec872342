"""Finding the delimiter, the header and the rows of a table in a text file."""

import csv
import re
from bisect import bisect
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from gpopinf.reading.parsing.cells import kind_of_cell
from gpopinf.reading.parsing.names import hints_at_time, is_position, match, tidy, time_rank, time_unit
from gpopinf.reading.tables.preamble import Sampling, stated_sampling, without_facts
from gpopinf.runtime.errors import InputError, counted, warn

_DELIMITERS = ["\t", ";", "|", ",", " "]  # a space stands for any run of white space
_COMMENT = re.compile(r"(?!\"#\"[,;\t]\"?\w|#[,;]\"?\w)\s*\"?(#(?!N/A|[A-Z/0]+[!?])|%|//|!|@(?=\s|TYPE))+")
_TUPLES = re.compile(r"[-+.\deE\s]+\([-+.\deE\s()]+")  # vectors in brackets, after a time
_COLUMN_NUMBER = re.compile(r"(?<!\S)(?:\[\d+\]=?|\(\d+\)|\d+[:=])\s*")
_BLOCK_TIME = re.compile(r"\W*(?:t|(?i:time))\s*[=:]?\s*([-+]?\d[\d.]*(?:[eE][-+]?\d+)?)\s*([a-zµ]*)\s*")
_STEP_COUNT = re.compile(r"(?i)(time)?_?steps?|iter(ation)?s?|cycle")
_SAMPLE = 200  # rows, spread over the file, from which its shape is judged
_OPEN_QUOTE = re.compile(r'(^|[,;|\t]) *"([^"]|"")*$')
_MOST_WRAPPED = 1000  # lines in one row; a quote that is open for longer is a stray one
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-1%]?|[°µμ].*|.+/.+|[kmnc]?(m|g|[lL]|M|mol|Pa|V|W|J|Hz|bar)|K|deg ?[CF]?|ppm|rpm|counts?"
    r"|(?i:volt|amp|ampere|watt)s?"
)
COMPONENTS = {  # of a scalar, a vector, a symmetric tensor and a tensor
    1: [""],
    3: list("xyz"),
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: [a + b for a in "xyz" for b in "xyz"],
}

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
    """Comments, titles, a row of units, empty rows and notes at the foot are left out of the rows.

    With `by_number`, columns are asked for as `column_2`, so no names are sought in comments.
    """
    numbered = [(number, line) for number, line in _records(text) if line.strip(' \t,;|"\u00a0')]
    lines = [(number, line) for number, line in numbered if not is_comment(line)]
    sample = [line for _, line in lines[:: max(1, len(lines) // _SAMPLE)]]
    delimiter = max(_DELIMITERS, key=lambda option: _tabular_share(sample, option))
    rows = [(number, _split(line, delimiter)) for number, line in lines]
    if delimiter == " " and not by_number:
        rows = _with_spaced_names(rows, dict(lines), time_name)
    rows, beside = without_facts(rows)
    table = table_of_rows(rows, time_name, source, delimiter)
    if not table.rows:
        return table
    comments = [(number, _COMMENT.sub("", line, count=1)) for number, line in numbered if is_comment(line)]
    blocks = _block_times(table, comments)
    if table.header is None and not by_number:  # numpy.savetxt writes the header as a comment
        above = [line for number, line in comments if number < table.rows[0][0] and number not in blocks]
        table = _with_commented_header(table, above, dict(lines)[table.rows[0][0]], time_name, source)
    preamble = (line for number, line in numbered if number < table.rows[0][0])
    table = replace(table, sampling=stated_sampling([*preamble, *beside], decimal_comma=delimiter != ","))
    if blocks and not _names_time(table.header or [], None):
        numbers, found = list(blocks), list(blocks.values())
        rows = [(number, [found[bisect(numbers, number) - 1][1], *cells]) for number, cells in table.rows]
        names = table.header or [f"column_{k}" for k in range(1, len(rows[0][1]))]
        return Cells(["time", *names], rows, delimiter, [time_unit(found[0][2]) or "", *table.units])
    return table


def _block_times(table: Cells, comments: list[tuple[int, str]]) -> dict[int, re.Match[str]]:
    """By line, the comments such as `t = 0.5` that each head a block of rows for the same points."""
    found = {number: parts for number, line in comments if (parts := _BLOCK_TIME.fullmatch(line))}
    numbers, firsts = list(found), dict[int, str]()
    for number, cells in table.rows if found else ():
        firsts.setdefault(bisect(numbers, number), cells[0])
    return found if len(firsts) > 1 and 0 not in firsts and len(set(firsts.values())) == 1 else {}


def _spaced_names(line: str, width: int) -> list[str] | None:
    """`width` names from a line in which a name may hold spaces, have a unit after it, or a number before it."""
    readings = (
        _split(line, " "),
        _COLUMN_NUMBER.split(line)[1:],
        re.split(r"\s{2,}|\t", line.strip()),
        re.findall(r"\S+(?: +(?:\([^()]*\)|\[[^\[\]]*\]))?", line),
    )
    if len(_COLUMN_NUMBER.findall(line)) == width:
        return readings[1]
    names = next((names for names in readings if len(names) == width), None)
    return names and [name.strip("()") if name.count("(") != name.count(")") else name for name in names]


def _with_spaced_names(rows: list[Row], lines: dict[int, str], time_name: str | None) -> list[Row]:
    """The rows of a table without delimiters, with a header such as `time (s)  x (m)` cut into its names."""
    first = next((k for k, (_, cells) in enumerate(rows) if cells and all(map(is_value, cells))), 0)
    for k in range(first):
        names = _spaced_names(lines[rows[k][0]], len(rows[first][1]))
        if names and len(names) < len(rows[k][1]) and _names_time(names, time_name) and not _has_values(names):
            rows[k] = rows[k][0], names
    return rows


def _with_commented_header(table: Cells, above: list[str], line: str, time_name: str | None, source: str) -> Cells:
    """The last comment if it names the columns, or the one before a rule or a row of units. `line` is the first row."""
    width, lines = len(table.rows[0][1]), [each for each in above if re.search(r"\w", each)]
    # One name may stand for the components of a vector in brackets.
    sizes = [len(each.strip("()").split()) for each in re.findall(r"\([^()]*\)|[^\s()]+", line)]
    for k, comment in enumerate(lines[:-3:-1]):
        names = _spaced_names(comment, width) if table.delimiter == " " else _split(comment, table.delimiter)
        if not names and sum(sizes) == width and (wholes := _spaced_names(comment, len(sizes))):
            parts = [COMPONENTS.get(size, range(size)) for size in sizes]
            names = [
                f"{name}_{part}" if part != "" else name
                for name, own in zip(wholes, parts, strict=True)
                for part in own
            ]
        units = _split(lines[-1], table.delimiter) if k else []
        if not names or len(names) != width or (k and not _is_units(units, names)):
            continue
        names = [tidy(name) for name in names]
        if (
            table.delimiter != " "
            or _names_time(names, time_name)
            or is_position(names[0])
            or _STEP_COUNT.fullmatch(names[0])
        ):
            return replace(table, header=names, units=_bare_units(units) if len(units) == width else [])
    if lines and re.match(r"(?i)\s*time(\t|\s\s)", lines[-1]):
        warn(f"{source}: its last comment does not name each of the {width} columns, so they are only numbered.")
    return table


def _bare_units(cells: Sequence[str]) -> list[str]:
    return [re.sub(r"^[(\[](.*)[)\]]$", r"\1", tidy(unit)).strip("-") for unit in cells]


def table_of_rows(rows: list[Row], time_name: str | None, source: str, delimiter: str) -> Cells:
    """Find the header and the data among rows of cells, which may come from a workbook."""
    widths = Counter(len(cells) for _, cells in rows if _has_values(cells))
    if not widths:
        raise InputError(f"{source} has no rows of numbers.")
    width = max(widths, key=lambda size: (widths[size], size))
    first, names, units = _find_header(rows, width, time_name)
    _warn_of_rows_above(rows[:first], [names, units], rows[first : first + 1], source)
    body = [
        row
        for row in rows[first:]
        if names is None or _has_values(row[1]) or [tidy(cell) for cell in row[1]] != list(map(tidy, names))
    ]
    while body and not _has_values(body[-1][1]):
        body.pop()
    header = None
    if names is not None:
        wrapped = [re.fullmatch(r"(?s)(.*\S)\s*\n\s*[(\[](.*)[)\]]\s*", name) for name in names]
        header = [tidy(parts[1] if parts else name) for name, parts in zip(names, wrapped, strict=True)]
        units = units or [parts[2] if parts else "" for parts in wrapped]
    units = _bare_units(units)
    return Cells(header, [of_width(row, len(header) if header else width, source) for row in body], delimiter, units)


def _warn_of_rows_above(above: list[Row], header: list[list[str] | None], first: list[Row], source: str) -> None:
    """Of those that have values wherever the `first` row of data has, as far as they go."""
    places = [k for _, cells in first for k, cell in enumerate(cells) if is_value(cell)]
    lost = [
        number
        for number, cells in above
        if len(own := [cells[k] for k in places if k < len(cells)]) > 1 and all(map(is_value, own))
        if not any(each and (cells[: len(each)] == each or cells == each[1:]) for each in header)
    ]
    if lost:
        warn(f"{source}: left out {counted(len(lost), 'row')} of numbers above the table, from line {lost[0]}.")


def is_comment(line: str) -> bool:
    """Whether a line starts as a comment does."""
    return _COMMENT.match(line) is not None


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The lines with their numbers. A line break inside a quoted cell ends none."""
    lines, k = text.split("\n"), 0
    while k < len(lines):
        end, record = k + 1, lines[k]
        if record.count('"') % 2 and not is_comment(record):
            while end < min(len(lines), k + _MOST_WRAPPED) and _OPEN_QUOTE.search(record) and record.count('"') % 2:
                end, record = end + 1, record + "\n" + lines[end]
            if record.count('"') % 2:
                end, record = k + 1, lines[k]
        yield k + 1, record
        k = end


def _split(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"(?<=\d)\s+#\s.*$", "", line)
    if delimiter == " ":
        line = re.sub("[()]", " ", line) if _TUPLES.fullmatch(line) else line
        line = re.sub(r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:\d\d)", "T", line.strip().replace("\t", " "))
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != "\t"), [])
    except csv.Error:
        return [line]


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date."""
    return kind_of_cell(cell) in ("number", "date")


def _has_values(cells: list[str]) -> bool:
    return any(map(is_value, cells))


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
    return (
        bool(match(time_name, [tidy(cell) for cell in cells]))
        if time_name
        else any(time_rank(tidy(cell)) is not None for cell in cells)
    )


def _find_header(rows: list[Row], width: int, time_name: str | None) -> tuple[int, list[str] | None, list[str]]:
    """The index of the first row of data, and the names and units above it."""
    full = [cells for _, cells in rows if len(cells) == width]
    kinds = [[kind_of_cell(cell) for cell in cells] for cells in full[1:][:: max(1, len(full) // _SAMPLE)] or full]
    numeric = [k for k, column in enumerate(zip(*kinds, strict=True)) if 2 * column.count("text") < len(column)]
    # A column that is mostly empty may hold notes.
    numeric = [k for k in numeric if 2 * sum(row[k] == "missing" for row in kinds) < len(kinds)] or numeric

    def is_data(cells: list[str]) -> bool:
        return len(cells) == width and _has_values(cells) and all(kind_of_cell(cells[k]) != "text" for k in numeric)

    first = next((k for k, (_, cells) in enumerate(rows) if is_data(cells)), len(rows) - 1)
    used = sum(any(row[k] != "missing" for row in kinds) for k in range(width))
    above = [k for k in range(first) if sum(bool(cell.strip()) for cell in rows[k][1]) >= max(used - 1, min(used, 2))]
    if not above and first and len(corner := rows[first - 1][1]) == width == 2 and not corner[0].strip():
        above = [first - 1]  # pandas writes a Series under a blank corner
    fitting = [k for k in above if abs(len(rows[k][1]) - width) <= 1]
    units = [k for k in fitting if k - 1 in fitting and _is_units(rows[k][1], rows[k - 1][1])]
    fitting = [k for k in fitting if k not in units]
    across = [k for k in (first - 1, first) if k >= 0 and 0 in numeric and _is_axis(rows[k][1], width, rows[k + 1 :])]
    preferred = (
        [k for k in fitting if _names_time(rows[k][1], time_name)]
        or [k - 1 for k in units]
        or [
            k
            for k in fitting
            if len(rows[k][1]) == width and not _has_values(rows[k][1]) and not (across and rows[k][1].count("") > 1)
        ]
        or [k for k in above if _names_time(rows[k][1], time_name) and k not in units]
        or across
    )
    plainly = [k for k in preferred if not time_name and any(time_rank(tidy(cell)) == 0 for cell in rows[k][1])]
    if plainly and preferred[-1] == plainly[-1] + 1 and "TS" in rows[preferred[-1]][1]:
        preferred = plainly  # loggers give TS as the unit of a timestamp
    index = preferred[-1] if preferred else -1
    below = rows[index + 1][1] if preferred and index + 1 in units else []
    # A row of values with a mistake in it is data, so that the mistake is reported. A title may hold a number.
    after = index + 1 + bool(below)
    start = next(
        (k for k in range(after, first) if _has_values(rows[k][1][: None if preferred else 1])), max(first, after)
    )
    if not preferred:
        return start, None, []
    names = rows[index][1]
    if len(names) == width + 1 and names[-1].strip().casefold() in ("", "comment"):  # a column that no row fills
        names = names[:-1]
    if len(names) == width - 1 and used == width:  # R writes row names under no heading
        return start, ["", *names], []
    return start, names, below


def _is_units(cells: list[str], above: list[str]) -> bool:
    """Whether a row under a header gives its units."""
    if "Sequence" in map(tidy, cells):  # Rigol's unit for the number of a sample
        return True
    if _has_values(above):  # channels may be named by their numbers
        first, *others = map(tidy, cells)
        return not is_value(above[0]) and bool(time_unit(first)) and all(map(_UNIT.fullmatch, others))
    for cell, name in zip(map(tidy, cells), map(tidy, above), strict=False):
        if (time_rank(name) is not None or hints_at_time(name)) and time_unit(cell.strip("()[]")):
            return True
    while cells and above and not above[-1].strip() and not "".join(cells[len(above) - 1 :]).strip():
        cells, above = cells[: len(above) - 1], above[:-1]  # the lines end in a delimiter
    known = [bool(time_unit(cell) or _UNIT.fullmatch(cell)) for cell in map(tidy, cells)]
    return (
        bool(above)
        and all(name.strip() for name in above)
        and not _has_values(cells)
        and 3 * sum(known) >= 2 * len(known)
        and "t" not in cells
    )


def _is_axis(cells: list[str], width: int, later: list[Row]) -> bool:
    """Whether a row is a few labels, or a blank corner, and then rising numbers or dates: a header of times."""
    labels = next((k for k, cell in enumerate(cells) if is_value(cell)), 0)
    values = cells[labels : len(cells) - (not cells[-1].strip())] if cells else []  # a line may end in a delimiter
    if len(cells) != width or not labels or len(values) < 3 or not all(map(is_value, values)):
        return False
    if not all(_has_values(row[:1]) for _, row in later[:2]):
        return False
    try:
        numbers = [float(cell.replace(",", ".")) for cell in values]
    except ValueError:
        return all(kind_of_cell(cell) == "date" for cell in values)
    return all(a < b for a, b in zip(numbers, numbers[1:], strict=False))


def of_width(row: Row, width: int, source: str) -> Row:
    """The row without empty cells past `width`. Raises InputError if it is shorter or longer."""
    number, cells = row
    if len(cells) < width or any(cell.strip() for cell in cells[width:]):
        raise InputError(
            f"{source}, line {number}: {len(cells)} cells where the table has {width} columns. "
            "The file may be truncated, or a cell may hold the delimiter."
        )
    return number, cells[:width]

"""Numbers in aligned columns, for a terminal."""

from typing import Any


def cell_text(value: object, digits: int = 4) -> str:
    """A value as text: a float to `digits` significant digits, and None as a dash."""
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return str(value)


def table(header: list[str], rows: list[list[Any]]) -> list[str]:
    """The lines of an indented table. The first column is aligned to the left, and the others to the right."""
    text_rows = [header]
    for row in rows:
        text_rows.append([cell_text(value) for value in row])
    widths = [max(len(cells[column]) for cells in text_rows) for column in range(len(header))]

    lines = []
    for cells in text_rows:
        padded = [cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])]
        lines.append("  " + "  ".join(padded).rstrip())
    return lines

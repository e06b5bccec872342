"""Numbers in aligned columns, for a terminal."""

from typing import Any


def number(value: Any, digits: int = 4) -> str:
    """A cell's text."""
    return "-" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def table(header: list[str], rows: list[list[Any]]) -> list[str]:
    """The lines of an indented table, with its first column to the left."""
    cells = [header, *([number(value) for value in row] for row in rows)]
    widths = [max(len(row[k]) for row in cells) for k in range(len(header))]
    return ["  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells]

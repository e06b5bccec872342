"""Fluent's report files: titles, then `("Time Step" "name" "flow-time")`, then rows of numbers."""

import re

from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.grid_of_cells import Cells, of_width
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import read_text

_HEADER = re.compile(r'(?m)^\s*\(\s*("[^"\n]*"\s*)+\)\s*$')
_SOLVER_COLUMNS = {"Time Step", "Iteration", "delta-time", "iters-per-timestep"}  # left out unless they are requested


def recognise(start: str) -> bool:
    """Whether a text that starts like this has a report's line of names in parentheses."""
    return _HEADER.search(start) is not None


def read(path: PathLike, settings: ReadSettings) -> Table:
    """The report's table, whose time is `flow-time`. The step counter is left out, and is time only on request."""
    text, _ = read_text(path, settings.encoding)
    lines = text.split("\n")
    headers = {tuple(re.findall(r'"([^"]*)"', line)) for line in lines if _HEADER.match(line)}
    if len(headers) != 1:
        raise InputError(f"{path} holds reports with different columns. Keep one in the file.")
    names = list(headers.pop())

    rows = []
    for number, line in enumerate(lines, 1):
        content = line.strip()
        if content and not content.startswith(("(", '"')):
            rows.append(of_width((number, line.split()), len(names), str(path)))

    time_names = [name for name in names if re.fullmatch("flow[- ]time", name, re.IGNORECASE)]
    attrs = {name: {"axis": "T", "units": "s"} for name in time_names}
    table = Table.of_cells(Cells(names, rows, " "), str(path), settings, attrs=attrs)
    if not (attrs or settings.time or settings.dt):
        raise InputError(f"{path} has no flow-time. Give the step with --dt, or count steps with --time '{names[0]}'.")

    requested = {settings.time, *(settings.variables or [])}
    unwanted = _SOLVER_COLUMNS - requested
    return table.with_columns({name: column for name, column in table.columns.items() if name not in unwanted})

"""Fluent's report files: titles, then `("Time Step" "name" "flow-time")`, then rows of numbers."""

import re

from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.grid_of_cells import Cells, of_width
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import read_text

_HEADER = re.compile(r'(?m)^\s*\(\s*("[^"\n]*"\s*)+\)\s*$')


def recognise(start: str) -> bool:
    """By the bracketed line of names."""
    return _HEADER.search(start) is not None


def read(path: PathLike, settings: ReadSettings) -> Table:
    """Time is `flow-time`. The count of steps is no variable, and is time only if the user says so."""
    lines = read_text(path, settings.encoding)[0].split("\n")
    headers = {tuple(re.findall(r'"([^"]*)"', line)) for line in lines if _HEADER.match(line)}
    if len(headers) != 1:
        raise InputError(f"{path} holds reports with different columns. Keep one in the file.")
    names = list(headers.pop())
    rows = [
        of_width((k, line.split()), len(names), str(path))
        for k, line in enumerate(lines, 1)
        if line.strip()[:1] not in '("'
    ]
    attrs = {name: {"axis": "T", "units": "s"} for name in names if re.fullmatch("flow[- ]time", name, re.IGNORECASE)}
    table = Table.of_cells(Cells(names, rows, " "), str(path), settings, attrs=attrs)
    if not (attrs or settings.time or settings.dt):
        raise InputError(f"{path} has no flow-time. Give the step with --dt, or count steps with --time '{names[0]}'.")
    unwanted = {"Time Step", "Iteration", "delta-time", "iters-per-timestep"} - {
        settings.time,
        *(settings.variables or []),
    }
    return table.with_columns({name: column for name, column in table.columns.items() if name not in unwanted})

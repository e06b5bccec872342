"""What OpenFOAM's functions write under postProcessing/, where it is no plain table: probes, samples and extremes."""

import re
from pathlib import Path

import numpy as np

from gpopinf.reading.parsing.names import any_by_number
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.grid_of_cells import COMPONENTS, Cells, of_width, split_table
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import read_text

_PROBE = re.compile(r"(?m)^#\s*Probe\s+(\d+)\s+\(")
EXTREMES = r"(?m)^#\s*Time\s+field\s+min\s+(location|position)\(min\)"
_OUTSIDE = -1e299  # a probe outside the mesh gives -1e300


def recognise(start: str) -> bool:
    """By the list of probes."""
    return _PROBE.search(start) is not None


def read(path: PathLike, settings: ReadSettings) -> Table:
    """Probes: a column for each of them and each component, named after the file: `p_0`, or `Ux_0`."""
    text = read_text(path, settings.encoding)[0]
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in "#"]
    if not lines:
        raise InputError(f"{path} has no rows of numbers.")
    first = re.search(r"\(([^)]*)\)", lines[0][1])
    size = len(first[1].split()) if first else 1
    rows = [(k, re.sub("[()]", " ", line).split()) for k, line in lines]
    probes = list(dict.fromkeys(_PROBE.findall(text)))
    if len(rows[0][1]) != 1 + size * len(probes):  # newer versions leave out the probes that were not found
        probes = re.findall(r"(?m)^#\s*Probe\s+(\d+)\s+\((?!.*Not Found)", text)
    parts = COMPONENTS.get(size, [f"_{k}" for k in range(size)])
    names = ["time", *(f"{Path(path).stem}{part}_{probe}" for probe in probes for part in parts)]
    cells = Cells(names, [of_width(row, len(names), str(path)) for row in rows], " ")
    table = Table.of_cells(cells, str(path), settings, attrs={"time": {"axis": "T"}})
    numbers = {name: table.numbers(name) for name in names}
    return table.with_columns(
        {
            name: np.where(values < _OUTSIDE, np.nan, values)
            for name, values in numbers.items()
            if not (values < _OUTSIDE).all()
        }
    )


def sample_names(path: Path, start: str) -> list[str] | None:
    """The columns of TIME/line_p_U.xy, which has no header: one or three of position, then its name's fields."""
    if path.suffix != ".xy" or not re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", path.absolute().parent.name):
        return None
    width, fields = len(start.partition("\n")[0].split()), re.split("_(?!rgh)", path.stem)[1:]
    for first in range(len(fields)):  # the line's own name may have an underscore
        sizes = {name: 6 if "Prime2" in name or name == "R" else 3 if name[:1] == "U" else 1 for name in fields[first:]}
        names = [name + part for name, size in sizes.items() for part in COMPONENTS[size]]
        if positions := {1: ["distance"], 3: ["x", "y", "z"]}.get(width - len(names)):
            return positions + names
    return None


def read_sample(path: PathLike, settings: ReadSettings) -> Table:
    """The values along a line, at the time of the file's folder."""
    text = read_text(path, settings.encoding)[0]
    names, cells = sample_names(Path(path), text) or [], split_table(text, None, str(path))
    asked = [settings.time or "", *(settings.variables or []), *(settings.space or [])]
    if any_by_number(asked):
        return Table.of_cells(cells, str(path), settings)
    attrs = {name: {"axis": axis} for name, axis in zip(names, "X" if names[0] == "distance" else "XYZ", strict=False)}
    return Table.of_cells(Cells(names, cells.rows, cells.delimiter), str(path), settings, attrs=attrs)


def read_extremes(path: PathLike, settings: ReadSettings) -> Table:
    """fieldMinMax's row for each time and field, as the columns `min(p)` and `max(p)`, without their places."""
    text = read_text(path, settings.encoding)[0]
    heads = re.findall(r"(?m)^#\s*(Time\s+field\s.*)", text)[0].split()
    times: dict[str, tuple[int, dict[str, str]]] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip()[:1] not in "#":
            cells = of_width((number, re.findall(r"\(.*?\)|\S+", line)), len(heads), str(path))[1]
            values = {f"{edge}({cells[1]})": cells[heads.index(edge)] for edge in ("min", "max")}
            times.setdefault(cells[0], (number, {}))[1].update(values)
    names = list(dict.fromkeys(name for _, values in times.values() for name in values))
    rows = [(number, [time, *(values.get(name, "") for name in names)]) for time, (number, values) in times.items()]
    return Table.of_cells(Cells(["time", *names], rows, " "), str(path), settings, attrs={"time": {"axis": "T"}})

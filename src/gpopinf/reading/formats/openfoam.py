"""The files in OpenFOAM's postProcessing/ folder that are not plain tables: probes, samples and extremes."""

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
EXTREMES_HEADER = r"(?m)^#\s*Time\s+field\s+min\s+(location|position)\(min\)"
_OUTSIDE_THRESHOLD = -1e299  # a probe outside the mesh gives -1e300
_POSITION_NAMES = {1: ["distance"], 3: ["x", "y", "z"]}  # by a sample's number of position columns


def has_probes(start: str) -> bool:
    """Whether a text that starts like this has a list of probes."""
    return _PROBE.search(start) is not None


def read_probes(path: PathLike, settings: ReadSettings) -> Table:
    """A table with a column for each probe and component, named after the file: `p_0`, or `Ux_0`."""
    text, _ = read_text(path, settings.encoding)
    lines = _data_lines(text)
    if not lines:
        raise InputError(f"{path} has no rows of numbers.")
    _, first_line = lines[0]
    first_vector = re.search(r"\(([^)]*)\)", first_line)
    component_count = len(first_vector[1].split()) if first_vector else 1
    rows = [(number, re.sub("[()]", " ", line).split()) for number, line in lines]

    _, first_row = rows[0]
    probes = list(dict.fromkeys(_PROBE.findall(text)))
    if len(first_row) != 1 + component_count * len(probes):  # Newer versions leave out the probes that were not found.
        probes = re.findall(r"(?m)^#\s*Probe\s+(\d+)\s+\((?!.*Not Found)", text)
    components = COMPONENTS.get(component_count, [f"_{k}" for k in range(component_count)])
    names = ["time"]
    for probe in probes:
        names += [f"{Path(path).stem}{component}_{probe}" for component in components]

    cells = Cells(names, [of_width(row, len(names), str(path)) for row in rows], " ")
    table = Table.of_cells(cells, str(path), settings, attrs={"time": {"axis": "T"}})
    columns = {}
    for name in names:
        values = table.numbers(name)
        outside = values < _OUTSIDE_THRESHOLD
        if not outside.all():
            columns[name] = np.where(outside, np.nan, values)
    return table.with_columns(columns)


def _data_lines(text: str) -> list[tuple[int, str]]:
    """The number and the text of each line that is neither blank nor a comment."""
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        content = line.strip()
        if content and not content.startswith("#"):
            lines.append((number, line))
    return lines


def sample_names(path: Path, start: str) -> list[str] | None:
    """The names of the columns of a sample such as TIME/line_p_U.xy, or None if the file is not one.

    It has no header. One or three columns of position are followed by the fields in the file's name.
    """
    if path.suffix != ".xy" or not re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", path.absolute().parent.name):
        return None
    first_line = start.partition("\n")[0]
    width = len(first_line.split())
    fields = re.split("_(?!rgh)", path.stem)[1:]  # p_rgh is one field

    for first in range(len(fields)):  # The line's own name may have an underscore.
        names = []
        for field in dict.fromkeys(fields[first:]):
            names += [field + component for component in COMPONENTS[_component_count(field)]]
        position_count = width - len(names)
        if position_count in _POSITION_NAMES:
            return _POSITION_NAMES[position_count] + names
    return None


def _component_count(field: str) -> int:
    """The number of components of a field, by OpenFOAM's usual names for symmetric tensors and for velocities."""
    if "Prime2" in field or field == "R":
        return 6
    return 3 if field.startswith("U") else 1


def read_sample(path: PathLike, settings: ReadSettings) -> Table:
    """The table of the values along a line, whose time is the name of the file's folder."""
    text, _ = read_text(path, settings.encoding)
    names = sample_names(Path(path), text) or []
    cells = split_table(text, None, str(path))
    requested_names = [settings.time or "", *(settings.variables or []), *(settings.space or [])]
    if any_by_number(requested_names):
        return Table.of_cells(cells, str(path), settings)

    axes = "X" if names[0] == "distance" else "XYZ"
    attrs = {name: {"axis": axis} for name, axis in zip(names, axes, strict=False)}
    return Table.of_cells(Cells(names, cells.rows, cells.delimiter), str(path), settings, attrs=attrs)


def read_extremes(path: PathLike, settings: ReadSettings) -> Table:
    """A table with columns such as `min(p)` and `max(p)`, from fieldMinMax's row for each time and field.

    The locations of the extremes are left out.
    """
    text, _ = read_text(path, settings.encoding)
    header = re.findall(r"(?m)^#\s*(Time\s+field\s.*)", text)[0].split()

    first_lines: dict[str, int] = {}
    extremes_by_time: dict[str, dict[str, str]] = {}
    for number, line in _data_lines(text):
        words = re.findall(r"\(.*?\)|\S+", line)  # A vector in parentheses is one cell.
        _, cells = of_width((number, words), len(header), str(path))
        time, field = cells[:2]
        first_lines.setdefault(time, number)
        extremes = extremes_by_time.setdefault(time, {})
        for extreme in ("min", "max"):
            extremes[f"{extreme}({field})"] = cells[header.index(extreme)]

    names = list(dict.fromkeys(name for extremes in extremes_by_time.values() for name in extremes))
    rows = []
    for time, extremes in extremes_by_time.items():
        values = [extremes.get(name, "") for name in names]
        rows.append((first_lines[time], [time, *values]))
    return Table.of_cells(Cells(["time", *names], rows, " "), str(path), settings, attrs={"time": {"axis": "T"}})

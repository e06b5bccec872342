"""OpenFOAM's probes: `# Probe k (x y z)` lines, then a time and one value or bracketed tuple for each probe."""

import re
from pathlib import Path

import numpy as np

from gpopinf.io.files.atomic import PathLike
from gpopinf.io.files.text import read_text
from gpopinf.io.tables.columns import Table
from gpopinf.io.tables.grid_of_cells import Cells, of_width
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings

_PROBE = re.compile(r"(?m)^#\s*Probe\s+(\d+)\s+\(")
_COMPONENTS = {
    1: [""],
    3: list("xyz"),
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: [a + b for a in "xyz" for b in "xyz"],
}
_OUTSIDE = -1e299  # a probe outside the mesh gives -1e300


def recognise(start: str) -> bool:
    """By the list of probes."""
    return _PROBE.search(start) is not None


def read(path: PathLike, settings: ReadSettings) -> Table:
    """A column for each probe and component, named after the file: `p_0`, or `Ux_0`."""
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
    parts = _COMPONENTS.get(size, [f"_{k}" for k in range(size)])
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

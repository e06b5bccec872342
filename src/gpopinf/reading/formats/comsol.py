"""COMSOL's spreadsheet and table exports: `% Key: value` lines, of which the last names the columns."""

import csv
import re

from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.grid_of_cells import Cells, split_table
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import read_text

_VALUE = r"\w+=[^\s,;]+(?: [^\s,;@()]+(?=, \w+=|\s\s|$))?"  # with its unit, unless that could begin the next name
_STAMPED = rf"[^@]+?@ (?:\d+: )?{_VALUE}(?:, {_VALUE})*"


def recognise(start: str) -> bool:
    """By the first lines."""
    return bool(re.match(r"%\s*Model[:,;\t]", start) or re.search(r"(?m)^%.*(COMSOL \d|@ (\d+: )?t=)", start))


def read(path: PathLike, settings: ReadSettings) -> Table:
    """The first `Dimension` columns are positions, and the others are named as in `T (K) @ t=0.5`."""
    text = read_text(path, settings.encoding)[0]
    notes = [line[1:].strip() for line in text.split("\n") if line.startswith("%")]
    if {"Grid", "Coordinates", "Data"} & set(notes):
        raise InputError(f"{path} is a COMSOL export in sections. Export it again with the data format Spreadsheet.")
    facts = {fact[1]: fact[2] for note in notes if (fact := re.fullmatch(r"([A-Za-z ]+?)[:,;\t]\s*(.*)", note))}
    body = split_table(re.sub(r"(?m)^%.*$", "", text), None, str(path))
    width, header = len(body.rows[0][1]), notes[-1]
    dimension = int(facts["Dimension"]) if facts.get("Dimension", "").isdecimal() and "Nodes" in facts else 0
    *positions, rest = re.split(r"[\s,;]+", header, maxsplit=dimension) if dimension else [header]
    readings = (
        next(csv.reader([header], delimiter=body.delimiter if body.delimiter != " " else "\t")),
        re.split(r"\s{2,}", header),
        positions + [name.strip(' ,;"') for name in re.findall(_STAMPED, rest)],
        re.findall(r"\S+(?: \(.*?\))?", header),
    )
    names = next(([name.strip() for name in names] for names in readings if len(names) == width), None)
    if names is None:
        raise InputError(f"{path}: the last % line does not name the {width} columns. Export the table as .csv.")
    unit = {"units": facts["Length unit"]} if "Length unit" in facts else {}
    attrs = {name: {"axis": axis} | unit for name, axis in zip(names[:dimension], "XYZ", strict=False)}
    return Table.of_cells(Cells(names, body.rows, body.delimiter), str(path), settings, attrs=attrs)

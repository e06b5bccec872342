"""COMSOL's spreadsheet and table exports: `% Key: value` lines, of which the last names the columns."""

import csv
import re

from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.grid_of_cells import Cells, split_table
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import read_text

# A parameter, as in `t=0.5 s`: with its unit, unless that could begin the next name.
_PARAMETER = r"\w+=[^\s,;]+(?: [^\s,;@()]+(?=, \w+=|\s\s|$))?"
_NAME_WITH_PARAMETERS = rf"[^@]+?@ (?:\d+: )?{_PARAMETER}(?:, {_PARAMETER})*"


def recognise(start: str) -> bool:
    """Whether a text that starts like this is a COMSOL export."""
    return bool(re.match(r"%\s*Model[:,;\t]", start) or re.search(r"(?m)^%.*(COMSOL \d|@ (\d+: )?t=)", start))


def read(path: PathLike, settings: ReadSettings) -> Table:
    """The exported table. Its first `Dimension` columns are positions, and the others are named as `T (K) @ t=0.5`."""
    text, _ = read_text(path, settings.encoding)
    comments = [line[1:].strip() for line in text.split("\n") if line.startswith("%")]
    if {"Grid", "Coordinates", "Data"} & set(comments):
        raise InputError(f"{path} is a COMSOL export in sections. Export it again with the data format Spreadsheet.")

    metadata = {}
    for comment in comments:
        if entry := re.fullmatch(r"([A-Za-z ]+?)[:,;\t]\s*(.*)", comment):
            metadata[entry[1]] = entry[2]
    dimension = 0
    if metadata.get("Dimension", "").isdecimal() and "Nodes" in metadata:
        dimension = int(metadata["Dimension"])

    body = split_table(re.sub(r"(?m)^%.*$", "", text), None, str(path))
    _, first_row = body.rows[0]
    width = len(first_row)
    names = _column_names(comments[-1], width, dimension, body.delimiter)
    if names is None:
        raise InputError(f"{path}: the last % line does not name the {width} columns. Export the table as .csv.")

    unit = {"units": metadata["Length unit"]} if "Length unit" in metadata else {}
    attrs = {name: {"axis": axis} | unit for name, axis in zip(names[:dimension], "XYZ", strict=False)}
    return Table.of_cells(Cells(names, body.rows, body.delimiter), str(path), settings, attrs=attrs)


def _column_names(header: str, width: int, dimension: int, delimiter: str) -> list[str] | None:
    """The first way to split `header` that gives `width` names. A name may itself contain spaces and commas."""
    by_delimiter = next(csv.reader([header], delimiter="\t" if delimiter == " " else delimiter))
    by_wide_gaps = re.split(r"\s{2,}", header)

    if dimension:
        *positions, rest = re.split(r"[\s,;]+", header, maxsplit=dimension)
    else:
        positions = []
        rest = header
    by_parameters = positions + [name.strip(' ,;"') for name in re.findall(_NAME_WITH_PARAMETERS, rest)]
    by_words_with_units = re.findall(r"\S+(?: \(.*?\))?", header)

    for names in (by_delimiter, by_wide_gaps, by_parameters, by_words_with_units):
        if len(names) == width:
            return [name.strip() for name in names]
    return None

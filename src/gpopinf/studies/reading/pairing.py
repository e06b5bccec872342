"""Which row of a table of parameters belongs to which run. Order counts last: a shell puts run10 before run2."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from gpopinf.reading.arguments.parameters import FILE_COLUMNS, Rows
from gpopinf.reading.parsing.names import natural_key
from gpopinf.runtime.errors import InputError, counted, warn

_NUMBERING_COLUMNS = (
    "run",
    "case",
    "id",
    "name",
    "label",
    "folder",
    "directory",
)  # whose 7 means run7.csv; an index only counts the rows
_NUMBER = r"\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
Matches = list[list[int]]  # for each run, the rows that name it


def pair(rows: Rows, paths: Sequence[str] | None, runs: int, table: str, folder: Path) -> tuple[list[int], str]:
    """Each run's row, and the evidence. `paths` has a file or folder for each run; the `table` lies in `folder`."""
    found = {}
    for evidence, cells, matches in _evidence(rows, paths, folder) if paths else ():
        order = [own[0] for own in matches if len(own) == 1]
        if len(set(order)) == runs:
            found[evidence] = order
        elif cells is not None and paths:
            _refuse_partial(evidence, cells, matches, paths, table)
    if not found:
        _check_order(len(rows.values), paths, runs, table)
        return list(range(runs)), "in order"
    (evidence, order), *others = found.items()
    for other in (other for other, own in others if own != order):
        raise InputError(f"{table} pairs its rows with the runs in one way {evidence}, and in another {other}.")
    if unused := sorted(set(range(len(rows.values))) - set(order)):
        example = next((cells[unused[0]] for cells in rows.labels.values()), f"row {unused[0] + 1}")
        warn(
            f"{table} has {counted(len(unused), 'row')} for files that were not given, such as {example}. "
            "They are not used."
        )
    return order, evidence


def _evidence(rows: Rows, paths: Sequence[str], folder: Path) -> Iterator[tuple[str, list[str] | None, Matches]]:
    """Each way in which the rows may name the runs. With it come the cells, if they are names and so must all fit."""
    for column, cells in sorted(rows.labels.items(), key=lambda item: item[0].lower() not in FILE_COLUMNS):
        evidence, numbers = f"by the column '{column}'", all(re.fullmatch(_NUMBER, cell) for cell in cells)
        if column.lower() in FILE_COLUMNS:
            yield evidence, cells, _by_name(cells, paths, folder)
            return
        if not numbers:
            yield evidence, cells, _by_name(cells, paths, folder)
        elif column.lower() in _NUMBERING_COLUMNS and len(cells) == len(paths):
            fields = [re.findall(_NUMBER, path)[::-1] for path in paths]
            for field in zip(*fields, strict=False):
                yield (
                    evidence,
                    None,
                    [[k for k, cell in enumerate(cells) if float(cell) == float(own)] for own in field],
                )
    yield "by the values in the files' names", None, [_by_values(rows, path) for path in paths]


def _by_name(cells: list[str], paths: Sequence[str], folder: Path) -> Matches:
    """By the strictest test that a row passes: the whole path, the file's name, its folders, or a word in it."""
    cells = [cell.replace("\\", "/").rstrip("/") for cell in cells]
    places = [{Path(cell).resolve(), (folder / cell).resolve()} if "\0" not in cell else set() for cell in cells]

    def rows_for(path: Path) -> list[int]:
        whole, text = path.resolve(), f"/{path.as_posix()}/"
        tests: list[Callable[[int, str], object]] = [
            lambda k, cell: whole in places[k],
            lambda k, cell: f"/{cell}/" in text or text.endswith(f"/{cell}{path.suffix}/"),
            lambda k, cell: Path(cell).name in (path.name, path.stem, *path.parts),
            lambda k, cell: re.search(rf"(?i)(?<![^\W_]){re.escape(cell)}(?![^\W_]|\.\d)", text),
        ]
        passing = ([k for k, cell in enumerate(cells) if cell and test(k, cell)] for test in tests)
        return next(filter(None, passing), [])

    matches = [rows_for(Path(path)) for path in paths]
    common = set.intersection(*map(set, matches)) if len(paths) > 1 else set()  # such as a folder that holds them all
    return [[k for k in own if k not in common] or own for own in matches]


def _by_values(rows: Rows, path: str) -> list[int]:
    """The rows whose parameters are those that a path such as Re100_Ma0.2/p states."""
    fits = []
    for name, values in zip(rows.names, rows.values.T, strict=True):
        if stated := re.findall(rf"(?i)(?<![a-z]){re.escape(name)}[_=-]?({_NUMBER})", path):
            fits.append(np.isclose(values, float(stated[-1]), rtol=1e-9, atol=0))
    return np.flatnonzero(np.all(fits, axis=0)).tolist() if fits else []


def _refuse_partial(evidence: str, cells: list[str], matches: Matches, paths: Sequence[str], table: str) -> None:
    """Labels that name some of the runs must agree with their order. A column of files must name all."""
    of_files = evidence.split("'")[1].lower() in FILE_COLUMNS
    naming = [own[0] for own in matches if len(own) == 1]
    misplaced = any(len(own) == 1 and own != [k] and naming.count(own[0]) == 1 for k, own in enumerate(matches))
    if not of_files and not (misplaced and len(set(cells)) > len(cells) / 2):
        return
    for path, own in zip(paths, matches, strict=True):
        if len(own) != 1:
            raise InputError(f"{table} has {len(own) or 'no'} rows for {path}, {evidence}. It must name each run once.")
        if naming.count(own[0]) > 1:
            raise InputError(f"{table}: the row for {cells[own[0]]} fits two of the runs, of which one is {path}.")


def _check_order(count: int, paths: Sequence[str] | None, runs: int, table: str) -> None:
    if count != runs:
        raise InputError(
            f"{table} has {counted(count, 'row')} for {counted(runs, 'run')}. Give one for each, in order."
        )
    given = list(paths or [])
    by_number = sorted(given, key=natural_key)
    collations: list[Callable[[str], str]] = [str, lambda path: re.sub(r"[\W_]", "", path).casefold()]
    if given != by_number and any(given == sorted(given, key=collation) for collation in collations):
        early, late = next(pair for pair in zip(given, by_number, strict=True) if pair[0] != pair[1])
        raise InputError(
            f"the runs are in alphabetical order, with {early} before {late}, and {table} does not say which row is "
            "whose. Give it a column `file`; or, if its rows go by number, put the pattern in quotes."
        )

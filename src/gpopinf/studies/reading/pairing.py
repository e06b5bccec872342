"""Which row of a table of parameters belongs to which run.

A row may name its run by a path, a label, a number, or by values that the run's path states. The order of the rows
is the last resort, because a shell puts run10 before run2.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpopinf.reading.arguments.parameters import FILE_COLUMNS, Rows
from gpopinf.reading.parsing.names import natural_key
from gpopinf.runtime.errors import InputError, counted, warn

# In these columns 7 means run7.csv. "index" is not among them, because it only counts the rows.
_NUMBERING_COLUMNS = ("run", "case", "id", "name", "label", "folder", "directory")
_NUMBER = r"\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"

Matches = list[list[int]]  # for each run, the rows that name it


class _Pairing(NamedTuple):
    """One way in which the rows may name the runs."""

    evidence: str  # in words, for messages
    matches: Matches
    labels: list[str] | None = None  # the column's cells, if they are names, for which a partial match may be an error


def pair(rows: Rows, paths: Sequence[str] | None, runs: int, table: str, folder: Path) -> tuple[list[int], str]:
    """Each run's row, and the evidence for it in words.

    `paths` has a file or folder for each run. `table` names the table in messages, and it lies in `folder`.
    """
    orders = _complete_orders(rows, paths, runs, table, folder) if paths else {}
    if not orders:
        _check_order(len(rows.values), paths, runs, table)
        return list(range(runs)), "in order"

    (evidence, order), *alternatives = orders.items()
    for other_evidence, other_order in alternatives:
        if other_order != order:
            raise InputError(
                f"{table} pairs its rows with the runs in one way {evidence}, and in another {other_evidence}."
            )

    unused_rows = sorted(set(range(len(rows.values))) - set(order))
    if unused_rows:
        first_unused = unused_rows[0]
        example = next((cells[first_unused] for cells in rows.labels.values()), f"row {first_unused + 1}")
        warn(
            f"{table} has {counted(len(unused_rows), 'row')} for files that were not given, such as {example}. "
            "They are not used."
        )
    return order, evidence


def _complete_orders(rows: Rows, paths: Sequence[str], runs: int, table: str, folder: Path) -> dict[str, list[int]]:
    """For each kind of evidence that gives every run a row of its own, those rows."""
    orders = {}
    for pairing in _pairings(rows, paths, folder):
        order = _unique_matches(pairing.matches)
        if len(set(order)) == runs:
            orders[pairing.evidence] = order
        elif pairing.labels is not None:
            _refuse_partial(pairing.evidence, pairing.labels, pairing.matches, paths, table)
    return orders


def _unique_matches(matches: Matches) -> list[int]:
    """The row of each run that exactly one row names."""
    return [matched[0] for matched in matches if len(matched) == 1]


def _pairings(rows: Rows, paths: Sequence[str], folder: Path) -> Iterator[_Pairing]:
    """Each way in which the rows may name the runs. A column of files is the only way, if there is one."""
    for column, cells in rows.labels.items():
        if column.lower() in FILE_COLUMNS:
            yield _Pairing(f"by the column '{column}'", _by_name(cells, paths, folder), labels=cells)
            return

    for column, cells in rows.labels.items():
        evidence = f"by the column '{column}'"
        is_numeric = all(re.fullmatch(_NUMBER, cell) for cell in cells)
        if not is_numeric:
            yield _Pairing(evidence, _by_name(cells, paths, folder), labels=cells)
        elif column.lower() in _NUMBERING_COLUMNS and len(cells) == len(paths):
            for matches in _by_number(cells, paths):
                yield _Pairing(evidence, matches)

    yield _Pairing("by the values in the files' names", [_by_values(rows, path) for path in paths])


def _by_number(cells: list[str], paths: Sequence[str]) -> Iterator[Matches]:
    """Match numeric `cells` with the last number in each path, then with the one before it, and so on."""
    numbers_in_paths = [re.findall(_NUMBER, path)[::-1] for path in paths]
    for numbers in zip(*numbers_in_paths, strict=False):
        matches = []
        for number in numbers:
            matches.append([k for k, cell in enumerate(cells) if float(cell) == float(number)])
        yield matches


def _by_name(cells: list[str], paths: Sequence[str], folder: Path) -> Matches:
    """Match by the strictest test that any row passes: the whole path, a part of it, one name in it, or a word."""
    labels = [cell.replace("\\", "/").rstrip("/") for cell in cells]

    # A label may be a path from the working folder, or from the table's. No path contains a null character.
    locations = [set() if "\0" in label else {Path(label).resolve(), (folder / label).resolve()} for label in labels]

    def rows_for(path: Path) -> list[int]:
        resolved = path.resolve()
        text = f"/{path.as_posix()}/"
        tests: list[Callable[[int, str], object]] = [
            lambda k, label: resolved in locations[k],
            lambda k, label: f"/{label}/" in text or text.endswith(f"/{label}{path.suffix}/"),
            lambda k, label: Path(label).name in (path.name, path.stem, *path.parts),
            lambda k, label: re.search(rf"(?i)(?<![^\W_]){re.escape(label)}(?![^\W_]|\.\d)", text),
        ]
        for test in tests:
            passing = [k for k, label in enumerate(labels) if label and test(k, label)]
            if passing:
                return passing
        return []

    matches = [rows_for(Path(path)) for path in paths]

    # A row that matches every run, such as a folder that holds them all, counts only where no other row does.
    common = set.intersection(*map(set, matches)) if len(paths) > 1 else set()
    specific_matches = []
    for matched in matches:
        specific = [k for k in matched if k not in common]
        specific_matches.append(specific or matched)
    return specific_matches


def _by_values(rows: Rows, path: str) -> list[int]:
    """The rows whose parameters are those that a path such as Re100_Ma0.2/p states."""
    agreements = []
    for name, values in zip(rows.names, rows.values.T, strict=True):
        if stated := re.findall(rf"(?i)(?<![a-z]){re.escape(name)}[_=-]?({_NUMBER})", path):
            agreements.append(np.isclose(values, float(stated[-1]), rtol=1e-9, atol=0))
    if not agreements:
        return []
    return np.flatnonzero(np.all(agreements, axis=0)).tolist()


def _refuse_partial(evidence: str, labels: list[str], matches: Matches, paths: Sequence[str], table: str) -> None:
    """Raise InputError if a column that names only some of the runs cannot be ignored.

    A column of files must name them all. Any other column of mostly distinct labels must agree with the runs' order.
    """
    column = evidence.split("'")[1]
    matched_rows = _unique_matches(matches)
    is_out_of_order = any(
        len(matched) == 1 and matched != [k] and matched_rows.count(matched[0]) == 1
        for k, matched in enumerate(matches)
    )
    mostly_distinct = len(set(labels)) > len(labels) / 2
    if column.lower() not in FILE_COLUMNS and not (is_out_of_order and mostly_distinct):
        return

    for path, matched in zip(paths, matches, strict=True):
        if len(matched) != 1:
            count = len(matched) or "no"
            raise InputError(f"{table} has {count} rows for {path}, {evidence}. It must name each run once.")
        row = matched[0]
        if matched_rows.count(row) > 1:
            raise InputError(f"{table}: the row for {labels[row]} fits two of the runs, of which one is {path}.")


def _check_order(row_count: int, paths: Sequence[str] | None, runs: int, table: str) -> None:
    """Raise InputError unless the rows can be taken in order: one for each run, and no sign of a shell's sorting."""
    if row_count != runs:
        raise InputError(
            f"{table} has {counted(row_count, 'row')} for {counted(runs, 'run')}. Give one for each, in order."
        )

    as_given = list(paths or [])
    by_number = sorted(as_given, key=natural_key)
    by_character = sorted(as_given)
    by_locale = sorted(as_given, key=lambda path: re.sub(r"[\W_]", "", path).casefold())
    if as_given not in (by_character, by_locale):
        return
    for early, late in zip(as_given, by_number, strict=True):
        if early != late:
            raise InputError(
                f"the runs are in alphabetical order, with {early} before {late}, and {table} does not say which row "
                "is whose. Give it a column `file`; or, if its rows go by number, put the pattern in quotes."
            )

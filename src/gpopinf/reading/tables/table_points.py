"""Which of a table's columns are positions and which are values, and the grid that its rows fill."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpopinf.reading.parsing.names import select, select_variables, split_unit
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn


def numeric_columns(table: Table, names: list[str]) -> dict[str, str]:
    """{column: variable} for those of `names` that are asked for, or else for all that hold numbers."""
    if table.settings.variables is None:
        for name in (name for name in names if table.kinds[name] != "number"):
            warn(f"{table.source}: the column '{name}' holds no numbers and is left out.")
        names = [name for name in names if table.kinds[name] == "number"]
    chosen = select_variables(names, table.settings, table.source)
    if not chosen:
        raise InputError(f"{table.source} has no column of numbers beside its times.")
    if table.caveat and not "".join(chosen.values()).isascii():
        warn(table.caveat)
    return chosen


def declared_positions(table: Table) -> list[str]:
    """The columns that the user or the format calls positions."""
    if table.settings.space:
        return list(select(list(table.columns), table.settings.space, f"--space: {table.source}"))
    return [name for name in table.columns if table.attrs.get(name, {}).get("axis") in ("X", "Y", "Z")]


def labels_of(table: Table, name: str) -> Array:
    """A column's numbers, or else its text, (rows,)."""
    return table.numbers(name, strict=False) if table.kinds[name] == "number" else np.array(table.cells(name))


def points_of(
    table: Table, positions: list[str], *, merge: bool
) -> tuple[Array, dict[str, int], dict[str, xr.Variable]]:
    """Each row's point, (rows,); the dimensions of the points; and their coordinates.

    Points are sorted, so the order of the rows does not matter. Rows at one position are one point only with `merge`.
    """
    labels = {
        name: table.numbers(name) if table.kinds[name] == "number" else labels_of(table, name) for name in positions
    }
    for name in (name for name, values in labels.items() if pd.isna(values).any()):
        raise InputError(f"{table.place(int(pd.isna(labels[name]).argmax()))}: the row has no position in '{name}'.")
    named = {name: split_unit(name) for name in positions}
    attrs = {
        name: {"units": unit} if (unit := named[name][1] or table.attrs.get(name, {}).get("units")) else {}
        for name in positions
    }
    where = first = np.arange(len(table.rows))
    if positions:
        axes = {name: np.unique(values, return_inverse=True) for name, values in labels.items()}
        codes = np.column_stack([code for _, code in axes.values()])
        _, distinct, inverse = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        if merge or len(distinct) == len(where):
            where, first = inverse.ravel(), distinct
            sizes = {named[name][0]: len(values) for name, (values, _) in axes.items() if len(values) > 1}
            if np.prod(list(sizes.values()), dtype=float) == len(first):  # a full grid
                grid = {
                    named[name][0]: xr.Variable(named[name][0], values, attrs[name]).squeeze()
                    for name, (values, _) in axes.items()
                }
                return where, sizes, grid
    grid = {named[name][0]: xr.Variable("point", values[first], attrs[name]) for name, values in labels.items()}
    return where, {"point": len(first)}, grid


def placed(values: Array, when: Any, where: Array, count: int, sizes: dict[str, int], attrs: Any) -> xr.Variable:
    """A field of `count` times, with `values` at the times `when` and the points `where`, and missing elsewhere."""
    points = int(np.prod(list(sizes.values())))
    if count * points > limits.ARRAY_VALUES:
        raise InputError(
            f"{count:,} times at {points:,} positions exceed the limit of {limits.ARRAY_VALUES:,} "
            "values. Check --space."
        )
    field = np.full((count, points), np.nan, dtype=values.dtype)
    field[when, where] = values
    return xr.Variable(("time", *sizes), field.reshape(count, *sizes.values()), attrs)

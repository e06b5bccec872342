"""Which of a table's columns are positions and which are values, and the grid that its rows fill."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gpopinf.reading.parsing.names import select, select_variables, split_unit
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn


class Points(NamedTuple):
    """The points in space that the rows of a table belong to."""

    of_row: Array  # the flat index of each row's point, (rows,)
    sizes: dict[str, int]  # the dimensions: the axes of a grid, or else just `point`
    coordinates: dict[str, xr.Variable]


def numeric_columns(table: Table, names: list[str]) -> dict[str, str]:
    """Those of the columns `names` that are asked for, or else all that hold numbers, as {column: variable}."""
    if table.settings.variables is None:
        for name in names:
            if table.kinds[name] != "number":
                warn(f"{table.source}: the column '{name}' holds no numbers and is left out.")
        names = [name for name in names if table.kinds[name] == "number"]

    chosen = select_variables(names, table.settings, table.source)
    if not chosen:
        raise InputError(f"{table.source} has no column of numbers beside its times.")
    if table.encoding_warning and not "".join(chosen.values()).isascii():
        warn(table.encoding_warning)
    return chosen


def declared_positions(table: Table) -> list[str]:
    """The columns that the user or the format declares to be positions."""
    if table.settings.space:
        return list(select(list(table.columns), table.settings.space, f"--space: {table.source}"))
    return [name for name in table.columns if table.attrs.get(name, {}).get("axis") in ("X", "Y", "Z")]


def labels_of(table: Table, name: str, *, strict: bool) -> Array:
    """A column's numbers, or else its text, (rows,). `strict` is as in `Table.numbers`."""
    if table.kinds[name] == "number":
        return table.numbers(name, strict=strict)
    return np.array(table.cells(name))


def points_of(table: Table, positions: list[str], *, merge: bool) -> Points:
    """The points that the columns `positions` define: a grid if they fill one, and otherwise a list.

    Points are sorted, so the order of the rows does not matter. Rows at the same position are one point only with
    `merge`. Without it, such a table has a point for each row, in the order of the rows.
    """
    labels = {name: labels_of(table, name, strict=True) for name in positions}
    for name, values in labels.items():
        is_missing = pd.isna(values)
        if is_missing.any():
            raise InputError(f"{table.place(int(is_missing.argmax()))}: the row has no position in '{name}'.")

    point_of_row = np.arange(len(table.rows))
    row_of_point = point_of_row
    if positions:
        axes = {}
        axis_indices = []
        for name, values in labels.items():
            axes[name], indices = np.unique(values, return_inverse=True)
            axis_indices.append(indices)
        _, first_rows, inverse = np.unique(
            np.column_stack(axis_indices), axis=0, return_index=True, return_inverse=True
        )
        if merge or len(first_rows) == len(table.rows):
            point_of_row = inverse.ravel()
            row_of_point = first_rows
            sizes = {split_unit(name)[0]: len(axis) for name, axis in axes.items() if len(axis) > 1}
            if np.prod(list(sizes.values()), dtype=float) == len(row_of_point):
                return Points(point_of_row, sizes, _grid_coordinates(table, axes))

    coordinates = {}
    for name, values in labels.items():
        stem, attrs = _stem_and_attrs(table, name)
        coordinates[stem] = xr.Variable("point", values[row_of_point], attrs)
    return Points(point_of_row, {"point": len(row_of_point)}, coordinates)


def _grid_coordinates(table: Table, axes: dict[str, Array]) -> dict[str, xr.Variable]:
    """A coordinate for the distinct values of each column. One that has a single value is a scalar."""
    coordinates = {}
    for name, axis in axes.items():
        stem, attrs = _stem_and_attrs(table, name)
        coordinates[stem] = xr.Variable(stem, axis, attrs).squeeze()
    return coordinates


def _stem_and_attrs(table: Table, name: str) -> tuple[str, dict[str, str]]:
    """A column's name without its unit, and the attributes that give the unit."""
    stem, unit = split_unit(name)
    unit = unit or table.attrs.get(name, {}).get("units")
    return stem, {"units": unit} if unit else {}


def scatter_field(values: Array, time_indices: Array | int, time_count: int, points: Points, attrs: Any) -> xr.Variable:
    """A field, (time, *points.sizes), with `values` at the `time_indices` and the rows' points, and NaN elsewhere."""
    point_count = int(np.prod(list(points.sizes.values())))
    if time_count * point_count > limits.ARRAY_VALUES:
        raise InputError(
            f"{time_count:,} times at {point_count:,} positions exceed the limit of {limits.ARRAY_VALUES:,} "
            "values. Check --space."
        )
    field = np.full((time_count, point_count), np.nan, dtype=values.dtype)
    field[time_indices, points.of_row] = values
    return xr.Variable(("time", *points.sizes), field.reshape(time_count, *points.sizes.values()), attrs)


def static_field(values: Array, points: Points, attrs: Any) -> xr.Variable:
    """A field without a time axis, from a value for each row, (rows,)."""
    return scatter_field(values, time_indices=0, time_count=1, points=points, attrs=attrs)[0]

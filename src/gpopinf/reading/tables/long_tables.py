"""Tables in long format, which have a row for each point: either at one time, or with a column of times."""

import re
import shlex

import numpy as np
import pandas as pd
import xarray as xr

from gpopinf.reading.arrays.pieces import snapshot_piece
from gpopinf.reading.parsing.names import BARE_NAME, is_position, match, time_rank
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.table_points import (
    declared_positions,
    labels_of,
    numeric_columns,
    points_of,
    scatter_field,
    static_field,
)
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

_REPLICATE = re.compile(r"rep(l|licate|eat|etition)?[ _.]?(id|no|nr|number)?", re.IGNORECASE)
_LEAST_FILLED_SHARE = 0.5  # of all the pairs of a time and a position, that a long table has rows for
_LEAST_ROWS_PER_TIME = 1.5  # on average, before positions are sought


def positions_in_long_table(table: Table, names: list[str], times: Array) -> list[str]:
    """The columns among `names` that give the positions of the rows of one time. `times` is (rows,).

    There are none if the times hardly repeat, or if those rows are repeated measurements. Raises InputError if other
    columns tell the rows apart, and it is not evident what they mean.
    """
    settings = table.settings
    time_codes, distinct_times = pd.factorize(times)
    time_count = len(distinct_times)
    declared = declared_positions(table)
    if declared or time_count > len(times) / _LEAST_ROWS_PER_TIME:
        return declared

    # Number the distinct values of each column that is not asked for as a variable.
    codes = {}
    for name in names:
        if not match(name, settings.variables or []):
            codes[name], _ = pd.factorize(labels_of(table, name, strict=False), use_na_sentinel=False)
    most_rows = np.bincount(time_codes).max()  # at any one time

    def recur_at_most_times(columns: list[str]) -> bool:
        point_count = _count_distinct([codes[name] for name in columns])
        fills_one_time = point_count * _LEAST_FILLED_SHARE <= most_rows
        return bool(fills_one_time and point_count * time_count * _LEAST_FILLED_SHARE <= len(times))

    def identify_rows(columns: list[str]) -> bool:
        return _count_distinct([time_codes, *(codes[name] for name in columns)]) == len(times)

    # A key varies among the rows of one time, and takes much the same values at every time.
    keys = []
    for name, column_codes in codes.items():
        pair_count = len(np.unique(column_codes * time_count + time_codes))
        fewest_pairs = _LEAST_FILLED_SHARE * time_count * (column_codes.max() + 1)
        if pair_count > time_count and pair_count > fewest_pairs and recur_at_most_times([name]):
            keys.append(name)

    positions = [name for name in keys if is_position(name)]
    if positions and len(positions) < len(names) and identify_rows(positions) and recur_at_most_times(positions):
        constant_positions = [name for name in codes if is_position(name) and not codes[name].any()]
        return positions + constant_positions

    if keys and time_count > 1 and identify_rows(keys) and settings.all_required:
        _report_unexplained_keys(table, keys, most_rows)
    elif settings.variables is None and most_rows >= limits.MIN_TIMES and any(map(is_position, names)):
        warn(
            f"{table.source}: each time occurs up to {most_rows} times. "
            "If the rows are points of a field, give --space."
        )
    return []


def _count_distinct(columns: list[Array]) -> int:
    """The number of distinct rows in these columns."""
    return len(np.unique(np.column_stack(columns), axis=0))


def _report_unexplained_keys(table: Table, keys: list[str], most_rows: int) -> None:
    """Raise InputError, or only warn if the variables are chosen or the `keys` are named like replicates."""
    message = (
        f"{table.source}: each time occurs up to {most_rows} times, and {', '.join(keys)} tells those rows apart. "
        f"If they are points of a field, give --space {shlex.quote(','.join(keys))}. "
        "If they are runs, save one file for each."
    )
    if table.settings.variables is None and not all(map(_REPLICATE.fullmatch, keys)):
        raise InputError(f"{message} If they are repeated measurements, name the columns to use with --variables.")
    warn(f"{message} They are read as repeated measurements.")


def long_fields(
    table: Table, names: list[str], positions: list[str], time_indices: Array
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """The fields in the columns `names`, and their spatial coordinates.

    `time_indices`, (rows,), numbers each row's time from zero. A point that has no row at some time is NaN there.
    """
    points = points_of(table, positions, merge=bool(positions))
    pair_codes = time_indices * (points.of_row.max() + 1) + points.of_row
    is_repeat = pd.Series(pair_codes).duplicated().to_numpy()
    if is_repeat.any():
        raise InputError(
            f"{table.place(int(is_repeat.argmax()))}: an earlier row has the same time and {', '.join(positions)}. "
            "Name every column that tells the points apart with --space."
        )

    chosen = numeric_columns(table, [name for name in names if name not in positions])
    time_count = int(time_indices.max()) + 1
    fields = {}
    for column, variable in chosen.items():
        values = table.numbers(column)
        fields[variable] = scatter_field(values, time_indices, time_count, points, table.attrs.get(column))
    return fields, points.coordinates


def snapshot(table: Table) -> xr.Dataset:
    """Read a table of one time, which has a row for each point. Without a header, it is a matrix of values."""
    names = [name for name in table.columns if name != table.index]
    if not table.has_header and not table.settings.space:
        values = np.column_stack([table.numbers(name) for name in names]).squeeze()
        dimensions = ["point"] if values.ndim == 1 else ["axis_1", "axis_2"][: values.ndim]
        return snapshot_piece({BARE_NAME: xr.Variable(dimensions, values)}, {})

    # Columns that are named like positions are taken as such, provided that others are left to be the variables.
    names = [name for name in names if time_rank(name) != 0]
    named_positions = [name for name in names if is_position(name) and not match(name, table.settings.variables or [])]
    positions = declared_positions(table)
    if not positions and len(named_positions) < len(names) and len(table.rows) > 1:
        positions = named_positions

    points = points_of(table, positions, merge=False)
    if len(points.of_row) <= 1:  # a single row holds scalars
        points = points._replace(sizes={})
    chosen = numeric_columns(table, [name for name in names if name not in positions])
    fields = {}
    for column, variable in chosen.items():
        fields[variable] = static_field(table.numbers(column), points, table.attrs.get(column))
    return snapshot_piece(fields, points.coordinates)

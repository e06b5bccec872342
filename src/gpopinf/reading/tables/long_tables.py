"""Tables with a row for each point: of one time, or with a column of times."""

import re
import shlex

import numpy as np
import pandas as pd
import xarray as xr

from gpopinf.reading.arrays.pieces import snapshot_piece
from gpopinf.reading.parsing.names import BARE_NAME, is_position, match, time_rank
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.table_points import declared_positions, labels_of, numeric_columns, placed, points_of
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

_REPLICATE = re.compile(r"rep(l|licate|eat|etition)?[ _.]?(id|no|nr|number)?", re.IGNORECASE)
_FILLED = 0.5  # the share of all pairs of a time and a position that a long table has rows for
Fields = tuple[dict[str, xr.Variable], dict[str, xr.Variable]]  # the variables, and their grid


def positions_in_long_table(table: Table, names: list[str], times: Array) -> list[str]:
    """The columns that tell apart the rows of one time; none if those rows are repeated measurements."""
    when, distinct = pd.factorize(times)
    settings, declared = table.settings, declared_positions(table)
    if declared or len(distinct) > len(times) / 1.5:
        return declared
    free = [name for name in names if not match(name, settings.variables or [])]
    codes = {name: pd.factorize(labels_of(table, name), use_na_sentinel=False)[0] for name in free}
    most = np.bincount(when).max()

    def recurs(keys: list[str]) -> bool:
        points = len(np.unique(np.column_stack([codes[name] for name in keys]), axis=0))
        return bool(points * _FILLED <= most and points * len(distinct) * _FILLED <= len(times))

    def separates(keys: list[str]) -> bool:
        return len(np.unique(np.column_stack([when, *(codes[name] for name in keys)]), axis=0)) == len(times)

    pairs = {name: len(np.unique(codes[name] * len(distinct) + when)) for name in free}
    keys = [
        name
        for name in free
        if pairs[name] > len(distinct)
        and pairs[name] > _FILLED * len(distinct) * (codes[name].max() + 1)
        and recurs([name])
    ]
    evident = [name for name in keys if is_position(name)]
    if evident and len(evident) < len(names) and separates(evident) and recurs(evident):
        return evident + [name for name in free if is_position(name) and not codes[name].any()]
    if keys and len(distinct) > 1 and separates(keys) and settings.all_required:
        message = f"{table.source}: each time occurs up to {most} times, and {', '.join(keys)} tells those rows apart. "
        message += f"If they are points of a field, give --space {shlex.quote(','.join(keys))}. "
        message += "If they are runs, save one file for each."
        if settings.variables is None and not all(map(_REPLICATE.fullmatch, keys)):
            raise InputError(f"{message} If they are repeated measurements, name the columns to use with --variables.")
        warn(f"{message} They are read as repeated measurements.")
    elif settings.variables is None and most >= limits.MIN_TIMES and any(map(is_position, names)):
        warn(f"{table.source}: each time occurs up to {most} times. If the rows are points of a field, give --space.")
    return []


def long_fields(table: Table, names: list[str], positions: list[str], when: Array) -> Fields:
    """`when`, (rows,), numbers each row's time from zero. A point without a row at some time is missing there."""
    where, sizes, grid = points_of(table, positions, merge=bool(positions))
    repeated = pd.Series(when * (where.max() + 1) + where).duplicated().to_numpy()
    if repeated.any():
        raise InputError(
            f"{table.place(int(repeated.argmax()))}: an earlier row has the same time and {', '.join(positions)}. "
            "Name every column that tells the points apart with --space."
        )
    chosen = numeric_columns(table, [name for name in names if name not in positions])
    count = int(when.max()) + 1
    return {
        new: placed(table.numbers(old), when, where, count, sizes, table.attrs.get(old)) for old, new in chosen.items()
    }, grid


def snapshot(table: Table) -> xr.Dataset:
    """A table of one time, with a row for each point; or without a header, a matrix of values."""
    names = [name for name in table.columns if name != table.index]
    if not table.has_header and not table.settings.space:
        values = np.column_stack([table.numbers(name) for name in names]).squeeze()
        return snapshot_piece(
            {BARE_NAME: xr.Variable(["point"] if values.ndim == 1 else ["axis_1", "axis_2"][: values.ndim], values)}, {}
        )
    names = [name for name in names if time_rank(name) != 0]
    evident = [name for name in names if is_position(name) and not match(name, table.settings.variables or [])]
    positions = declared_positions(table) or (evident if len(evident) < len(names) and len(table.rows) > 1 else [])
    where, sizes, grid = points_of(table, positions, merge=False)
    chosen = numeric_columns(table, [name for name in names if name not in positions])
    sizes = sizes if len(where) > 1 else {}
    return snapshot_piece(
        {new: placed(table.numbers(old), 0, where, 1, sizes, table.attrs.get(old))[0] for old, new in chosen.items()},
        grid,
    )

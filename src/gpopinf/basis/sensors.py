"""Measurements of some of a model's variables, at some of its points, put in their places on its grid."""

from collections.abc import Hashable
from math import prod

import numpy as np
import xarray as xr

from gpopinf.basis.layout import layout_of, root_weights, template_of
from gpopinf.basis.lifting import lift
from gpopinf.basis.positivity import logarithm
from gpopinf.reading.arrays.alignment import renumbered
from gpopinf.reading.arrays.components import split_into_parts
from gpopinf.reading.arrays.grids import conformed_to, variable_names
from gpopinf.reading.arrays.pieces import is_unnamed
from gpopinf.reading.parsing.names import is_position, match
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.storage.store import get_json

_CHUNK_VALUES = 4_000_000  # on the whole grid, which are held in memory at once
_ON_GRID_TOLERANCE = 1e-3  # relative to the distance between neighbouring points


def at_sensors(model: xr.Dataset, piece: xr.Dataset, label: str) -> tuple[Array, Array]:
    """The indices, (s,), of the model's points that `piece` measures, and its `scaled_state` there, (times, s)."""
    template = template_of(model)
    available = variable_names(piece)
    piece = renumbered(piece, template, label, "the model")

    measured_names: dict[Hashable, str] = {}  # from the model's name to that in `piece`
    for name in variable_names(template):
        if measured_name := match(name, available):
            measured_names[name] = measured_name
    if not measured_names:
        raise InputError(f"{label} has none of the model's variables: {', '.join(variable_names(template)[:12])}.")
    indices = {key: _grid_indices(piece[measured], template[key], label) for key, measured in measured_names.items()}

    def on_whole_grid(rows: slice) -> xr.Dataset:
        times = piece["time"].values[rows]
        fields = {}
        for name, model_field in template.items():
            if name in measured_names:
                measured = piece.variables[measured_names[name]].transpose("time", ...)[rows]
                fields[name] = _embedded(measured, indices[name], model_field)
            else:
                fields[name] = _all_missing(model_field, len(times))
        return xr.Dataset(fields, {"time": times})

    # Lifting and scaling need the whole grid, so a few times at once are put on it.
    times_per_chunk = max(1, _CHUNK_VALUES // model.sizes["point"])
    blocks = []
    for first in range(0, piece.sizes["time"], times_per_chunk):
        values = scaled_state(model, on_whole_grid(slice(first, first + times_per_chunk)), label)
        points = np.flatnonzero(~np.isnan(values).all(axis=0))
        blocks.append((points, values[:, points]))
    return join_along_time(blocks)


def _embedded(measured: xr.Variable, indices: Array, model_field: xr.DataArray) -> xr.Variable:
    """The `measured` values at their `indices` on the grid of `model_field`, with the other points missing."""
    count = measured.sizes["time"]
    values = np.full((count, prod(_space_of(model_field).values())), np.nan, np.result_type(measured, model_field))
    values[:, indices] = measured.values.reshape(count, -1)
    return _as_field(values, model_field, measured.attrs)


def _all_missing(model_field: xr.DataArray, count: int) -> xr.Variable:
    """`count` snapshots on the grid of `model_field`, with every value missing."""
    values = np.full((count, prod(_space_of(model_field).values())), np.nan, np.result_type(float, model_field))
    return _as_field(values, model_field, {})


def _as_field(values: Array, model_field: xr.DataArray, attrs: dict) -> xr.Variable:
    """`values`, (times, points), on the grid of `model_field`."""
    if values.dtype.kind == "c":  # Otherwise the imaginary part of a gap would be zero.
        values = np.where(np.isnan(values), complex(np.nan, np.nan), values)
    space = _space_of(model_field)
    return xr.Variable(["time", *space], values.reshape(len(values), *space.values()), attrs)


def _space_of(field: xr.DataArray) -> dict[Hashable, int]:
    """The sizes of the dimensions other than time."""
    return {dim: size for dim, size in field.sizes.items() if dim != "time"}


def join_along_time(blocks: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Join pairs of point indices and values, (times, points), along time, on the union of their points.

    Returns that union and the values, which are NaN where a block lacks a point.
    """
    all_points = np.unique(np.concatenate([points for points, _ in blocks]))
    time_count = sum(len(values) for _, values in blocks)
    joined = np.full((time_count, len(all_points)), np.nan)
    first = 0
    for points, values in blocks:
        joined[first : first + len(values), np.searchsorted(all_points, points)] = values
        first += len(values)
    return all_points, joined


def _grid_indices(measured: xr.DataArray, model_field: xr.DataArray, label: str) -> Array:
    """For each point of `measured`, its flat index in `model_field`. The points are matched by their coordinates."""
    measured_space = _space_of(measured)
    model_space = _space_of(model_field)
    shared = _shared_coordinates(measured, model_field)

    # Plain arrays of the same shape are matched point by point.
    has_unnamed_dims = _all_unnamed(measured_space) or _all_unnamed(model_space)
    if not shared and has_unnamed_dims and list(measured_space.values()) == list(model_space.values()):
        return np.arange(prod(measured_space.values()))

    # A dimension that no shared coordinate covers must be complete, and is matched by position.
    measured_coordinates = [measured[name].variable for name in shared]
    model_coordinates = [model_field[name].variable for name in shared]
    for dim, size in model_space.items():
        if any(dim in coordinate.dims for coordinate in model_coordinates):
            continue
        if measured_space.get(dim) != size:
            raise InputError(
                f"{label}: '{measured.name}' has the points {measured_space}, and the model {model_space}. "
                f"To say which of those are measured, give their coordinates along '{dim}', "
                "or the whole grid with the rest missing."
            )
        positions = xr.Variable([dim], np.arange(size))
        measured_coordinates.append(positions)
        model_coordinates.append(positions)

    if not model_coordinates:
        if prod(measured_space.values()) > 1:
            raise InputError(
                f"{label}: '{measured.name}' has the points {measured_space}, but in the model it is one value."
            )
        return np.zeros(1, dtype=int)

    sensor_columns = [_at_every_point(coordinate, measured_space) for coordinate in measured_coordinates]
    grid_columns = [_at_every_point(coordinate, model_space) for coordinate in model_coordinates]
    if all(map(np.array_equal, sensor_columns, grid_columns)):
        return np.arange(len(grid_columns[0]))
    return _nearest(sensor_columns, grid_columns, f"{label}: '{measured.name}'")


def _shared_coordinates(measured: xr.DataArray, model_field: xr.DataArray) -> list[Hashable]:
    """The spatial coordinates that both have. Dimensions and positions are preferred to any others."""
    shared = []
    for name, coordinate in model_field.coords.items():
        if name in measured.coords and coordinate.ndim and "time" not in (*coordinate.dims, *measured[name].dims):
            shared.append(name)
    model_space = _space_of(model_field)
    return [name for name in shared if name in model_space or is_position(str(name))] or shared


def _all_unnamed(space: dict[Hashable, int]) -> bool:
    return all(is_unnamed(str(dim)) for dim in space)


def _at_every_point(coordinate: xr.Variable, space: dict[Hashable, int]) -> Array:
    """The coordinate's value at each point of a grid, in flat order."""
    return coordinate.set_dims(space).transpose(*space).values.ravel()


def _nearest(sensor_columns: list[Array], grid_columns: list[Array], label: str) -> Array:
    """The index of the grid point nearest to each sensor. Each list holds one array for each coordinate.

    Labels must agree exactly, and a position must lie within a cell of the grid.
    """
    from scipy.spatial import KDTree

    # A numeric coordinate is divided by its range on the grid. Different labels are put far apart.
    scaled_columns = []
    for sensor_column, grid_column in zip(sensor_columns, grid_columns, strict=True):
        joined = np.concatenate([sensor_column, grid_column])
        if joined.dtype.kind in "fiu":
            extent = np.nanmax(grid_column) - np.nanmin(grid_column) or 1.0
            scaled_columns.append(np.nan_to_num(joined / extent, nan=1e9))
        else:
            scaled_columns.append(1e3 * np.unique(joined.astype(str), return_inverse=True)[1])
    sensors, grid = np.split(np.column_stack(scaled_columns), [len(sensor_columns[0])])
    tree = KDTree(grid)
    distances, indices = tree.query(sensors)

    # A cell's size is the distance from its point to the furthest of 2d neighbours, in d dimensions.
    neighbour_count = min(2 * len(grid_columns), len(grid) - 1)
    neighbour_distances = tree.query(grid[indices], [neighbour_count + 1])[0][:, 0]
    cell_sizes = np.minimum(neighbour_distances, 1)

    def worst_position() -> str:
        worst = np.argsort(-distances / (cell_sizes + 1e-300))[0]
        return ", ".join(str(column[worst]) for column in sensor_columns)

    if (distances > cell_sizes).any():
        raise InputError(f"{label} has a point at {worst_position()}, which is not on the model's grid.")
    if len(np.unique(indices)) < len(indices):
        raise InputError(f"{label} has two points at one of the model's. Give one series for each, on its grid.")
    if (distances > _ON_GRID_TOLERANCE * cell_sizes).any():
        position = worst_position()
        warn(f"{label} has points between the model's, such as {position}. Each is taken as the nearest of those.")
    return np.asarray(indices)


def scaled_state(model: xr.Dataset, snapshots: xr.Dataset, what: str) -> Array:
    """The `snapshots` as state vectors, (times, n): lifted, scaled, weighted and centred as the training data were."""
    aligned = conformed_to(snapshots, template_of(model), what, "the model")
    fields = lift({str(name): aligned[name] for name in aligned.data_vars}, get_json(model, "settings")["lift"])
    fields = split_into_parts(fields, get_json(model, "components", {}))

    count = aligned.sizes["time"]
    blocks = []
    for part in layout_of(model):
        field = fields[part.name]
        if part.logarithm:
            field = logarithm(field, f"{what}: '{part.name}'")
        blocks.append(field.transpose("time", *part.space).values.reshape(count, -1) / part.scale)
    return np.hstack(blocks) * root_weights(model) - model["mean"].values

"""Measurements of some of a model's variables, at some of its points, put in their places on its grid."""

from math import prod

import numpy as np
import xarray as xr

from gpopinf.basis.layout import layout_of, root_weights, template_of
from gpopinf.basis.lifting import lift
from gpopinf.basis.positivity import logarithm
from gpopinf.reading.arrays.alignment import renumbered
from gpopinf.reading.arrays.components import taken_apart
from gpopinf.reading.arrays.grids import like, variable_names
from gpopinf.reading.arrays.pieces import is_unnamed
from gpopinf.reading.parsing.names import is_position, match
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.storage.store import get_json

_CHUNK = 4_000_000  # values on the whole grid
_ON_GRID = 1e-3  # of the distance between neighbouring points


def at_sensors(model: xr.Dataset, piece: xr.Dataset, label: str) -> tuple[Array, Array]:
    """Which of the model's n points `piece` measures, (s,); and its values there, (times, s), as `scaled_state`'s."""
    template, available = template_of(model), variable_names(piece)
    piece = renumbered(piece, template, label, "the model")
    found = {name: own for name in variable_names(template) if (own := match(name, available))}
    if not found:
        raise InputError(f"{label} has none of the model's variables: {', '.join(variable_names(template)[:12])}.")
    places = {name: _places(piece[own], template[name], label) for name, own in found.items()}

    def scaled(rows: slice) -> Array:
        times, fields = piece["time"].values[rows], {}
        for name, empty in template.items():
            space = {dim: size for dim, size in empty.sizes.items() if dim != "time"}
            given = piece.variables[found[name]].transpose("time", ...)[rows] if name in found else None
            whole = np.full(
                (len(times), prod(space.values())), np.nan, np.result_type(float if given is None else given, empty)
            )
            if given is not None:
                whole[:, places[str(name)]] = given.values.reshape(len(times), -1)
            if whole.dtype.kind == "c":
                whole = np.where(np.isnan(whole), complex(np.nan, np.nan), whole)  # or a gap's imaginary part is zero
            attrs = {} if given is None else given.attrs
            fields[name] = xr.Variable(["time", *space], whole.reshape(len(times), *space.values()), attrs)
        return scaled_state(model, xr.Dataset(fields, {"time": times}), label)

    step, blocks = max(1, _CHUNK // model.sizes["point"]), []
    for first in range(0, piece.sizes["time"], step):
        values = scaled(slice(first, first + step))
        blocks.append((seen := np.flatnonzero(~np.isnan(values).all(axis=0)), values[:, seen]))
    return side_by_side(blocks)


def side_by_side(blocks: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Pairs of points and values, (times, points), end to end on all of their points."""
    points = np.unique(np.concatenate([own for own, _ in blocks]))
    values, first = np.full((sum(len(each) for _, each in blocks), len(points)), np.nan), 0
    for own, each in blocks:
        values[first : first + len(each), np.searchsorted(points, own)] = each
        first += len(each)
    return points, values


def _places(given: xr.DataArray, empty: xr.DataArray, label: str) -> Array:
    """For each of the points of `given`, its number among those of `empty`. They are matched by their coordinates."""
    mine, theirs = ({dim: size for dim, size in each.sizes.items() if dim != "time"} for each in (given, empty))
    shared = [
        name
        for name, each in empty.coords.items()
        if name in given.coords and each.ndim and "time" not in (*each.dims, *given[name].dims)
    ]
    shared = [name for name in shared if name in theirs or is_position(str(name))] or shared
    unnamed = any(all(is_unnamed(str(dim)) for dim in each) for each in (mine, theirs))
    if not shared and unnamed and list(mine.values()) == list(theirs.values()):
        return np.arange(prod(mine.values()))
    pairs = [(given[name].variable, empty[name].variable) for name in shared]
    for dim in (dim for dim in theirs if not any(dim in grid.dims for _, grid in pairs)):
        if mine.get(dim) != theirs[dim]:
            raise InputError(
                f"{label}: '{given.name}' has the points {mine}, and the model {theirs}. To say which of those are "
                f"measured, give their coordinates along '{dim}', or the whole grid with the rest missing."
            )
        pairs.append((xr.Variable(dim, np.arange(theirs[dim])),) * 2)
    if not pairs:
        if prod(mine.values()) > 1:
            raise InputError(f"{label}: '{given.name}' has the points {mine}, but in the model it is one value.")
        return np.zeros(1, dtype=int)
    asked, grid = (
        [pair[k].set_dims(sizes).transpose(*sizes).values.ravel() for pair in pairs]
        for k, sizes in enumerate((mine, theirs))
    )
    if all(map(np.array_equal, asked, grid)):
        return np.arange(len(grid[0]))
    return _nearest(asked, grid, f"{label}: '{given.name}'")


def _nearest(asked: list[Array], grid: list[Array], label: str) -> Array:
    """Each list has one column for each coordinate. Labels must agree, and positions lie within a cell."""
    from scipy.spatial import KDTree

    columns = []
    for own, known in zip(asked, grid, strict=True):
        both = np.concatenate([own, known])
        if both.dtype.kind in "fiu":
            columns.append(np.nan_to_num(both / (np.nanmax(known) - np.nanmin(known) or 1.0), nan=1e9))
        else:
            columns.append(1e3 * np.unique(both.astype(str), return_inverse=True)[1])
    own, known = np.split(np.column_stack(columns), [len(asked[0])])
    tree = KDTree(known)
    distance, places = tree.query(own)
    cell = np.minimum(tree.query(known[places], [min(2 * len(grid), len(known) - 1) + 1])[0][:, 0], 1)
    where = [", ".join(str(column[k]) for column in asked) for k in np.argsort(-distance / (cell + 1e-300))[:1]]
    if (distance > cell).any():
        raise InputError(f"{label} has a point at {where[0]}, which is not on the model's grid.")
    if len(np.unique(places)) < len(places):
        raise InputError(f"{label} has two points at one of the model's. Give one series for each, on its grid.")
    if (distance > _ON_GRID * cell).any():
        warn(f"{label} has points between the model's, such as {where[0]}. Each is taken as the nearest of those.")
    return np.asarray(places)


def scaled_state(model: xr.Dataset, snapshots: xr.Dataset, what: str) -> Array:
    """(times, n): lifted, scaled and centred as the training data were."""
    aligned = like(snapshots, template_of(model), what, "the model")
    fields = lift({str(name): aligned[name] for name in aligned.data_vars}, get_json(model, "settings")["lift"])
    fields = taken_apart(fields, get_json(model, "components", {}))
    fields = fields | {
        part.name: logarithm(fields[part.name], f"{what}: '{part.name}'") for part in layout_of(model) if part.logarithm
    }
    count = aligned.sizes["time"]
    blocks = [
        fields[part.name].transpose("time", *part.space).values.reshape(count, -1) / part.scale
        for part in layout_of(model)
    ]
    return np.hstack(blocks) * root_weights(model) - model["mean"].values

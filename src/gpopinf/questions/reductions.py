"""The functions of a whole path: over its times, over its points, and at one point."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf import expressions
from gpopinf.expressions import Tree
from gpopinf.reading.arrays.positions import positions_of, resampled, space_of
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, counted


class Reductions:
    """Evaluates expressions in Variables along any of `path`, `time` and the dimensions of a grid.

    Means and extremes skip missing values.
    """

    def __init__(self, grid: xr.Dataset, weights: Mapping[str, xr.Variable]) -> None:
        self._grid = grid
        self._weights = list(weights.values())

    def evaluate(self, tree: Tree, values: Mapping[str, Any], times: Array, where: str) -> xr.Variable:
        """The value of `tree`, whose names have these `values`. `where` starts any error message."""
        if not isinstance(tree, tuple):
            value = values[tree] if isinstance(tree, str) else tree
            return value if isinstance(value, xr.Variable) else xr.Variable((), float(value))

        operator = tree[0]
        operands = [self.evaluate(branch, values, times, where) for branch in tree[1:]]
        if operator.endswith("()"):  # the parser's mark of a reduction
            return self._reduce(operator.removesuffix("()"), operands, times, where)

        # Any other operator acts elementwise, on operands that are passed to it under placeholder names.
        placeholders = {str(k): operand for k, operand in enumerate(operands)}
        result: xr.Variable = expressions.evaluate((operator, *placeholders), placeholders)
        return result

    def _reduce(self, name: str, operands: list[xr.Variable], times: Array, where: str) -> xr.Variable:
        """Apply the reduction `name` to its first operand. Any others are coordinates, or the level of a crossing."""
        operand, *arguments = operands
        if operand.dtype.kind == "c":
            raise InputError(f"{where}: {name} needs real values. Put a complex variable in abs.")
        if name == "at":
            return self._at(operand, arguments, where)

        space_dims = [dim for dim in operand.dims if dim not in ("path", "time")]
        statistic = name.removeprefix("space_")
        if statistic in ("max", "min", "mean"):
            dims = list(space_dims)
            if "time" in operand.dims and not name.startswith("space_"):
                dims.append("time")
            if statistic == "mean":
                return self._mean(operand, dims)
            return _extreme(operand, dims, largest=statistic == "max")

        # The other reductions take a series in time.
        if space_dims or "time" not in operand.dims:
            kind = "a field; put it in space_mean, space_max or at" if space_dims else "a number"
            raise InputError(f"{where}: {name} needs a series in time, and was given {kind}.")
        if name == "final":
            return operand.isel(time=-1)
        if len(times) < 2:
            raise InputError(f"{where}: {name} needs two times or more.")
        if name == "integral":
            return _along_time(operand, lambda series: np.trapezoid(series, times))

        level = arguments[0]
        if not set(level.dims) <= {"path", "time"}:
            raise InputError(f"{where}: the level of a crossing must be a number or a series.")
        return _along_time(operand - level, lambda series: _first_zero(series, times))

    def _mean(self, field: xr.Variable, dims: list[Hashable]) -> xr.Variable:
        """The mean over `dims`, with the fit's point weights that span most of those dimensions, if any lie in them."""
        applicable = [weights for weights in self._weights if weights.ndim and set(weights.dims) <= set(dims)]
        point_weights = max(applicable, key=lambda weights: weights.ndim, default=1.0)
        present_weights = field.notnull() * point_weights
        mean: xr.Variable = (field.fillna(0) * present_weights).sum(dims) / present_weights.sum(dims)
        return mean

    def _at(self, field: xr.Variable, coordinates: list[xr.Variable], where: str) -> xr.Variable:
        """Interpolate the `field` in space to the point with these `coordinates`."""
        variables = self._grid.data_vars.values()
        matching = [variable for variable in variables if set(variable.dims) - {"time"} <= set(field.dims)]
        space_dims = max(map(space_of, matching), key=len, default=[])
        if not space_dims or any(coordinate.ndim for coordinate in coordinates):
            raise InputError(f"{where}: at takes a field, and then a number for each of its coordinates.")

        positions = positions_of(self._grid, space_dims)
        if len(coordinates) != len(positions):  # a plane mesh has a third coordinate, which need not be given
            positions = {name: axis for name, axis in positions.items() if np.ptp(axis)}
        if len(coordinates) != len(positions):
            raise InputError(f"{where}: at needs {counted(len(positions), 'coordinate')} here: {', '.join(positions)}.")

        # The point may lie outside the mesh by about one spacing. A mesh of d dimensions that is stored as a list
        # of n points has about n^(1/d) along each axis.
        exponent = 1 if len(space_dims) > 1 else 1 / len(positions)
        for (name, axis), coordinate in zip(positions.items(), coordinates, strict=True):
            spacing = np.ptp(axis) / max(len(np.unique(axis)) ** exponent - 1, 1)
            value = coordinate.values
            if not axis.min() - spacing <= value <= axis.max() + spacing:
                raise InputError(f"{where}: {name} = {value:g} is outside {axis.min():g} to {axis.max():g}.")

        field = field.transpose(*space_dims, ...)
        values = field.values.reshape(-1, *field.shape[len(space_dims) :])
        mesh = np.column_stack(list(positions.values()))
        point = np.array([[float(coordinate.values) for coordinate in coordinates]])
        return xr.Variable(field.dims[len(space_dims) :], resampled(values, mesh, point)[0])


def _extreme(field: xr.Variable, dims: list[Hashable], largest: bool) -> xr.Variable:
    """The largest or the least value over `dims`."""
    compare = np.fmax if largest else np.fmin
    remaining_dims = [dim for dim in field.dims if dim not in dims]
    return xr.Variable(remaining_dims, compare.reduce(field.values, field.get_axis_num(dims)))


def _along_time(series: xr.Variable, function: Callable[[Array], Any]) -> xr.Variable:
    """Apply a `function` that reduces the last axis of an array, with time as that axis."""
    series = series.transpose(..., "time")
    return xr.Variable(series.dims[:-1], function(series.values))


def _first_zero(values: Array, times: Array) -> Array:
    """The time at which each series, (..., T), first reaches zero from either side, by linear interpolation.

    It is infinite for a series that never does, and NaN for one with a missing value.
    """
    reached = values * np.sign(values[..., :1]) <= 0
    after = np.maximum(reached.argmax(axis=-1), 1)[..., None]
    value_before = np.take_along_axis(values, after - 1, -1)[..., 0]
    value_after = np.take_along_axis(values, after, -1)[..., 0]

    share = np.zeros(value_before.shape)
    np.divide(value_before, value_before - value_after, out=share, where=value_before != value_after)
    interval = after[..., 0] - 1
    crossing = times[interval] + share * np.diff(times)[interval]

    crossing = np.where(reached.any(axis=-1), crossing, np.inf)
    return np.where(np.isnan(values).any(axis=-1), np.nan, crossing)

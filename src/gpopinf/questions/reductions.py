"""The functions of a whole path: over its times, over its points, and at one point."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf import expressions
from gpopinf.expressions import Tree
from gpopinf.reading.arrays.positions import positions_of, resampled, space_of
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, counted


class Reductions:
    """Values are Variables along any of `path`, `time` and the dimensions of `grid`. Missing values are skipped."""

    def __init__(self, grid: xr.Dataset, weights: Mapping[str, xr.Variable]) -> None:
        self._grid, self._weights = grid, list(weights.values())

    def evaluate(self, tree: Tree, values: Mapping[str, Any], times: Array, where: str) -> xr.Variable:
        """`where` starts any error message."""
        if not isinstance(tree, tuple):
            value = values[tree] if isinstance(tree, str) else tree
            return value if isinstance(value, xr.Variable) else xr.Variable((), float(value))
        name, operands = tree[0], [self.evaluate(each, values, times, where) for each in tree[1:]]
        if not name.endswith("()"):
            labels = list(map(str, range(len(operands))))
            result: xr.Variable = expressions.evaluate((name, *labels), dict(zip(labels, operands, strict=True)))
            return result
        name, (first, *further) = name.removesuffix("()"), operands
        if first.dtype.kind == "c":
            raise InputError(f"{where}: {name} needs real values. Put a complex variable in abs.")
        space = [dim for dim in first.dims if dim not in ("path", "time")]
        if name == "at":
            return self._at(first, further, where)
        if name.removeprefix("space_") in ("max", "min", "mean"):
            dims = space + ["time"] * ("time" in first.dims and not name.startswith("space_"))
            return self._mean(first, dims) if name.endswith("mean") else _extreme(first, dims, name.endswith("max"))
        if space or "time" not in first.dims:
            kind = "a field; put it in space_mean, space_max or at" if space else "a number"
            raise InputError(f"{where}: {name} needs a series in time, and was given {kind}.")
        if name == "final":
            return first.isel(time=-1)
        if len(times) < 2:
            raise InputError(f"{where}: {name} needs two times or more.")
        if name == "integral":
            return xr.Variable(*_along_time(first, lambda y: np.trapezoid(y, times)))
        if not set(further[0].dims) <= {"path", "time"}:
            raise InputError(f"{where}: the level of a crossing must be a number or a series.")
        return xr.Variable(*_along_time(first - further[0], lambda y: _first_zero(y, times)))

    def _mean(self, field: xr.Variable, dims: list[Any]) -> xr.Variable:
        fitting = [each for each in self._weights if each.ndim and set(each.dims) <= set(dims)]
        weights = field.notnull() * max(fitting, key=lambda each: each.ndim, default=1.0)
        mean: xr.Variable = (field.fillna(0) * weights).sum(dims) / weights.sum(dims)
        return mean

    def _at(self, field: xr.Variable, given: list[xr.Variable], where: str) -> xr.Variable:
        owners = (each for each in self._grid.data_vars.values() if set(each.dims) - {"time"} <= set(field.dims))
        space = max(map(space_of, owners), key=len, default=[])
        if not space or any(each.ndim for each in given):
            raise InputError(f"{where}: at takes a field, and then a number for each of its coordinates.")
        positions = positions_of(self._grid, space)
        if len(given) != len(positions):  # a plane mesh has a third coordinate, which need not be given
            positions = {name: each for name, each in positions.items() if np.ptp(each)}
        if len(given) != len(positions):
            raise InputError(f"{where}: at needs {counted(len(positions), 'coordinate')} here: {', '.join(positions)}.")
        for (name, known), value in zip(positions.items(), given, strict=True):
            half = np.ptp(known) / max(len(np.unique(known)) ** (1 if len(space) > 1 else 1 / len(positions)) - 1, 1)
            if not known.min() - half <= value.values <= known.max() + half:
                raise InputError(f"{where}: {name} = {value.values:g} is outside {known.min():g} to {known.max():g}.")
        field = field.transpose(*space, ...)
        values = field.values.reshape(-1, *field.shape[len(space) :])
        point = np.array([[float(each.values) for each in given]])
        return xr.Variable(
            field.dims[len(space) :], resampled(values, np.column_stack(list(positions.values())), point)[0]
        )


def _extreme(field: xr.Variable, dims: list[Any], largest: bool) -> xr.Variable:
    reduce = (np.fmax if largest else np.fmin).reduce
    return xr.Variable([dim for dim in field.dims if dim not in dims], reduce(field.values, field.get_axis_num(dims)))


def _along_time(series: xr.Variable, function: Any) -> tuple[Any, Array]:
    series = series.transpose(..., "time")
    return series.dims[:-1], function(series.values)


def _first_zero(values: Array, times: Array) -> Array:
    """The time at which each series, (..., T), first reaches zero from either side; infinite if it never does."""
    reached = values * np.sign(values[..., :1]) <= 0
    after = np.maximum(reached.argmax(axis=-1), 1)[..., None]
    early, late = (np.take_along_axis(values, each, -1)[..., 0] for each in (after - 1, after))
    share = np.divide(early, early - late, out=np.zeros(early.shape), where=early != late)
    found = times[after[..., 0] - 1] + share * np.diff(times)[after[..., 0] - 1]
    return np.where(np.isnan(values).any(axis=-1), np.nan, np.where(reached.any(axis=-1), found, np.inf))

"""The total Sobol indices of whole fields, at every time and point. `sobol.py` describes the samples A, B and Aᵢ."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from gpopinf.core.model import Scenario
from gpopinf.models.base import Model
from gpopinf.reading.parsing.names import unused_name
from gpopinf.runtime.arrays import Array

_VALUE_BUDGET = 40_000_000  # of the fields in all, which sets the number of cases between 32 and 512


class _RunningSums:
    """The sums for Jansen's estimator, accumulated over chunks of cases since the fields may not all fit in memory."""

    def __init__(self, dims: tuple[Hashable, ...], reference: Array) -> None:
        self.dims = dims
        self._reference = reference  # one case's field, which is subtracted to avoid cancellation in the variance
        self._total: Array | float = 0
        self._squares: Array | float = 0
        self._square_changes: Array | float = 0

    def add(self, values: Array) -> None:
        """Add the fields at a chunk of the `crossed` samples, (p + 2, cases, ...)."""
        shifted = np.nan_to_num(values[:2] - self._reference)
        self._total = self._total + shifted.sum(axis=(0, 1))
        self._squares = self._squares + np.sum(np.abs(shifted) ** 2, axis=(0, 1))
        square_changes = np.sum(np.abs(np.nan_to_num(values[2:] - values[0])) ** 2, axis=1)
        self._square_changes = self._square_changes + square_changes

    def total_indices(self, count: int) -> Array:
        """Tᵢ = Σ |f(Aᵢ) − f(A)|² / (2n var f) after n = `count` cases, (p, ...). It is NaN where f hardly varies."""
        sum_of_squares = self._squares - np.abs(self._total) ** 2 / (2 * count)  # 2n var f
        rounding = count * (1e-12 * np.abs(self._reference)) ** 2
        varies = sum_of_squares > np.maximum(1e-10 * sum_of_squares.max(), rounding)
        indices = self._square_changes / np.where(varies, sum_of_squares, 1)
        return np.where(varies, indices, np.nan).clip(0, 1)


def with_sobol_maps(result: xr.Dataset, model: Model, scenario: Scenario, points: Array) -> xr.Dataset:
    """Add each variable's total indices to `result`, as `NAME_sobol`, from the `crossed` samples, (p + 2, n, p)."""
    values_per_case = len(points) * len(scenario.times) * model.points
    count = int(2 ** np.clip(np.floor(np.log2(_VALUE_BUDGET / values_per_case)), 5, 9))
    chunk_size = max(1, _VALUE_BUDGET // 8 // values_per_case)
    grid = model.template or xr.Dataset()
    parameter_dim = unused_name("parameter", [*grid.variables, *grid.dims])

    sums: dict[str, _RunningSums] = {}
    for first in range(0, count, chunk_size):
        chunk = points[:, first : min(first + chunk_size, count)]
        chunk_points = chunk.reshape(-1, points.shape[2])
        forecast = model.solved_at(scenario, chunk_points)
        for name, field in forecast.paths(np.arange(len(chunk_points)), model.outputs, parameter_dim).items():
            values = field.values.reshape(*chunk.shape[:2], *field.shape[1:])
            if name not in sums:
                sums[name] = _RunningSums(field.dims, reference=values[0, 0])
            sums[name].add(values)

    for name, running in sums.items():
        attrs = {"long_name": f"total Sobol index of {name}"}
        result[f"{name}_sobol"] = running.dims, running.total_indices(count), attrs

    grid_coords = {name: coordinate.variable for name, coordinate in grid.coords.items()}
    further_coords = {parameter_dim: list(model.parameters), "time": model.clock.coordinate(scenario.times)}
    result = result.assign_coords(grid_coords | further_coords)
    return result.isel(time=0, drop=True) if model.is_steady else result

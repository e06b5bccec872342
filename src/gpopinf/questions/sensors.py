"""Where to measure, so that `update` leaves the least uncertainty in the whole field: a Bayesian A-optimal design.

Near any one case the field is mean + Σ zᵢ Fᵢ, with z ~ N(0, I) standing for the parameters. A sensor sees one point at
all the times, so it adds the information Fᵀ F / σ² there. Sensors are added one at a time, each where it most lowers
the field's variance tr(G C), where G = ⟨Fᵢ, Fⱼ⟩ and C is the covariance of z, on average over the cases.
"""

from typing import Any

import numpy as np
import xarray as xr

from gpopinf.models.base import Forecast, Model
from gpopinf.reading.arrays.positions import positions_of, space_of
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.runtime.progress import report
from gpopinf.settings import PredictSettings

_CASES = 12
_MOST_TIMES = 25
_MOST_CANDIDATES = 2000  # places, shared among the variables
_MOST_MODES = 12  # that serve as F for a model without parameters
_NOISE = 0.05  # σ, relative to each variable's standard deviation: a sensor's noise and the model's error together
_DIFFERENCE_STEP = 0.02  # of a parameter's range


def place_sensors(model: Model, count: int, seed: int) -> list[dict[str, Any]]:
    """A row for each of `count` sensors, the best first, with its variable and its point's coordinates."""
    report("Placing sensors")
    sensitivities, places = _sensitivities(model, seed)
    if count > len(places):
        raise InputError(f"--sensors {count}: the model has only {len(places)} places to measure.")
    gram = np.einsum("citp,cjtp->cij", sensitivities, sensitivities)
    information = np.einsum("citp,cjtp->pcij", sensitivities, sensitivities) / _NOISE**2

    def best_addition(placed: list[int]) -> int:
        precision = np.eye(sensitivities.shape[1]) + information[placed].sum(axis=0)
        remaining_variance = np.einsum("pcij,cji->p", np.linalg.inv(precision + information), gram)
        remaining_variance[placed] = np.inf
        return int(remaining_variance.argmin())

    chosen: list[int] = []
    for _ in range(count):
        chosen.append(best_addition(chosen))

    # The first sensors were placed as if they were to be alone, so each is placed again given all the others.
    if count > 1:
        for k in range(count):
            chosen[k] = best_addition(chosen[:k] + chosen[k + 1 :])

    # Variables may lie on different grids, but every row gets every column.
    rows = [places[k] for k in chosen]
    columns = dict.fromkeys(column for row in rows for column in row)
    return [{column: row.get(column, "") for column in columns} for row in rows]


def _sensitivities(model: Model, seed: int) -> tuple[Array, list[dict[str, Any]]]:
    """F, (cases, components of z, times, places), in each variable's standard deviations; and each place's row."""
    scenario = model.scenario()
    if len(scenario.times) > _MOST_TIMES:
        times = np.linspace(scenario.times[0], scenario.times[-1], _MOST_TIMES)
        scenario = model.scenario(model.clock.coordinate(times).values)

    # Without parameters it is the state that is sought, and any snapshot may be the one. F is then their POD.
    width = len(model.parameters)
    if not width:
        forecast = model.simulate(scenario, PredictSettings(draws=2 * _CASES, seed=seed))
        values, places = _values_at_places(model, forecast, len(scenario.times))
        snapshots = values.reshape(-1, values.shape[2])
        _, singular_values, modes = np.linalg.svd(snapshots - snapshots.mean(axis=0), full_matrices=False)
        scaled_modes = singular_values[:, None] * modes / np.sqrt(len(snapshots))
        return scaled_modes[None, :_MOST_MODES, None], places

    # Otherwise F is found by forward differences at random cases. A uniform parameter's sd is 1/√12 of its range.
    low, high = np.array(list(model.parameters.values())).T
    steps = _DIFFERENCE_STEP * (high - low)
    cases = np.random.default_rng(seed).uniform(low, high - steps, (_CASES, width))
    offsets = np.vstack([np.zeros(width), np.diag(steps)])
    forecast = model.solved_at(scenario, (cases[:, None] + offsets).reshape(-1, width))
    values, places = _values_at_places(model, forecast, len(scenario.times))
    values = values.reshape(_CASES, width + 1, *values.shape[1:])
    return (values[:, 1:] - values[:, :1]) / _DIFFERENCE_STEP / np.sqrt(12), places


def _values_at_places(model: Model, forecast: Forecast, time_count: int) -> tuple[Array, list[dict[str, Any]]]:
    """The forecast at the candidate places, (paths, times, places), with each variable standardised; and their rows."""
    grid = model.template or xr.Dataset()
    blocks = []
    places = []
    for name in model.outputs:
        rows, indices = _candidate_places(grid, name, _MOST_CANDIDATES // len(model.outputs) + 1)
        paths = []
        for k in range(len(forecast.draws.paths)):  # one at a time, since a whole field may be large
            field = forecast.paths(np.array([k]), [name])[name].transpose("path", "time", ...)
            paths.append(field.values.real.reshape(time_count, -1)[:, indices])
        values = np.nan_to_num(paths)
        sd = np.sqrt(values.var(axis=(0, 1)).mean())
        blocks.append(values / (sd or 1))
        places += rows
    return np.concatenate(blocks, axis=2), places


def _candidate_places(grid: xr.Dataset, name: str, most: int) -> tuple[list[dict[str, Any]], Array]:
    """The rows of up to `most` random points of one variable, and their indices among its flattened values."""
    if name not in grid or grid[name].ndim == 1:
        return [{"variable": name}], np.zeros(1, dtype=int)

    sizes = {dim: size for dim, size in grid[name].sizes.items() if dim != "time"}
    shape = list(sizes.values())
    shuffled = np.random.default_rng(0).permutation(int(np.prod(shape)))
    indices = np.sort(shuffled[:most])
    index_along = dict(zip(sizes, np.unravel_index(indices, shape), strict=True))

    # A place has its position in space, and a label along any other dimension, such as a vector's components.
    columns = {}
    space_dims = space_of(grid[name])
    if space_dims:
        points = np.ravel_multi_index([index_along[dim] for dim in space_dims], [sizes[dim] for dim in space_dims])
        for axis, positions in positions_of(grid, space_dims).items():
            columns[axis] = positions[points].tolist()
    for dim in sizes:
        if dim not in space_dims:
            columns[str(dim)] = grid[dim].values[index_along[dim]].tolist()

    rows = []
    for cells in zip(*columns.values(), strict=True):
        rows.append({"variable": name, **dict(zip(columns, cells, strict=True))})
    return rows, indices

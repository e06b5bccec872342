"""Where to measure, so that `update` leaves least doubt about the whole field.

Near any one case the field is mean + Σ zᵢ Fᵢ, with z ~ N(0, I) standing for the parameters. A sensor sees one point at
all the times, so it adds the information Fᵀ F / σ² there. Sensors are added one at a time, each where it most lowers
the field's variance tr(G C), where G = ⟨Fᵢ, Fⱼ⟩ and C is the covariance of z, on average over the cases.
"""

from typing import Any

import numpy as np
import xarray as xr

from gpopinf.models.base import Model
from gpopinf.reading.arrays.positions import positions_of, space_of
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.runtime.progress import report
from gpopinf.settings import PredictSettings

_CASES, _TIMES, _CANDIDATES, _SHAPES = 12, 25, 2000, 12
_NOISE = 0.05  # σ, beside each variable's spread: a sensor's noise and the model's error together
_STEP = 0.02  # of a parameter's range


def place_sensors(model: Model, count: int, seed: int) -> list[dict[str, Any]]:
    """A row for each, the best first: its variable, and its point's coordinates."""
    report("Placing sensors")
    shapes, rows = _shapes(model, seed)
    if count > len(rows):
        raise InputError(f"--sensors {count}: the model has only {len(rows)} places to measure.")
    gram = np.einsum("citp,cjtp->cij", shapes, shapes)
    seen = np.einsum("citp,cjtp->pcij", shapes, shapes) / _NOISE**2
    chosen: list[int] = []

    def best_beside(others: list[int]) -> int:
        information = np.eye(shapes.shape[1]) + seen[others].sum(axis=0)
        left = np.einsum("pcij,cji->p", np.linalg.inv(information + seen), gram)
        left[others] = np.inf
        return int(left.argmin())

    for _ in range(count):
        chosen.append(best_beside(chosen))
    for k in range(count if count > 1 else 0):  # the first were placed as if they were to be alone
        chosen[k] = best_beside(chosen[:k] + chosen[k + 1 :])
    keys = dict.fromkeys(key for k in chosen for key in rows[k])
    return [{key: rows[k].get(key, "") for key in keys} for k in chosen]


def _shapes(model: Model, seed: int) -> tuple[Array, list[dict[str, Any]]]:
    """F, (cases, shapes, times, candidates), in each variable's own spread; and each candidate's row."""
    scenario = model.scenario()
    if len(scenario.times) > _TIMES:
        scenario = model.scenario(
            model.clock.coordinate(np.linspace(scenario.times[0], scenario.times[-1], _TIMES)).values
        )
    width = len(model.parameters)
    if width:
        low, high = np.array(list(model.parameters.values())).T
        cases = np.random.default_rng(seed).uniform(low, high - _STEP * (high - low), (_CASES, width))
        points = (cases[:, None] + np.vstack([np.zeros(width), np.diag(_STEP * (high - low))])).reshape(-1, width)
        forecast = model.solved_at(scenario, points)
    else:
        forecast = model.simulate(scenario, PredictSettings(draws=2 * _CASES, seed=seed))
    blocks, rows, grid = [], [], model.template or xr.Dataset()
    for name in model.outputs:
        numbers = range(len(forecast.draws.paths))
        own, kept = _candidates(grid, name, _CANDIDATES // len(model.outputs) + 1)
        fields = (forecast.paths(np.array([k]), [name])[name].transpose("path", "time", ...) for k in numbers)
        values = np.nan_to_num([each.values.real.reshape(len(scenario.times), -1)[:, kept] for each in fields])
        blocks.append(values / (np.sqrt(values.var(axis=(0, 1)).mean()) or 1))
        rows += own
    values = np.concatenate(blocks, axis=2)
    if width:
        values = values.reshape(_CASES, width + 1, *values.shape[1:])
        return (values[:, 1:] - values[:, :1]) / _STEP / np.sqrt(12), rows
    # Without parameters it is the state that is sought, and any snapshot may be the one.
    snapshots = values.reshape(-1, values.shape[2])
    _, sizes, modes = np.linalg.svd(snapshots - snapshots.mean(axis=0), full_matrices=False)
    return (sizes[:, None] * modes / np.sqrt(len(snapshots)))[None, :_SHAPES, None], rows


def _candidates(grid: xr.Dataset, name: str, most: int) -> tuple[list[dict[str, Any]], Array]:
    """The rows of up to `most` of a variable's points, and their numbers among its flattened values."""
    if name not in grid or grid[name].ndim == 1:
        return [{"variable": name}], np.zeros(1, dtype=int)
    sizes, space = {dim: size for dim, size in grid[name].sizes.items() if dim != "time"}, space_of(grid[name])
    kept = np.sort(np.random.default_rng(0).permutation(int(np.prod(list(sizes.values()))))[:most])
    index = dict(zip(sizes, np.unravel_index(kept, list(sizes.values())), strict=True))
    place = np.ravel_multi_index([index[dim] for dim in space], [sizes[dim] for dim in space]) if space else kept
    columns = {key: each[place] for key, each in (positions_of(grid, space) if space else {}).items()}
    columns |= {str(dim): grid[dim].values[index[dim]] for dim in sizes if dim not in space}
    rows = zip(*(each.tolist() for each in columns.values()), strict=True)
    return [{"variable": name, **dict(zip(columns, row, strict=True))} for row in rows], kept

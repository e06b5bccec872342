"""The rule that gathers a sweep's cells into scores.nc and scores.csv."""

import itertools
import json
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.storage import store
from gpopinf.storage.spreadsheets import write_csv
from gpopinf.workflow.tasks.request import Request

_STANDARD_SCORES = ("error", "coverage", "interval", "unstable")  # these have columns even if every cell failed


def collect(request: Request) -> None:
    """Write the scores of all the cells. A failed cell has NaN scores, and its reason under `failure`."""
    axes = {name: _axis_labels(values) for name, values in request.settings["axes"]}
    cells = [request.load(index) for index in range(len(request.inputs))]

    # Each column has one value for each cell.
    score_names = list(_STANDARD_SCORES)
    for cell in cells:
        score_names += map(str, cell.data_vars)
    columns: dict[str, list[Any]] = {}
    for name in dict.fromkeys(score_names):
        columns[name] = [float(cell.get(name, np.nan)) for cell in cells]
    columns["failure"] = [cell.attrs.get("failure", "") for cell in cells]
    columns["warnings"] = [" ".join(store.get_json(cell, "warnings", [])) for cell in cells]

    # The NetCDF file has a dimension for each axis.
    shape = tuple(len(labels) for labels in axes.values())
    variables = {name: (list(axes), np.reshape(values, shape)) for name, values in columns.items()}
    scores = xr.Dataset(variables, axes)
    store.set_json(scores, settings=request.settings)
    store.save(store.stamp(scores, "scores"), request.outputs[0])

    # The CSV file has a row for each cell.
    cell_labels = itertools.product(*axes.values())
    cell_values = zip(*columns.values(), strict=True)
    rows = ([*labels, *values] for labels, values in zip(cell_labels, cell_values, strict=True))
    write_csv(request.outputs[1], [*axes, *columns], rows)


def _axis_labels(values: list[Any]) -> list[Any]:
    """The coordinates of an axis: its values if they are all numbers, and otherwise their text."""
    if all(isinstance(value, int | float) for value in values):
        return values
    return [value if isinstance(value, str) else json.dumps(value) for value in values]

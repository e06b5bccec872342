"""The rule that gathers a sweep's cells into scores.nc and scores.csv."""

import itertools
import json
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.storage import store
from gpopinf.storage.spreadsheets import write_csv
from gpopinf.workflow.tasks.request import Request

_ALWAYS = ("error", "coverage", "interval", "unstable")


def collect(request: Request) -> None:
    """A failed cell has NaN scores, and its reason under `failure`."""
    axes = {name: _labels(values) for name, values in request.settings["axes"]}
    cells, shape = [request.load(k) for k in range(len(request.inputs))], tuple(map(len, axes.values()))
    names = dict.fromkeys([*_ALWAYS, *(str(name) for cell in cells for name in cell.data_vars)])
    columns: dict[str, list[Any]] = {name: [float(cell.get(name, np.nan)) for cell in cells] for name in names}
    columns["failure"] = [cell.attrs.get("failure", "") for cell in cells]
    columns["warnings"] = [" ".join(store.get_json(cell, "warnings", [])) for cell in cells]
    scores = xr.Dataset({name: (list(axes), np.reshape(values, shape)) for name, values in columns.items()}, axes)
    store.set_json(scores, settings=request.settings)
    store.save(store.stamp(scores, "scores"), request.outputs[0])
    rows = zip(itertools.product(*axes.values()), zip(*columns.values(), strict=True), strict=True)
    write_csv(request.outputs[1], [*axes, *columns], ([*where, *values] for where, values in rows))


def _labels(values: list[Any]) -> list[Any]:
    """An axis is numeric if all its values are, and otherwise text."""
    if all(isinstance(value, int | float) for value in values):
        return values
    return [value if isinstance(value, str) else json.dumps(value) for value in values]

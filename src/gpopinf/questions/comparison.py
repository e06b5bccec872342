"""Which of several models the same data support best."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.storage.store import get_json


def ranked(models: Mapping[str, xr.Dataset]) -> list[dict[str, Any]]:
    """A row for each model, by rising AIC, with its excess Δ over the least and its Akaike weight ∝ exp(−Δ/2)."""
    first_name, first_model = next(iter(models.items()))
    rows = []
    for name, model in models.items():
        criteria = get_json(model, "criteria", {})
        if criteria.get("aic") is None:
            raise InputError(
                f"{name} has no likelihood to rank it by. Only models from `estimate` with the default method have "
                "one; estimate an older one again."
            )
        if not np.array_equal(_measurements(model), _measurements(first_model)):
            raise InputError(
                f"{first_name} and {name} were fitted to different measurements, so they cannot be ranked."
            )
        rows.append({"model": name, **criteria})
    rows.sort(key=lambda row: row["aic"])

    excesses = np.array([row["aic"] - rows[0]["aic"] for row in rows])
    relative_likelihoods = np.exp(-excesses / 2)
    weights = relative_likelihoods / relative_likelihoods.sum()
    for row, excess, weight in zip(rows, excesses, weights, strict=True):
        row.update(delta_aic=float(excess), weight=float(weight))
    return rows


def _measurements(model: xr.Dataset) -> Array:
    """The model's measured values, sorted, so that their names, order and grouping do not matter."""
    values = model["series"].values
    return np.sort(values[~np.isnan(values)])

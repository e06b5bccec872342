"""Which of several models the same data support best."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.storage.store import get_json


def ranked(models: Mapping[str, xr.Dataset]) -> list[dict[str, Any]]:
    """A row for each, by rising AIC, with Akaike's weight."""
    rows, (first, reference) = [], next(iter(models.items()))
    for name, model in models.items():
        if (criteria := get_json(model, "criteria", {})).get("aic") is None:
            raise InputError(
                f"{name} has no likelihood to rank it by. Only models from `estimate` with the default method have "
                "one; estimate an older one again."
            )
        if not np.array_equal(_measurements(model), _measurements(reference)):
            raise InputError(f"{first} and {name} were fitted to different measurements, so they cannot be ranked.")
        rows.append({"model": name, **criteria})
    rows.sort(key=lambda row: row["aic"])
    excess = np.array([row["aic"] - rows[0]["aic"] for row in rows])
    weights = np.exp(-excess / 2) / np.exp(-excess / 2).sum()
    return [row | {"delta_aic": float(a), "weight": float(b)} for row, a, b in zip(rows, excess, weights, strict=True)]


def _measurements(model: xr.Dataset) -> Array:
    """However they are named, ordered or grouped."""
    values = model["series"].values
    return np.sort(values[~np.isnan(values)])

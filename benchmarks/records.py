"""Forecasts of measured records and simulated rigs, by the product and by an ARX model."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import gpopinf
from benchmarks.plants import PLANTS, Record

MEASURED = Path(__file__).resolve().parents[2] / "shared" / "data" / "measured"
_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 36)


def measured_records() -> Iterator[tuple[str, dict[str, Any], Record]]:
    """Each one's name, its entry in the index, and its rows."""
    for name, entry in json.loads((MEASURED / "index.json").read_text()).items():
        if entry["file"].endswith(".nc"):
            field = xr.load_dataset(MEASURED / entry["file"], decode_times=False)[entry["columns"][0]]
            times = field[field.dims[0]].values.astype(float)
            values, inputs = field.values.reshape(len(times), -1).astype(float), np.zeros((len(times), 0))
        else:
            table = pd.read_csv(MEASURED / entry["file"]).astype(float)
            times, values, inputs = (table[key].to_numpy() for key in ("time", entry["columns"], entry["inputs"]))
        rows = slice(entry["rows"])
        yield name, entry, Record(times[rows], values[rows], inputs[rows], entry["train"], entry.get("warm_up", 0))


def simulated_records(seed: int) -> Iterator[tuple[str, str, Record]]:
    """Each one's name, its kind, and its rows."""
    for kind, plants in PLANTS.items():
        for plant in plants:
            yield plant.__name__, kind, plant(np.random.default_rng([seed, *plant.__name__.encode()]))


def error_of(record: Record, forecast: np.ndarray) -> float:
    """The RMSE over that of the training mean. A few columns are each divided by their sd in training."""
    seen, truth = record.values[: record.train], record.values[record.train + record.warm_up :]
    sd = seen.std(axis=0) if seen.shape[1] <= 8 else 1.0
    return float(np.linalg.norm((forecast - truth) / sd) / np.linalg.norm((seen.mean(axis=0) - truth) / sd))


def gpopinf_scores(record: Record, **settings: Any) -> dict[str, Any]:
    """Of one free run over the rest of the record. Both coverages are of the measurements, by either kind of band."""
    times, values, inputs, train, warm_up = record
    first, few = train + warm_up, values.shape[1] <= 8

    def table(columns: np.ndarray, rows: slice, prefix: str) -> dict[str, np.ndarray]:
        if prefix == "y" and not few:
            return {"time": times[rows], "y0": columns[rows]}
        return {"time": times[rows]} | {f"{prefix}{k}": each for k, each in enumerate(columns[rows].T)}

    def driven(rows: slice) -> Any:
        return table(inputs, rows, "u") if inputs.size else None

    began, seen = time.process_time(), slice(train if warm_up else None)
    until = {} if warm_up else {"until": times[-1]}
    model = gpopinf.fit(table(values, slice(train), "y"), inputs=driven(seen), **until, **settings)
    seconds = time.process_time() - began
    start = {"start": table(values, slice(train, first), "y"), "inputs": driven(slice(train, None))} if warm_up else {}
    forecast = gpopinf.predict(model, times[first:], **start)
    noisy = gpopinf.predict(model, times[first:], band="measurement", **start)

    def stacked(dataset: xr.Dataset, end: str) -> np.ndarray:
        return np.column_stack([dataset[f"y{k}{end}"].values for k in range(values.shape[1] if few else 1)])

    def held(dataset: xr.Dataset) -> float:
        return float(
            np.mean((stacked(dataset, "_lower") <= values[first:]) & (values[first:] <= stacked(dataset, "_upper")))
        )

    return {
        "error": error_of(record, stacked(forecast, "")),
        "coverage": held(noisy),
        "state_coverage": held(forecast),
        "seconds": seconds,
        "warned": bool(gpopinf.summary(forecast)["warnings"]),
        "model": model,
    }


def _arx_run(values: np.ndarray, inputs: np.ndarray, train: int, first: int, order: int) -> np.ndarray:
    """Least squares on the first `train` rows, and a free run from the row `first` on."""

    def regressors(outputs: np.ndarray, k: int) -> np.ndarray:
        return np.concatenate([[1], outputs[k - order : k].ravel(), inputs[k - order : k + 1].ravel()])

    table = np.array([regressors(values, k) for k in range(order, train)])
    coefficients, run = np.linalg.lstsq(table, values[order:train])[0], values.copy()
    for k in range(first, len(values)):
        run[k] = np.clip(regressors(run, k) @ coefficients, -1e6, 1e6)
    return run[first:]


def arx_error(record: Record) -> float:
    """Of an ARX model, or AR without inputs, whose order is chosen on the last quarter of the training rows.

    A field is modelled in its five leading modes.
    """
    _, values, inputs, train, warm_up = record
    mean, sd, cut = values[:train].mean(axis=0), values[:train].std(axis=0), 3 * train // 4
    scaled = (values - mean) / sd
    modes = np.linalg.svd(scaled[:train], full_matrices=False)[2][: 8 if len(sd) <= 8 else 5]
    series, width = scaled @ modes.T, len(modes) + inputs.shape[1]
    misses = {
        order: np.linalg.norm(_arx_run(series[:train], inputs, cut, cut, order) - series[cut:train])
        for order in _ORDERS
        if order == 1 or (order * width <= cut / 3 and order <= (warm_up or order))
    }
    run = _arx_run(series, inputs, train, train + warm_up, min(misses, key=misses.__getitem__))
    return error_of(record, mean + sd * (run @ modes))

"""Quantities that a study learns from its runs themselves, which is surer than taking them from a forecast."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.kinds import read_model
from gpopinf.messages import MESSAGES
from gpopinf.questions.quantities import Quantities, parse_quantities
from gpopinf.reading.arguments.parameters import fidelity_levels
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.inputs import input_names, signal_of
from gpopinf.reading.observations.observations import training_window, trajectory
from gpopinf.runtime.progress import tracked
from gpopinf.storage.packing import pack
from gpopinf.storage.store import get_json, set_json
from gpopinf.studies.emulator import fit_emulator

_LONGER = 0.05  # runs whose spans differ by more than this share have unlike integrals, means and final values


def check_quantities(texts: Mapping[str, str], observations: xr.Dataset) -> None:
    """Raise InputError for a mistake now, and not after the fit."""
    parameters = get_json(observations, "run_parameters", {}).get("names", [])
    known = [*variable_names(observations), *parameters, *input_names(observations)]
    parse_quantities(texts, known, known)


def with_quantities(dataset: xr.Dataset, texts: Mapping[str, str], observations: xr.Dataset) -> xr.Dataset:
    """The model, with these as its own quantities. It learns those that every clean run gives as a finite number."""
    if not texts:
        return dataset
    model, dataset = read_model(dataset), dataset.copy()
    quantities, names = Quantities(model, texts), list(model.parameters)
    window = training_window(observations, get_json(dataset, "settings").get("train_until"))
    points, found, spans = model.runs()[0] if names else np.zeros((1, 0)), [], []
    for k, point in enumerate(tracked("Evaluating the quantities", list(points))):
        run = trajectory(window, k)
        times = run["time"].values
        values = {name: run.variables[name].compute() for name in model.outputs} | dict(zip(names, point, strict=True))
        found.append(quantities.evaluate(quantities.trees, values, times, signal_of(window, k)(times), 1))
        spans.append(np.ptp(times))
    set_json(dataset, quantities=texts)
    if not names:
        return dataset
    direct = dataset.attrs["clean"] and np.ptp(spans) <= _LONGER * max(spans)
    learned = [
        name
        for name in texts
        if direct and all(each[name].ndim == 1 and np.isfinite(each[name]).all() for each in found)
    ]
    if rest := [name for name in texts if name not in learned]:
        MESSAGES.record(dataset, Finding("unlearned_quantities", {"names": rest}))
    if not learned:
        return dataset
    table, ranges = (
        np.array([[each[name][0] for name in learned] for each in found]),
        np.array([*model.parameters.values()]).T,
    )
    dataset = pack(dataset, "emulator", fit_emulator(ranges, points, table, fidelity_levels(dataset)))
    set_json(dataset, learned_quantities=learned)
    MESSAGES.record(dataset, Finding("learned_quantities", {"names": learned}))
    return dataset

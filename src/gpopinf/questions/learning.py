"""Quantities that a study learns from its runs themselves, which is more accurate than taking them from a forecast."""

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
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import tracked
from gpopinf.storage.packing import pack
from gpopinf.storage.store import get_json, set_json
from gpopinf.studies.emulator import fit_emulator

_SPAN_TOLERANCE = 0.05  # runs whose spans differ by a larger share have incomparable integrals, means and final values


def check_quantities(texts: Mapping[str, str], observations: xr.Dataset) -> None:
    """Parse the quantities, so that a mistake raises InputError now and not after the fit."""
    parameters = get_json(observations, "run_parameters", {}).get("names", [])
    known = [*variable_names(observations), *parameters, *input_names(observations)]
    parse_quantities(texts, known, known)


def with_quantities(dataset: xr.Dataset, texts: Mapping[str, str], observations: xr.Dataset) -> xr.Dataset:
    """The model, with `texts` as its own quantities.

    A study of clean runs with about the same span also emulates those that are one finite number in every run.
    """
    if not texts:
        return dataset
    model = read_model(dataset)
    dataset = dataset.copy()
    quantities = Quantities(model, texts)
    window = training_window(observations, get_json(dataset, "settings").get("train_until"))

    # A model without parameters has nothing to learn, but evaluating its first trajectory checks the quantities.
    points = model.runs()[0] if model.parameters else np.zeros((1, 0))
    by_run, spans = _evaluate_in_runs(quantities, window, points)
    set_json(dataset, quantities=texts)
    if not model.parameters:
        return dataset

    learned = []
    if dataset.attrs["clean"] and np.ptp(spans) <= _SPAN_TOLERANCE * max(spans):
        for name in texts:
            if all(values[name].ndim == 1 and np.isfinite(values[name]).all() for values in by_run):
                learned.append(name)
    unlearned = [name for name in texts if name not in learned]
    if unlearned:
        MESSAGES.record(dataset, Finding("unlearned_quantities", {"names": unlearned}))
    if not learned:
        return dataset

    table = np.array([[values[name][0] for name in learned] for values in by_run])
    ranges = np.array(list(model.parameters.values())).T
    dataset = pack(dataset, "emulator", fit_emulator(ranges, points, table, fidelity_levels(dataset)))
    set_json(dataset, learned_quantities=learned)
    MESSAGES.record(dataset, Finding("learned_quantities", {"names": learned}))
    return dataset


def _evaluate_in_runs(
    quantities: Quantities, observations: xr.Dataset, points: Array
) -> tuple[list[dict[str, Array]], list[float]]:
    """The quantities in the observed run at each of `points`, (N, p), as a single path; and each run's span."""
    model = quantities.model
    by_run = []
    spans = []
    for k, point in enumerate(tracked("Evaluating the quantities", list(points))):
        run = trajectory(observations, k)
        times = run["time"].values
        variables = {name: run.variables[name].compute() for name in model.outputs}
        parameters = dict(zip(model.parameters, point, strict=True))
        inputs = signal_of(observations, k)(times)
        by_run.append(quantities.evaluate(quantities.trees, variables | parameters, times, inputs, count=1))
        spans.append(np.ptp(times))
    return by_run, spans

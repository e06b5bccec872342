"""Parametric model → the parameters to simulate next."""

import numpy as np
import xarray as xr

from gpopinf.core.model import Scenario
from gpopinf.io.models.parametric import parametric_of
from gpopinf.io.requests.parameters import read_cases, stored_parameters
from gpopinf.rom.parametric.design import next_runs
from gpopinf.runtime.errors import InputError, warn
from gpopinf.runtime.progress import report
from gpopinf.settings import ReadSettings
from gpopinf.stages.scenario import build_scenario

_TIMES = 24  # over which the variance is averaged


def usual_scenario(model: xr.Dataset) -> Scenario:
    """From the start to the horizon, under the first run's inputs."""
    times = build_scenario(model).times
    return build_scenario(model, np.linspace(times[0], times[-1], _TIMES))


def suggest(model: xr.Dataset, count: int, among: object, reading: ReadSettings) -> list[dict[str, float]]:
    """The best first. `among` is a table of candidates, or None."""
    if "run_parameters" not in model.attrs:
        raise InputError("only a model from `fit --parameters` has parameters to suggest.")
    report("Finding where the forecast is least certain")
    runs, candidates = stored_parameters(model), None
    if among is not None:
        offered = np.unique(read_cases(model, among, reading, "--among"), axis=0)
        done = np.isclose(offered[:, None], runs.values, rtol=1e-9, atol=0).all(axis=2).any(axis=1)
        if not len(candidates := offered[~done]):
            raise InputError("every row of --among has been run already.")
        if len(candidates) < count:
            warn(f"--among has only {len(candidates)} different row(s) that have not been run.")
    points = next_runs(parametric_of(model), usual_scenario(model), count, candidates, int(model.attrs["seed"]))
    return [dict(zip(runs.names, point, strict=True)) for point in points.tolist()]

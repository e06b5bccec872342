"""The rule for one cell of a sweep: all that follows the shared GPs, in one process, down to its scores."""

import numpy as np
import xarray as xr

from gpopinf.kinds import read_model
from gpopinf.settings import (
    FitSettings,
    ParametricSettings,
    PosteriorSettings,
    PredictSettings,
    RefineSettings,
    RegressionSettings,
    TuneSettings,
)
from gpopinf.storage.store import get_json, set_json, stamp
from gpopinf.workflow.scoring import all_scores, scoring_times, unseen_inputs
from gpopinf.workflow.tasks.request import Request


def score(request: Request) -> xr.Dataset:
    """Fit a model, and score its forecast. The inputs are the GPs, the basis or series, and the truth."""
    dataset = _fit_model(request)
    truth = request.open(2)

    model = read_model(dataset)
    scenario = model.scenario(scoring_times(dataset, truth), inputs=unseen_inputs(truth))
    forecast = model.predict(scenario, request.section(PredictSettings))

    values = all_scores(dataset, forecast, truth)
    scores = xr.Dataset({name: np.float64(value) for name, value in values.items()})
    set_json(scores, settings=get_json(forecast, "settings"), warnings=get_json(forecast, "warnings"))
    return stamp(scores, "score")


def _fit_model(request: Request) -> xr.Dataset:
    """Run the steps of the experiment's `fit` that follow its GPs."""
    gps = request.load(0)
    series = request.open(1)
    settings = request.section(FitSettings)
    if "study" in request.settings:
        return request.module("study").fit_runs(gps, series, settings.section(ParametricSettings))

    steps = request.module("steps")
    regression = steps.regress(gps, settings.section(RegressionSettings))
    tuning = steps.tune(regression, settings.section(TuneSettings))
    posterior = steps.solve(tuning, series, settings.section(PosteriorSettings))
    if "refinement" not in request.settings:
        return posterior
    return request.module("refinement").refine(posterior, series, settings.section(RefineSettings))

"""The rule for one cell of a sweep: all that follows the shared GPs, in one process, down to its scores."""

import numpy as np
import xarray as xr

from gpopinf.io.files.store import get_json, set_json, stamp
from gpopinf.models.kinds import read_model
from gpopinf.settings import FitSettings, PredictSettings
from gpopinf.stages.chain import model_from_gps
from gpopinf.study.scoring import all_scores, scoring_times, unseen_inputs
from gpopinf.study.tasks.request import Request


def score(request: Request) -> xr.Dataset:
    """The inputs are the GPs, the basis or series, and the truth."""
    model, truth = (
        model_from_gps(request.load(0), request.open(1), request.section(FitSettings)),
        request.open(2),
    )
    fitted = read_model(model)
    scenario = fitted.scenario(scoring_times(model, truth), inputs=unseen_inputs(truth))
    forecast = fitted.predict(scenario, request.section(PredictSettings))
    scores = xr.Dataset({name: np.float64(value) for name, value in all_scores(model, forecast, truth).items()})
    set_json(scores, settings=get_json(forecast, "settings"), warnings=get_json(forecast, "warnings"))
    return stamp(scores, "score")

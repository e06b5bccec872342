"""The rule that forecasts."""

import xarray as xr

from gpopinf.kinds import read_model
from gpopinf.paper.stored import estimates_of
from gpopinf.questions import quantities
from gpopinf.reading.observations.inputs import signal_of
from gpopinf.settings import PredictSettings, ReadSettings
from gpopinf.storage.store import get_json
from gpopinf.workflow.scoring import unseen_inputs
from gpopinf.workflow.tasks.request import Request


def predict(request: Request) -> xr.Dataset:
    """The first trajectory, or the system's unseen one, unless the settings name a training `trajectory`."""
    model, truth, settings = request.load(0), request.open(1), request.settings
    inputs = settings["forecast_inputs"] or unseen_inputs(truth)
    if "trajectory" in settings:
        inputs = signal_of(model, settings["trajectory"])
        if get_json(model, "settings")["initial_state"] == "gp":
            model["initial_state"] = ("state", estimates_of(model, settings["trajectory"])[1][0])
    reading, chosen = request.section(ReadSettings), (settings["experiment"], settings["forecast_doses"])
    fitted = read_model(model)
    cases = settings["forecast_parameters"] or fitted.first_case
    scenario = fitted.scenario(settings["times"], settings["start"], inputs, reading, *chosen, cases)
    forecast = quantities.predict(fitted, scenario, request.section(PredictSettings))
    forecast.attrs["run_times"] = model.attrs.get("run_times", "{}")
    own = settings["start"] or settings["forecast_inputs"] or settings["forecast_parameters"] or any(chosen)
    return forecast.assign_attrs(own_scenario=int(bool(own)))

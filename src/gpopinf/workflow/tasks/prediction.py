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

# With any of these, the forecast no longer continues the data, and is not scored against it.
_SCENARIO_SETTINGS = ("start", "forecast_inputs", "forecast_parameters", "experiment", "forecast_doses")


def predict(request: Request) -> xr.Dataset:
    """Forecast the scenario in the settings. The inputs are the model and the truth.

    By default that is the first trajectory, or the system's unseen one. The setting `trajectory` selects another
    training trajectory.
    """
    dataset = request.load(0)
    truth = request.open(1)
    settings = request.settings

    inputs = settings["forecast_inputs"] or unseen_inputs(truth)
    if "trajectory" in settings:
        inputs = signal_of(dataset, settings["trajectory"])
        if get_json(dataset, "settings")["initial_state"] == "gp":
            _, state_estimates = estimates_of(dataset, settings["trajectory"])
            dataset["initial_state"] = ("state", state_estimates[0])

    reading = request.section(ReadSettings)
    model = read_model(dataset)
    experiment = settings["experiment"]
    doses = settings["forecast_doses"]
    cases = settings["forecast_parameters"] or model.first_case
    scenario = model.scenario(settings["times"], settings["start"], inputs, reading, experiment, doses, cases)
    forecast = quantities.predict(model, scenario, request.section(PredictSettings))

    forecast.attrs["run_times"] = dataset.attrs.get("run_times", "{}")
    is_custom_scenario = any(settings[name] for name in _SCENARIO_SETTINGS)
    return forecast.assign_attrs(own_scenario=int(is_custom_scenario))

"""The figures of any experiment."""

import math

from matplotlib.figure import Figure

from gpopinf.plots.answers import draw_exploration, draw_steady
from gpopinf.plots.files import diagnostics
from gpopinf.plots.forecasts import draw_variables
from gpopinf.reading.observations.observations import trajectory
from gpopinf.report.summaries import forecast_variables
from gpopinf.storage.store import has_cases
from gpopinf.workflow.run import Run


def experiment_diagnostics(run: Run) -> Figure:
    """The model's fit to its data."""
    return diagnostics(run.model)


def experiment_forecast(run: Run) -> Figure:
    """The forecast, over the observations if it continues them."""
    continues = math.isfinite(run.forecast.attrs["training_end"])
    forecast = run.forecast.isel(case=0) if has_cases(run.forecast) else run.forecast
    if "steady" in forecast.attrs:
        return draw_steady(forecast, forecast_variables(run.forecast))
    return draw_variables(
        forecast, forecast_variables(run.forecast), trajectory(run.observations, 0) if continues else None
    )


def experiment_explored(run: Run) -> Figure:
    """What its uncertain parameters do."""
    return draw_exploration(run.explored)

"""The standard figures, which any experiment can have."""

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
    """Plot the model's fit to its data."""
    return diagnostics(run.model)


def experiment_forecast(run: Run) -> Figure:
    """Plot the forecast, or its first case, with the observations if it continues them."""
    continues_observations = math.isfinite(run.forecast.attrs["training_end"])
    forecast = run.forecast.isel(case=0) if has_cases(run.forecast) else run.forecast
    variables = forecast_variables(run.forecast)
    if "steady" in forecast.attrs:
        return draw_steady(forecast, variables)
    observations = trajectory(run.observations, 0) if continues_observations else None
    return draw_variables(forecast, variables, observations)


def experiment_explored(run: Run) -> Figure:
    """Plot the effects of the experiment's uncertain parameters."""
    return draw_exploration(run.explored)

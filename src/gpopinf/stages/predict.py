"""Model and scenario → forecast: draws, their mean and their band."""

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.core.model import Model, Scenario
from gpopinf.io.files.store import get_json, note, stamp
from gpopinf.io.models.reading import read_model
from gpopinf.io.parsing.clock import Clock
from gpopinf.io.parsing.names import netcdf_name, unused
from gpopinf.io.requests.later import known_times
from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError
from gpopinf.runtime.progress import report
from gpopinf.settings import PredictSettings
from gpopinf.stages.messages import record
from gpopinf.stages.variants import variant_of


def predict(
    model: xr.Dataset, scenario: Scenario, settings: PredictSettings, fitted: Model | None = None
) -> xr.Dataset:
    """The user's variables with their bands, and the draws of the model's own state."""
    report("Drawing forecasts")
    fitted, variant, clock = fitted or read_model(model), variant_of(model), Clock.of(model)
    _check_size(model, fitted.states, len(scenario.times), settings.draws)
    draws = fitted.draw(scenario, settings.draws, settings.seed, settings.integrator)
    notes = xr.Dataset(attrs={name: model.attrs[name] for name in ("method", "settings", "clock", "input_names")})
    note(
        notes,
        "warnings",
        *(text for text in get_json(model, "warnings") if text not in get_json(model, "fit_warnings", [])),
    )
    notes.attrs.update({name: model.attrs[name] for name in ["run_parameters"] if name in model.attrs})
    record(notes, *draws.findings)
    if settings.draws * (1 - settings.level) < 2:
        needed = round(2 / (1 - settings.level))
        record(notes, Finding("few_draws", {"draws": settings.draws, "level": settings.level, "needed": needed}))

    forecast = variant.bands(model, fitted, scenario, draws, settings)
    taken = [*forecast.variables, *forecast.dims]
    forecast.coords["time"] = clock.coordinate(scenario.times)
    if (name := netcdf_name(clock.name)) not in [*taken, "time"] and not name.startswith("column_"):
        forecast.coords[name] = forecast["time"].variable.to_base_variable()
    dims = unused("draw", taken), "time", unused(variant.state_name, taken)
    forecast[unused("reduced_draws", taken)] = (
        dims,
        draws.paths[:, :, : model.sizes["state"]],
        {"long_name": "draws of the model's own state"},
    )
    if labels := variant.state_labels(model):
        forecast.coords[dims[2]] = labels
    forecast.attrs.update(
        notes.attrs,
        level=settings.level,
        unstable_draws=draws.unstable,
        model_settings=model.attrs["settings"],
        training_end=float(known_times(model)[-1]) if scenario.continues else np.nan,
    )
    return stamp(forecast, "forecast", settings)


def _check_size(model: xr.Dataset, states: int, times: int, draws: int) -> None:
    if draws * max(times * states, np.size(model.get("posterior_mean", 0))) > limits.DRAWN_VALUES:
        raise InputError(
            f"{draws:,} draws at {times:,} times exceed the limit of {limits.DRAWN_VALUES:,} values. "
            "Ask for fewer --draws or --times."
        )
    if times * model.sizes.get("point", 1) > limits.FORECAST_VALUES:
        raise InputError(
            f"{times:,} times of {model.sizes['point']:,} points exceed the limit of {limits.FORECAST_VALUES:,} "
            "values in a forecast. Ask for fewer --times."
        )

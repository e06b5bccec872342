"""Model and scenario → forecast: draws, their mean and their band."""

import numpy as np
import xarray as xr

from gpopinf import limits
from gpopinf.errors import InputError
from gpopinf.io.clock import Clock
from gpopinf.io.names import netcdf_name, unused
from gpopinf.io.store import get_json, note, set_json, stamp
from gpopinf.progress import report
from gpopinf.settings import PredictSettings
from gpopinf.stages.common import UNSTABLE_SHARE, is_ode, is_refined
from gpopinf.stages.scenario import Scenario


def predict(model: xr.Dataset, scenario: Scenario, settings: PredictSettings) -> xr.Dataset:
    report("Drawing forecasts")
    _check_size(model, len(scenario.times), settings.draws)
    if is_ode(model):
        from gpopinf.stages.predict_ode import predict_ode as draw
    else:
        from gpopinf.stages.predict_reduced import predict_reduced as draw  # type: ignore[assignment]
    forecast, paths, unstable = draw(model, scenario, settings)

    clock, taken = Clock.of(model), [*forecast.variables, *forecast.dims]
    forecast.coords["time"] = clock.coordinate(scenario.times)
    if (name := netcdf_name(clock.name)) not in [*taken, "time"] and not name.startswith("column_"):
        forecast.coords[name] = forecast["time"].variable.to_base_variable()
    dims = unused("draw", taken), "time", unused("state" if is_ode(model) else "mode", taken)
    forecast[unused("reduced_draws", taken)] = (dims, paths, {"long_name": "draws of the model's own state"})
    if is_ode(model):
        forecast.coords[dims[2]] = list(get_json(model, "equations")["equations"])
    times = model["sample_time"].values[model["sample_trajectory"].values == 0]
    forecast.attrs.update(
        method=model.attrs["method"],
        level=settings.level,
        unstable_draws=unstable,
        settings=model.attrs["settings"],
        training_end=float(times[-1]) if scenario.continues else np.nan,
    )
    clock.attach(forecast)
    set_json(forecast, warnings=[*get_json(model, "warnings"), *get_json(forecast, "warnings", [])])
    trusted = get_json(model, "widening", {}).get("trust", 1) > 0  # else the draws have no weight, as it has said
    if trusted and unstable > UNSTABLE_SHARE * settings.draws:
        replaced = is_refined(model) and not is_ode(model)
        fate = "give way to the data's own spread" if replaced else "are left out, so the band is too narrow"
        beyond = clock.label(model.attrs["until"]) if scenario.times[-1] > model.attrs["until"] else ""
        remedy = "Forecast less far ahead, or fit again with "
        remedy += f"an --until later than {beyond}." if beyond else "more data or a simpler model."
        note(forecast, "warnings", f"{unstable} of {settings.draws} draws are unstable and {fate}. {remedy}")
    if settings.draws * (1 - settings.level) < 2:
        needed = round(2 / (1 - settings.level))
        note(
            forecast,
            "warnings",
            f"{settings.draws} draws give too narrow a {settings.level:g} band; use {needed} or more.",
        )
    return stamp(forecast, "forecast", settings)


def _check_size(model: xr.Dataset, times: int, draws: int) -> None:
    states = len(get_json(model, "equations")["equations"]) if is_ode(model) else model.attrs["rank"]
    if draws * max(times * states, model["posterior_mean"].size) > limits.DRAWN_VALUES:
        raise InputError(
            f"{draws:,} draws at {times:,} times exceed the limit of {limits.DRAWN_VALUES:,} values. "
            "Ask for fewer --draws or --times."
        )
    if times * model.sizes.get("point", 1) > limits.FORECAST_VALUES:
        raise InputError(
            f"{times:,} times of {model.sizes['point']:,} points exceed the limit of {limits.FORECAST_VALUES:,} "
            "values in a forecast. Ask for fewer --times."
        )

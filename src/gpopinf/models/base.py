"""`Model`, the interface of every product's stored model, and `Forecast`, the draws that one makes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Fitted, Scenario
from gpopinf.core.posterior import Posterior, Stream
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.forecast.bands import is_stable
from gpopinf.forecast.input_gaps import across_gaps
from gpopinf.messages import Messages
from gpopinf.models.cases import stacked_cases
from gpopinf.models.scenario import build_scenario
from gpopinf.reading.arguments.new_data import NewData, known_times
from gpopinf.reading.observations.inputs import input_names
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import netcdf_name, unused_name
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.runtime.progress import report
from gpopinf.settings import PredictSettings, ReadSettings
from gpopinf.storage.store import get_json, note, stamp

_GP_FIELDS = ("variance", "length_scale", "noise", "log_likelihood")
_NO_PARAMETERS = "the model was not fitted with `fit --parameters`, so it cannot use any."


Owner = TypeVar("Owner", bound="Model", covariant=True)


@dataclass(frozen=True)
class Forecast(ABC, Generic[Owner]):
    """Draws of a model's own state, and what they mean in the user's variables."""

    model: Owner
    scenario: Scenario
    draws: Draws
    settings: PredictSettings

    @abstractmethod
    def band(self, level: float, noise: bool = False) -> xr.Dataset:
        """Each variable's mean, `_lower` and `_upper`, on its grid. With `noise`, the band is a new measurement's."""

    @abstractmethod
    def paths(self, numbers: Array, names: Sequence[str], dim: str = "path") -> dict[str, xr.Variable]:
        """The outputs `names` in the draws `numbers`, along `dim`. They are whole paths after `Model.simulate`."""

    def constants(self, numbers: Array) -> dict[str, Any]:
        """The values of `Model.constant_names` in these draws: numbers, or Variables along `path`."""
        names = list(self.model.parameters)
        points = np.broadcast_to(self.scenario.parameters, (len(self.draws.paths), len(names)))
        return {name: xr.Variable("path", values) for name, values in zip(names, points[numbers].T, strict=True)}

    @property
    def order(self) -> Array:
        """The numbers of the stable draws, shuffled. Draws come in antithetic pairs; the first of each come first."""
        shuffled = Stream.PATH_ORDER.generator(self.settings.seed).permutation(len(self.draws.paths))
        shuffled = shuffled[is_stable(self.draws.paths)[shuffled]]
        return np.asarray(shuffled[np.argsort(shuffled % 2, kind="stable")])


# Returns a forecast's further variables, whose draws lie along the named dimension, and any findings about them.
Derive = Callable[[Scenario, PredictSettings, str], tuple[dict[str, xr.Variable], list[Finding]]]


class Model(ABC):
    """A stored model, read and checked. A kind that cannot do something says so with an InputError."""

    diagnostics: ClassVar[str]  # the figure that shows it, in `plots.files`
    messages: ClassVar[Messages]  # the sentences for its findings
    state_name: ClassVar[str]  # the last dimension of a forecast's draws
    follows_data_step: ClassVar[bool]  # whether the default forecast times do
    forecast_type: ClassVar[type[Forecast]]
    has_experiments: ClassVar[bool] = False  # with names, and doses
    is_cheap: ClassVar[bool] = False  # whether `solved_at` is the model itself, and not an emulator of its mean

    def __init__(self, dataset: xr.Dataset, fitted: Fitted) -> None:
        self.dataset = dataset
        self.fitted = fitted
        self.clock = Clock.of(dataset)

    # What the model describes.

    @property
    @abstractmethod
    def outputs(self) -> list[str]:
        """The variables that it forecasts."""

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """What a scenario may vary, each with the range in which the model was trained."""
        return {}

    @property
    def points(self) -> int:
        """How many values it forecasts at one time."""
        return int(self.dataset.sizes.get("point", len(self.outputs)))

    @property
    def is_steady(self) -> bool:
        """Whether its runs had no time."""
        return "steady" in self.dataset.attrs

    @property
    def constant_names(self) -> list[str]:
        """The numbers that a quantity may name."""
        return list(self.parameters)

    @property
    def quantities(self) -> dict[str, Any]:
        """The quantities that every forecast includes, as text or as parsed expressions."""
        return dict(get_json(self.dataset, "quantities", {}))

    @property
    def learned(self) -> tuple[list[str], Any]:
        """The names of the quantities that were learned from its runs, and their `Emulator`."""
        return [], None

    @property
    def point_weights(self) -> dict[str, xr.Variable]:
        """The weights of each variable's points, if it was fitted with any."""
        return {}

    @property
    def first_case(self) -> dict[str, float] | None:
        """The parameters of its first run, if a forecast needs any."""
        return None

    @property
    def template(self) -> xr.Dataset | None:
        """Its variables with an empty time axis, if they lie on a grid."""
        return None

    @property
    def state_labels(self) -> list[str]:
        """The names of its states, if they have any."""
        return []

    # Reading what to forecast.

    def scenario(
        self,
        times: Any = None,
        start: Any = None,
        inputs: Any = None,
        reading: ReadSettings | None = None,
        experiment: Any = None,
        doses: Any = None,
        parameters: Any = None,
    ) -> Scenario:
        """Read the arguments of `gpopinf.predict`. A table of `parameters` gives a row for each case."""
        reading = reading or ReadSettings()
        scenario = build_scenario(self, times, start, inputs, reading, experiment, doses)
        if parameters is None:
            return scenario
        return replace(scenario, parameters=self.read_cases(parameters, reading))

    @cached_property
    def unseen(self) -> "Model":
        """The model of a further member of its population."""
        raise InputError("--new-experiment is for a model from `estimate` with a parameter that `varies`.")

    def read_cases(self, given: Any, reading: ReadSettings, flag: str = "--parameters") -> Array:
        """Values of its parameters: (p,) for one case, and (cases, p) for a table."""
        raise InputError(_NO_PARAMETERS)

    def experiment(self, name: Any, doses: Any) -> tuple[int, Array | None]:
        """The number of the experiment so named, and the table of `doses` as read."""
        raise InputError("--experiment and --doses are for a model from `estimate` with --method refined.")

    @abstractmethod
    def start_reading(self, reading: ReadSettings) -> ReadSettings:
        """`reading`, with the variables to look for in --start."""

    @abstractmethod
    def start_values(self, snapshots: xr.Dataset) -> Array:
        """The values of `Scenario.start`, one row per snapshot."""

    # Forecasting.

    def draw(self, scenario: Scenario, settings: PredictSettings) -> Forecast:
        """Draws with the right marginal distribution at each time, which is all that a band needs."""
        return self._forecast(scenario, settings, whole=False)

    def simulate(self, scenario: Scenario, settings: PredictSettings) -> Forecast:
        """Whole paths, with the model's correlations in time and space. At each time they agree with the band."""
        return self._forecast(scenario, settings, whole=True)

    def _forecast(self, scenario: Scenario, settings: PredictSettings, whole: bool) -> Forecast:
        self._check_size(len(scenario.times), settings.draws)
        model = self.unseen if settings.new_experiment else self
        sample = model.fitted.simulate if whole else model.fitted.draw
        draws = sample(scenario, settings.draws, settings.seed, settings.integrator)

        if scenario.inputs.gaps:

            def redraw(filled_scenario: Scenario, count: int) -> Draws:
                return model.fitted.draw(filled_scenario, count, settings.seed, settings.integrator)

            if scenario.continues:
                last_known_time = known_times(self.dataset, scenario.trajectory)[-1]
            else:
                last_known_time = scenario.start_time
            draws = across_gaps(draws, scenario, last_known_time, settings.seed, redraw)
        return self.forecast_type(model, scenario, draws, settings)

    def predict(self, scenario: Scenario, settings: PredictSettings, derive: Derive | None = None) -> xr.Dataset:
        """The forecast as it is stored. A table of parameters gives the dimension `case`, and keeps no draws."""
        if not scenario.parameters.size:
            return self._one_case(scenario, settings, derive)

        points = np.atleast_2d(scenario.parameters)
        first_case = self._one_case(replace(scenario, parameters=points[0]), settings, derive)
        first_case = first_case.assign_attrs(training_end=np.nan)

        # Each parameter that was given becomes a coordinate.
        taken_names = [*first_case.variables, *first_case.dims]
        columns = {}
        for name, column in zip(self.parameters, points.T, strict=True):
            if np.isfinite(column[0]):
                columns[unused_name(netcdf_name(name), taken_names)] = column
        if scenario.parameters.ndim == 1:
            return first_case.assign_coords({name: column[0] for name, column in columns.items()})
        if "case" in taken_names:
            raise InputError("the data have a 'case' of their own. Rename it, or forecast one case at a time.")

        def forecast_case(row: int, trial_draws: int | None) -> tuple[xr.Dataset | None, list[Finding]]:
            case = replace(scenario, parameters=points[row])
            if trial_draws:
                trial = self.draw(case, settings.model_copy(update={"draws": trial_draws}))
                return None, list(trial.draws.findings)
            return self._variables(case, self.draw(case, settings), derive)

        coordinates: dict[str, Any] = {"case": np.arange(len(points), dtype=np.int32)}
        coordinates |= {name: ("case", column) for name, column in columns.items()}
        all_cases = stacked_cases(self.dataset, self.messages, first_case, forecast_case, len(points))
        return all_cases.assign_coords(coordinates)

    def _one_case(self, scenario: Scenario, settings: PredictSettings, derive: Derive | None) -> xr.Dataset:
        """The variables with their bands, any paths and quantities, and the draws of the model's own state."""
        report("Drawing forecasts")
        model = self.dataset
        drawn = self.draw(scenario, settings)
        notes = self._notes(drawn)
        forecast, findings = self._variables(scenario, drawn, derive)
        self.messages.record(notes, *findings)

        # The times also go under the name that they had in the data, unless that is taken or was made up.
        taken_names = [*forecast.variables, *forecast.dims]
        forecast.coords["time"] = self.clock.coordinate(scenario.times)
        time_name = netcdf_name(self.clock.name)
        if time_name not in [*taken_names, "time"] and not time_name.startswith("column_"):
            forecast.coords[time_name] = forecast["time"].variable.to_base_variable()

        state_dimension = unused_name(self.state_name, taken_names)
        forecast[unused_name("reduced_draws", taken_names)] = (
            (self._draw_name, "time", state_dimension),
            drawn.draws.paths[:, :, : model.sizes["state"]],
            {"long_name": "draws of the model's own state"},
        )
        if self.state_labels:
            forecast.coords[state_dimension] = self.state_labels

        forecast.attrs.update(
            notes.attrs,
            level=settings.level,
            unstable_draws=drawn.draws.unstable,
            model_settings=model.attrs["settings"],
            training_end=float(known_times(model)[-1]) if scenario.continues else np.nan,
        )
        return stamp(forecast, "forecast", settings)

    def _notes(self, drawn: Forecast) -> xr.Dataset:
        """The attributes that a forecast takes from the model, with its choices and warnings. Raises any failure."""
        model = self.dataset
        inherited = ("method", "settings", "clock", "input_names", "run_parameters")
        notes = xr.Dataset(attrs={name: model.attrs[name] for name in inherited if name in model.attrs})

        of_the_fit_alone = get_json(model, "fit_warnings", [])
        note(notes, "warnings", *(text for text in get_json(model, "warnings") if text not in of_the_fit_alone))
        self.messages.record(notes, *drawn.draws.findings)

        draws = drawn.settings.draws
        level = drawn.settings.level
        if draws * (1 - level) < 2:
            values = {"draws": draws, "level": level, "needed": round(2 / (1 - level))}
            self.messages.record(notes, Finding("few_draws", values))
        return notes

    @cached_property
    def _draw_name(self) -> str:
        """A name for the dimension of the draws that the user's data do not have."""
        grid = self.template or xr.Dataset()
        return unused_name("draw", [*grid.variables, *grid.dims, *self.outputs])

    def _variables(
        self, scenario: Scenario, drawn: Forecast, derive: Derive | None
    ) -> tuple[xr.Dataset, list[Finding]]:
        """All that the settings ask for in the user's own variables, and the findings about them."""
        settings = drawn.settings
        variables = drawn.band(settings.level, noise=settings.band == "measurement")
        if settings.paths:
            variables = variables.assign(self._paths(scenario, settings, variables))
        findings = list(drawn.draws.findings)
        if derive:
            derived_variables, derived_findings = derive(scenario, settings, self._draw_name)
            variables = variables.assign(derived_variables)
            findings += derived_findings
        return variables, findings

    def _paths(self, scenario: Scenario, settings: PredictSettings, bands: xr.Dataset) -> dict[str, xr.Variable]:
        """The variables `<name>_paths` of --paths."""
        if settings.paths * sum(bands[name].size for name in self.outputs) > limits.ARRAY_VALUES:
            raise InputError(
                f"{settings.paths:,} paths exceed the limit of {limits.ARRAY_VALUES:,} values. "
                "Ask for fewer --paths or --times."
            )
        for name in self.outputs:
            if f"{name}_paths" in bands.variables:
                raise InputError(f"the data have a '{name}_paths' of their own. Rename it, or leave out --paths.")

        report("Simulating whole paths")
        draws = max(settings.draws, 2 * settings.paths)  # so that no two paths are an antithetic pair
        simulated = self.simulate(scenario, settings.model_copy(update={"draws": draws}))
        if len(simulated.order) < settings.paths:
            raise InputError(f"only {len(simulated.order)} draws are stable. Ask for fewer --paths, or more --draws.")

        path_dimension = unused_name("path", [*bands.variables, *bands.dims])
        paths = simulated.paths(simulated.order[: settings.paths], self.outputs, path_dimension)
        for name, variable in paths.items():
            variable.attrs.pop("standard_name", None)
            variable.attrs["long_name"] = f"whole paths of {name}"
        return {f"{name}_paths": variable for name, variable in paths.items()}

    def _check_size(self, times: int, draws: int) -> None:
        model = self.dataset
        unknowns = model.variables["posterior_mean"].size if "posterior_mean" in model.variables else 0
        if draws * max(times * self.fitted.states, unknowns) > limits.DRAWN_VALUES:
            raise InputError(
                f"{draws:,} draws at {times:,} times exceed the limit of {limits.DRAWN_VALUES:,} values. "
                "Ask for fewer --draws or --times."
            )
        if times * model.sizes.get("point", 1) > limits.FORECAST_VALUES:
            raise InputError(
                f"{times:,} times of {model.sizes['point']:,} points exceed the limit of {limits.FORECAST_VALUES:,} "
                "values in a forecast. Ask for fewer --times."
            )

    # Taking in later measurements.

    def update(
        self,
        sources: Sequence[Any],
        reading: ReadSettings,
        inputs: Sequence[Any] = (),
        experiment: Any = None,
        doses: Sequence[Any] = (),
    ) -> xr.Dataset:
        """A newer model's Dataset. The arguments are as `gpopinf.update` takes them."""
        if not sources:
            raise InputError("no data was given.")
        if self.dataset.attrs["method"] == "paper":
            raise InputError(
                "a model from --method paper cannot be updated: it has no model of the noise to weigh new data by. "
                "Use the default method."
            )
        if (experiment is not None or doses) and not self.has_experiments:
            raise InputError("--experiment and --doses are for a model from `estimate`.")
        report("Taking in the measurements")
        return stamp(self._updated(NewData(sources, reading, inputs, experiment, doses)), "model")

    def _updated(self, new: NewData) -> xr.Dataset:
        raise InputError("this kind of model cannot be updated.")

    # Questions about the parameters.

    def solved_at(self, scenario: Scenario, points: Array, draw: tuple[int, int] | None = None) -> Forecast:
        """One path for each row of `points`, (n, p): the mean; or, if it `is_cheap`, the `draw` (seed, number)."""
        raise InputError(_NO_PARAMETERS)

    def training_runs(self, scenario: Scenario) -> tuple[Forecast, Array] | None:
        """Its runs, as one path each, and their fidelities. None unless they are clean and answer the scenario."""
        return None

    def estimates(self, count: int, seed: int) -> Array | None:
        """Draws of its parameters, (count, p), if it has estimated them."""
        return None

    def runs(self) -> tuple[Array, tuple[int, ...] | None]:
        """The parameters of its runs, (N, p), and the scales on which they act; see `studies.space`."""
        raise InputError("only a model from `fit --parameters` has parameters to suggest.")

    def uncertainty(self, points: Array) -> Array:
        """The RMS of the forecast's standard deviation at each of `points`, (n,), relative to the data's."""
        raise InputError(_NO_PARAMETERS)

    # Describing itself.

    def operators(self) -> tuple[Polynomial, Posterior, float]:
        """Its polynomial's structure, the posterior of its operators, and its weight in the model."""
        raise InputError("only a reduced model, from `fit`, has operators to convert.")

    def summary(self) -> dict[str, Any]:
        """The keys that the summary of every kind of model has. Each kind adds its own."""
        model = self.dataset
        summary = {
            "method": model.attrs["method"],
            "trajectories": len(model["gp_variance"]),
            "times": span_of(self.clock, model["sample_time"].values),
            "until": self.clock.label(model.attrs["until"]),
            "time_unit": "days" if self.clock.origin else self.clock.units,
            "inputs": input_names(model),
            "choices": get_json(model, "choices", []),
            "gp": _gp_table(model),
        }
        for name in ("points", "training_error", "period"):
            if name in model.attrs:
                summary[name] = model.attrs[name]
        if "updates" in model.attrs:
            summary["updates"] = get_json(model, "updates")
        if "gamma" in model:
            gamma = model["gamma"].values
            summary["gamma"] = gamma[0] if np.ptp(gamma) == 0 else list(dict.fromkeys(gamma.tolist()))
        return summary


def _gp_table(model: xr.Dataset) -> list[dict[str, Any]]:
    """A row of hyperparameters for each trajectory and each column. A reduced model's columns are unnamed modes."""
    columns = get_json(model, "columns")
    labels = [{"column": name} for name in columns] if columns else [{}] * model.attrs["rank"]
    hyperparameters = np.stack([model[f"gp_{name}"].values for name in _GP_FIELDS], axis=-1)
    rows = []
    for trajectory, by_mode in enumerate(hyperparameters):
        for mode, label in enumerate(labels):
            values = dict(zip(_GP_FIELDS, by_mode[mode], strict=True))
            rows.append({"trajectory": trajectory, "mode": mode, **label, **values})
    return rows


def span_of(clock: Clock, times: Any) -> dict[str, Any]:
    """A set of times as a summary gives it: their count, the first and the last."""
    return {"count": len(times), "first": clock.label(times.min()), "last": clock.label(times.max())}

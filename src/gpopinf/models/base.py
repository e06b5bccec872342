"""What every kind of model can be asked."""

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
from gpopinf.reading.parsing.names import netcdf_name, unused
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
        """Each variable with `_lower` and `_upper`, on its own grid. With `noise`, for a new measurement."""

    @abstractmethod
    def paths(self, numbers: Array, names: Sequence[str], dim: str = "path") -> dict[str, xr.Variable]:
        """These draws of these outputs, with the first dimension `dim`. They are whole paths after `Model.simulate`."""

    def constants(self, numbers: Array) -> dict[str, Any]:
        """The values of `Model.constant_names` in these draws: numbers, or Variables along `path`."""
        points = np.broadcast_to(self.scenario.parameters, (len(self.draws.paths), len(self.model.parameters)))
        return {
            name: xr.Variable("path", each) for name, each in zip(self.model.parameters, points[numbers].T, strict=True)
        }

    @property
    def order(self) -> Array:
        """The stable draws, shuffled. Draws come in opposite pairs, so only the first half are independent."""
        shuffled = Stream.PATH_ORDER.generator(self.settings.seed).permutation(len(self.draws.paths))
        shuffled = shuffled[is_stable(self.draws.paths)[shuffled]]
        return np.asarray(shuffled[np.argsort(shuffled % 2, kind="stable")])


# Gives a forecast's further variables, whose draws lie along the named dimension, and what it has to say of them.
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
        self.dataset, self.fitted, self.clock = dataset, fitted, Clock.of(dataset)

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
        """Those that every forecast has, as text or as parsed."""
        return dict(get_json(self.dataset, "quantities", {}))

    @property
    def learned(self) -> tuple[list[str], Any]:
        """Those of its quantities that were learned from its runs, and their `Emulator`."""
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
        """Its variables at no times, if they lie on a grid."""
        return None

    @property
    def state_labels(self) -> list[str]:
        """The names of its states, if they have any."""
        return []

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
        """From the arguments of `gpopinf.predict`. A table of `parameters` gives a row for each case."""
        reading = reading or ReadSettings()
        scenario = build_scenario(self, times, start, inputs, reading, experiment, doses)
        return scenario if parameters is None else replace(scenario, parameters=self.read_cases(parameters, reading))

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

    def draw(self, scenario: Scenario, settings: PredictSettings) -> Forecast:
        """Draws that are right at each time alone, which is all that a band needs."""
        return self._forecast(scenario, settings, whole=False)

    def simulate(self, scenario: Scenario, settings: PredictSettings) -> Forecast:
        """Whole paths, with the model's own memory in time and space. At each time they agree with the band."""
        return self._forecast(scenario, settings, whole=True)

    def _forecast(self, scenario: Scenario, settings: PredictSettings, whole: bool) -> Forecast:
        self._check_size(len(scenario.times), settings.draws)
        model, seed, integrator = self.unseen if settings.new_experiment else self, settings.seed, settings.integrator
        drawn = (model.fitted.simulate if whole else model.fitted.draw)(scenario, settings.draws, seed, integrator)
        if scenario.inputs.gaps:
            since = known_times(self.dataset, scenario.trajectory)[-1] if scenario.continues else scenario.start_time
            drawn = across_gaps(
                drawn, scenario, since, seed, lambda own, count: model.fitted.draw(own, count, seed, integrator)
            )
        return self.forecast_type(model, scenario, drawn, settings)

    def solved_at(self, scenario: Scenario, points: Array, draw: tuple[int, int] | None = None) -> Forecast:
        """One path for each row of `points`, (n, p): the mean; or, if it `is_cheap`, the `draw` (seed, number)."""
        raise InputError(_NO_PARAMETERS)

    def training_runs(self, scenario: Scenario) -> tuple[Forecast, Array] | None:
        """Its runs as a path each, and their fidelities; if they are clean and say best what the scenario asks."""
        return None

    def estimates(self, count: int, seed: int) -> Array | None:
        """Draws of its parameters, (count, p), if it has estimated them."""
        return None

    def predict(self, scenario: Scenario, settings: PredictSettings, derive: Derive | None = None) -> xr.Dataset:
        """The forecast as it is stored. A table of parameters gives the dimension `case`, and keeps no draws."""
        if not scenario.parameters.size:
            return self._one(scenario, settings, derive)
        points = np.atleast_2d(scenario.parameters)
        first = self._one(replace(scenario, parameters=points[0]), settings, derive).assign_attrs(training_end=np.nan)
        taken = [*first.variables, *first.dims]
        given = [
            (name, column) for name, column in zip(self.parameters, points.T, strict=True) if np.isfinite(column[0])
        ]
        columns = {unused(netcdf_name(name), taken): column for name, column in given}
        if scenario.parameters.ndim == 1:
            return first.assign_coords({name: column[0] for name, column in columns.items()})
        if "case" in taken:
            raise InputError("the data have a 'case' of their own. Rename it, or forecast one case at a time.")

        def case(k: int, draws: int | None) -> tuple[xr.Dataset | None, list[Finding]]:
            own = replace(scenario, parameters=points[k])
            if draws:
                return None, list(self.draw(own, settings.model_copy(update={"draws": draws})).draws.findings)
            return self._variables(own, self.draw(own, settings), derive)

        coords = {"case": np.arange(len(points), dtype=np.int32)} | {
            name: ("case", each) for name, each in columns.items()
        }
        return stacked_cases(self.dataset, self.messages, first, case, len(points)).assign_coords(coords)

    def _one(self, scenario: Scenario, settings: PredictSettings, derive: Derive | None) -> xr.Dataset:
        """The variables with their bands, any paths and quantities, and the draws of its own state."""
        report("Drawing forecasts")
        model, drawn = self.dataset, self.draw(scenario, settings)
        notes = self._notes(drawn)
        forecast, findings = self._variables(scenario, drawn, derive)
        self.messages.record(notes, *findings)
        taken = [*forecast.variables, *forecast.dims]
        forecast.coords["time"] = self.clock.coordinate(scenario.times)
        if (name := netcdf_name(self.clock.name)) not in [*taken, "time"] and not name.startswith("column_"):
            forecast.coords[name] = forecast["time"].variable.to_base_variable()
        dims = self._draw_name, "time", unused(self.state_name, taken)
        states = drawn.draws.paths[:, :, : model.sizes["state"]]
        forecast[unused("reduced_draws", taken)] = dims, states, {"long_name": "draws of the model's own state"}
        if self.state_labels:
            forecast.coords[dims[2]] = self.state_labels
        forecast.attrs.update(
            notes.attrs,
            level=settings.level,
            unstable_draws=drawn.draws.unstable,
            model_settings=model.attrs["settings"],
            training_end=float(known_times(model)[-1]) if scenario.continues else np.nan,
        )
        return stamp(forecast, "forecast", settings)

    def _notes(self, drawn: Forecast) -> xr.Dataset:
        """The attributes that a forecast takes over, with its own choices and warnings. Raises any failure."""
        model, draws, level = self.dataset, drawn.settings.draws, drawn.settings.level
        carried = ("method", "settings", "clock", "input_names", "run_parameters")
        notes = xr.Dataset(attrs={name: model.attrs[name] for name in carried if name in model.attrs})
        of_the_fit = get_json(model, "fit_warnings", [])
        note(notes, "warnings", *(text for text in get_json(model, "warnings") if text not in of_the_fit))
        self.messages.record(notes, *drawn.draws.findings)
        if draws * (1 - level) < 2:
            self.messages.record(
                notes, Finding("few_draws", {"draws": draws, "level": level, "needed": round(2 / (1 - level))})
            )
        return notes

    @cached_property
    def _draw_name(self) -> str:
        grid = self.template or xr.Dataset()
        return unused("draw", [*grid.variables, *grid.dims, *self.outputs])

    def _variables(
        self, scenario: Scenario, drawn: Forecast, derive: Derive | None
    ) -> tuple[xr.Dataset, list[Finding]]:
        """All that the settings ask for in the user's own variables, and what there is to say of them."""
        settings = drawn.settings
        variables = drawn.band(settings.level, noise=settings.band == "measurement")
        if settings.paths:
            variables = variables.assign(self._paths(scenario, settings, variables))
        derived, findings = derive(scenario, settings, self._draw_name) if derive else ({}, [])
        return variables.assign(derived), [*drawn.draws.findings, *findings]

    def _paths(self, scenario: Scenario, settings: PredictSettings, bands: xr.Dataset) -> dict[str, xr.Variable]:
        if settings.paths * sum(bands[name].size for name in self.outputs) > limits.ARRAY_VALUES:
            raise InputError(
                f"{settings.paths:,} paths exceed the limit of {limits.ARRAY_VALUES:,} values. "
                "Ask for fewer --paths or --times."
            )
        if taken := [f"{name}_paths" for name in self.outputs if f"{name}_paths" in bands.variables]:
            raise InputError(f"the data have a '{taken[0]}' of their own. Rename it, or leave out --paths.")
        report("Simulating whole paths")
        whole = self.simulate(scenario, settings.model_copy(update={"draws": max(settings.draws, 2 * settings.paths)}))
        if len(whole.order) < settings.paths:
            raise InputError(f"only {len(whole.order)} draws are stable. Ask for fewer --paths, or more --draws.")
        paths = whole.paths(
            whole.order[: settings.paths], self.outputs, unused("path", [*bands.variables, *bands.dims])
        )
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

    def runs(self) -> tuple[Array, tuple[int, ...] | None]:
        """The parameters of its runs, (N, p), and the scales on which they act; see `studies.space`."""
        raise InputError("only a model from `fit --parameters` has parameters to suggest.")

    def uncertainty(self, points: Array) -> Array:
        """The RMS of the forecast's standard deviation at each of `points`, (n,), beside the data's spread."""
        raise InputError(_NO_PARAMETERS)

    def operators(self) -> tuple[Polynomial, Posterior, float]:
        """Its polynomial's structure, the posterior of its operators, and its weight in the model."""
        raise InputError("only a reduced model, from `fit`, has operators to convert.")

    def summary(self) -> dict[str, Any]:
        """The keys that every kind has. Each adds its own."""
        model = self.dataset
        clock, columns = self.clock, get_json(model, "columns")  # modes have no names
        labels = [{"column": name} for name in columns] if columns else [{}] * model.attrs["rank"]
        table = np.stack([model[f"gp_{name}"].values for name in _GP_FIELDS], axis=-1)
        summary = {
            "method": model.attrs["method"],
            "trajectories": len(table),
            "times": span_of(clock, model["sample_time"].values),
            "until": clock.label(model.attrs["until"]),
            "time_unit": "days" if clock.origin else clock.units,
            "inputs": input_names(model),
            "choices": get_json(model, "choices", []),
            "gp": [
                {"trajectory": k, "mode": mode, **label} | dict(zip(_GP_FIELDS, rows[mode], strict=True))
                for k, rows in enumerate(table)
                for mode, label in enumerate(labels)
            ],
        }
        summary |= {name: model.attrs[name] for name in ("points", "training_error", "period") if name in model.attrs}
        summary |= {"updates": get_json(model, "updates")} if "updates" in model.attrs else {}
        if "gamma" in model:
            gamma = model["gamma"].values
            summary["gamma"] = gamma[0] if np.ptp(gamma) == 0 else list(dict.fromkeys(gamma.tolist()))
        return summary


def span_of(clock: Clock, times: Any) -> dict[str, Any]:
    """How a summary gives a set of times."""
    return {"count": len(times), "first": clock.label(times.min()), "last": clock.label(times.max())}

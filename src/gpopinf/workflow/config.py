"""config.yaml: its schema, and its combination with `--config`."""

import glob
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from gpopinf.options.forecasting import Drawing, Scenario
from gpopinf.options.kinds import Seed
from gpopinf.options.ode import OdeEstimation
from gpopinf.options.option import Option, options_of
from gpopinf.options.parametric import Exploring, Fidelities, Suggesting, Supplied, Updated
from gpopinf.options.reading import Driven
from gpopinf.options.reduced import Reduced
from gpopinf.options.simulation import Observing, Simulated, Simulating, Sources
from gpopinf.reading.parsing.yaml_files import read_yaml
from gpopinf.runtime.errors import InputError, suggestion
from gpopinf.settings import FitSettings, Section
from gpopinf.storage.atomic import PathLike
from gpopinf.workflow.simulator import check_command

TARGETS = (
    "all",
    "simulations",
    "observations",
    "bases",
    "gps",
    "regressions",
    "tunings",
    "posteriors",
    "models",
    "updates",
    "forecasts",
    "suggestions",
    "explorations",
    "figures",
    "tables",
    "report",
    "sweep",
)
_VALID_NAME = re.compile(r"\w[\w .+-]{0,99}")  # of an experiment or a sweep
_REDUCED_ONLY = options_of(Reduced, Supplied, Fidelities)
_ODE_ONLY = options_of(OdeEstimation)
_PARAMETRIC_ONLY = ("count", "among", "target", "fidelity", "ranges", "sensors")


class Experiment(
    FitSettings,
    OdeEstimation,
    Drawing,
    Scenario,
    Driven,
    Supplied,
    Suggesting,
    Exploring,
    Updated,
    Sources,
    Simulating,
    Simulated,
    Observing,
):
    """One run of the pipeline, on a built-in `system`, the files in `data`, or the cases of a `simulator`."""

    @property
    def is_parametric(self) -> bool:
        """Whether it learns from runs at several parameters."""
        return self.parameters is not None or self.simulator is not None

    @model_validator(mode="after")
    def _check_simulator(self) -> Self:
        """Check that a simulator has all the settings that it needs, and that none is given without it."""
        if self.simulator is None:
            for name, option in options_of(Simulated).items():
                if getattr(self, name) != option.default:
                    raise ValueError(f"`{name}` goes only with `simulator`")
            return self

        if not self.ranges or not self.runs:
            raise ValueError("`simulator` needs `ranges`, such as {k: [0.1, 2]}, and a budget of `runs`")
        if self.parameters is not None or self.fidelity or self.equations or len(self.inputs) > 1:
            raise ValueError("`simulator` does not go with `parameters`, `fidelity`, `equations` or several `inputs`")
        if not re.fullmatch(r"(\.\w+)*", self.suffix):
            raise ValueError('`suffix` must be such as .nc or .csv, or "" for a folder')
        check_command(self.simulator, self.ranges)
        return self

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        """Reject settings that contradict each other, or that would have no effect."""
        sources = [bool(self.system), bool(self.data), self.simulator is not None]
        if sources.count(True) != 1:
            raise ValueError("give either `system` (euler, heat or seird) or `data` (your files), or a `simulator`")
        if self.system and self.inputs:
            raise ValueError("a built-in system has its own inputs; `inputs` goes with `data`")

        if self.is_parametric and (self.system or self.method == "paper" or self.noise or self.m):
            raise ValueError("`parameters` goes with `data` and the refined method, and not with `noise` or `m`")
        if not self.is_parametric:
            for name in _PARAMETRIC_ONLY:
                if getattr(self, name) != OPTIONS[name].default:
                    raise ValueError(f"`{name}` goes only with `parameters`")
        if self.forecast_parameters is not None and not self.is_parametric and not self.equations:
            raise ValueError("`forecast_parameters` goes only with `parameters` or `equations`")

        if self.update and self.method == "paper":
            raise ValueError("`update` goes with the refined method")
        if not self.update and (self.update_inputs or self.update_doses or self.update_experiment is not None):
            raise ValueError("`update_inputs`, `update_doses` and `update_experiment` go only with `update`")

        has_input_operators = bool(set(self.operators or "") & set("BN"))
        has_inputs = self.inputs or self.period or self.is_parametric or self.system == "heat"
        if has_input_operators and not has_inputs:
            raise ValueError("`operators` has B or N, which need `inputs` or `period`")

        for name, option in self.foreign_options().items():
            if getattr(self, name) != option.default:
                reason = "is for reduced models, and does not go with" if self.equations else "goes only with"
                raise ValueError(f"`{name}` {reason} `equations`")
        return self

    def foreign_options(self) -> Mapping[str, Option]:
        """The settings that belong to the other kind of model: a reduced model's for an ODE, and the reverse."""
        return _REDUCED_ONLY if self.equations else _ODE_ONLY


OPTIONS = options_of(Experiment)


class ConfigFile(Section):
    """The top level. `presets` is free space for YAML anchors."""

    seed: Seed = 0
    presets: dict[str, Any] = {}
    experiments: dict[str, Experiment]
    sweeps: dict[str, dict[str, Any]] = {}


class Sweep(Section):
    """An experiment, and the values that each swept setting takes."""

    experiment: str
    axes: dict[str, list[Any]]  # method and seed come first


class Study(Section):
    """A checked config."""

    experiments: dict[str, Experiment]
    sweeps: dict[str, Sweep]


def load_study(paths: Sequence[PathLike], overrides: Mapping[str, Any], files_exist: bool = True) -> Study:
    """Merge the config files and `overrides`, and check everything.

    An experiment's setting at the top level of `overrides` applies to every experiment; a list of its
    values becomes an axis of every sweep. `sweep=NAME` keeps one sweep. If `files_exist` is false, the data need not
    exist, since another rule may yet make it.
    """
    where = str(paths[-1]) if paths else "the config"
    merged = _merged_config(paths, overrides)
    fixed_overrides, axis_overrides = _experiment_overrides(overrides)
    config = ConfigFile.parse(merged, where)

    experiments = {}
    for name, experiment in config.experiments.items():
        changes = _applicable(experiment, fixed_overrides)
        if "seed" not in experiment.model_fields_set:
            changes = {"seed": config.seed} | changes
        experiments[name] = varied(experiment, changes, name)
    _check_names(config, where)
    if files_exist:
        _check_files_exist(experiments, where)

    chosen_sweep = str(overrides.get("sweep", ""))
    if chosen_sweep and chosen_sweep not in config.sweeps:
        raise InputError(f"--config: there is no sweep '{chosen_sweep}'. {suggestion(chosen_sweep, config.sweeps)}")
    sweeps = {}
    for name, entry in config.sweeps.items():
        if chosen_sweep and name != chosen_sweep:
            continue
        # A single value for a swept setting reduces its axis to that value.
        collapsed_axes = {key: [value] for key, value in fixed_overrides.items() if key in entry}
        sweeps[name] = _checked_sweep(entry | axis_overrides | collapsed_axes, experiments, f"{where}: sweeps.{name}")
    return Study.model_construct(experiments=experiments, sweeps=sweeps)


def varied(experiment: Experiment, changes: Mapping[str, Any], where: str) -> Experiment:
    """A copy of `experiment` with other values for some settings, checked again."""
    return Experiment.parse(experiment.model_dump(exclude_unset=True) | dict(changes), where)


def _merged_config(paths: Sequence[PathLike], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The files merged in order, and then the overrides of whole sections. Sections that are empty are dropped."""
    merged: dict[str, Any] = {}
    for path in paths:
        contents = {str(key).strip().lower(): value for key, value in read_yaml(path).items()}
        merged = _merge(merged, contents)

    known_keys = [*Experiment.model_fields, *ConfigFile.model_fields, "sweep"]
    section_overrides = {}
    for key, value in overrides.items():
        if key not in known_keys:
            raise InputError(f"--config: unknown setting '{key}'. {suggestion(key, known_keys)}")
        if key not in Experiment.model_fields and key != "sweep":
            section_overrides[key] = value
    merged = _merge(merged, section_overrides)
    return {key: value for key, value in merged.items() if value is not None}


def _merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` updated with `changes`. Mappings that both have are merged recursively."""
    merged = dict(base)
    for key, value in changes.items():
        if isinstance(value, Mapping) and isinstance(merged.get(key), Mapping):
            merged[key] = _merge(merged[key], value)
        else:
            merged[key] = value
    return merged


def _experiment_overrides(overrides: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """The overrides of an experiment's settings: those with a single value, and those with values to sweep over."""
    fixed = {}
    axes = {}
    for key, value in overrides.items():
        if key not in Experiment.model_fields:
            continue
        axis = _as_axis(key, value)
        if axis is None:
            fixed[key] = value
        else:
            axes[key] = axis
    return fixed, axes


def _as_axis(key: str, value: Any) -> list[Any] | None:
    """The values that an override lists, or None if it is a single value of its setting."""
    option = OPTIONS[key]
    if option.is_list:
        return None
    value_may_have_commas = option.file or "," in (option.placeholder or "")
    if isinstance(value, str) and "," in value and not value_may_have_commas:
        return value.split(",")
    return value if isinstance(value, list) else None


def _applicable(experiment: Experiment, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The `settings` without those that belong to the other kind of model."""
    return {key: value for key, value in settings.items() if key not in experiment.foreign_options()}


def _check_names(config: ConfigFile, where: str) -> None:
    """Check that every name can be a folder's, and that no experiment has the name of another target."""
    for name in [*config.experiments, *config.sweeps]:
        is_target = name in TARGETS or name.startswith("sweep-")
        if not _VALID_NAME.fullmatch(name) or (name in config.experiments and is_target):
            raise InputError(
                f"{where}: '{name}' cannot name an experiment or a sweep. Use letters, digits, spaces and _ . + -, "
                "and not the name of a target."
            )


def _check_files_exist(experiments: Mapping[str, Experiment], where: str) -> None:
    """Check that each path to data exists, or is a pattern with at least one match."""
    for name, experiment in experiments.items():
        for path in [*experiment.data, *experiment.inputs, *experiment.update]:
            if not (Path(path).exists() or glob.glob(path)):  # noqa: PTH207
                raise InputError(f"{where}: experiments.{name}: {path}: no such file.")


def _checked_sweep(entry: Mapping[str, Any], experiments: Mapping[str, Experiment], where: str) -> Sweep:
    """The sweep that an entry of the config describes. Each axis has its values checked, and duplicates removed."""
    base = str(entry.get("experiment"))
    if base not in experiments:
        raise InputError(f"{where}: `experiment` must name an experiment. {suggestion(base, experiments)}")
    experiment = experiments[base]
    if experiment.is_parametric:
        raise InputError(f"{where}: a sweep cannot score '{base}', which has `parameters`. Its model scores itself.")
    if experiment.data and experiment.train_until is None and "train_until" not in entry:
        raise InputError(f"{where}: a sweep scores on held-out times, so '{base}' needs a `train_until`.")

    axes: dict[str, list[Any]] = {"method": [experiment.method], "seed": [experiment.seed]}
    for key, listed in entry.items():
        if key == "experiment":
            continue
        values = listed if isinstance(listed, list) else [listed]
        if not values:
            raise InputError(f"{where}: '{key}' has no values.")
        cells = [varied(experiment, {key: value}, where) for value in values]

        # The parsed values may be lists or mappings, so a set cannot remove their duplicates.
        name = key.strip().lower().replace("-", "_")
        axes[name] = []
        for cell in cells:
            parsed_value = cell.model_dump(mode="json")[name]
            if parsed_value not in axes[name]:
                axes[name].append(parsed_value)
    return Sweep.model_construct(experiment=base, axes=axes)

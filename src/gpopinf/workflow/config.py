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
_NAME = re.compile(r"\w[\w .+-]{0,99}")
_REDUCED_ONLY, _ODE_ONLY = options_of(Reduced, Supplied, Fidelities), options_of(OdeEstimation)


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
    def _simulator_is_whole(self) -> Self:
        if self.simulator is None:
            for name in (
                name for name, option in options_of(Simulated).items() if getattr(self, name) != option.default
            ):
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
    def _consistent(self) -> Self:
        if bool(self.system) + bool(self.data) + (self.simulator is not None) != 1:
            raise ValueError("give either `system` (euler, heat or seird) or `data` (your files), or a `simulator`")
        if self.system and self.inputs:
            raise ValueError("a built-in system has its own inputs; `inputs` goes with `data`")
        if self.is_parametric and (self.system or self.method == "paper" or self.noise or self.m):
            raise ValueError("`parameters` goes with `data` and the refined method, and not with `noise` or `m`")
        for name in () if self.is_parametric else ("count", "among", "target", "fidelity", "ranges", "sensors"):
            if getattr(self, name) != OPTIONS[name].default:
                raise ValueError(f"`{name}` goes only with `parameters`")
        if self.forecast_parameters is not None and not self.is_parametric and not self.equations:
            raise ValueError("`forecast_parameters` goes only with `parameters` or `equations`")
        if self.update and self.method == "paper":
            raise ValueError("`update` goes with the refined method")
        if not self.update and (self.update_inputs or self.update_doses or self.update_experiment is not None):
            raise ValueError("`update_inputs`, `update_doses` and `update_experiment` go only with `update`")
        if set(self.operators or "") & set("BN") and not (
            self.inputs or self.period or self.is_parametric or self.system == "heat"
        ):
            raise ValueError("`operators` has B or N, which need `inputs` or `period`")
        for name, option in self.foreign_options().items():
            if getattr(self, name) != option.default:
                reason = "is for reduced models, and does not go with" if self.equations else "goes only with"
                raise ValueError(f"`{name}` {reason} `equations`")
        return self

    def foreign_options(self) -> Mapping[str, Option]:
        """The settings of the other kind of model."""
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
    """Merge the files and `overrides`, and check everything.

    An experiment's setting at the top level of `overrides` applies to every experiment; a list of its
    values becomes an axis of every sweep. `sweep=NAME` keeps one sweep. Without `files_exist`, another rule may
    yet make the data.
    """
    where, merged = str(paths[-1]) if paths else "the config", dict[str, Any]()
    for path in paths:
        merged = _merge(merged, {str(key).strip().lower(): value for key, value in read_yaml(path).items()})
    given = {key: value for key, value in overrides.items() if key in Experiment.model_fields}
    for key in overrides.keys() - given.keys() - {"sweep", *ConfigFile.model_fields}:
        known = [*Experiment.model_fields, *ConfigFile.model_fields, "sweep"]
        raise InputError(f"--config: unknown setting '{key}'. {suggestion(key, known)}")
    merged = _merge(merged, {key: value for key, value in overrides.items() if key not in given and key != "sweep"})
    merged = {key: value for key, value in merged.items() if value is not None}
    axes = {key: values for key, value in given.items() if (values := _as_axis(key, value)) is not None}
    fixed = {key: value for key, value in given.items() if key not in axes}

    file = ConfigFile.parse(merged, where)
    experiments = {
        name: varied(
            entry,
            ({} if "seed" in entry.model_fields_set else {"seed": file.seed}) | _applicable(entry, fixed),
            name,
        )
        for name, entry in file.experiments.items()
    }
    for name in [*experiments, *file.sweeps]:
        if not _NAME.fullmatch(name) or (name in experiments and (name in TARGETS or name.startswith("sweep-"))):
            raise InputError(
                f"{where}: '{name}' cannot name an experiment or a sweep. Use letters, digits, spaces and _ . + -, "
                "and not the name of a target."
            )
    for name, each in experiments.items():
        named = [*each.data, *each.inputs, *each.update] * files_exist
        for path in (path for path in named if not (Path(path).exists() or glob.glob(path))):  # noqa: PTH207
            raise InputError(f"{where}: experiments.{name}: {path}: no such file.")
    chosen = str(overrides.get("sweep", ""))
    if chosen and chosen not in file.sweeps:
        raise InputError(f"--config: there is no sweep '{chosen}'. {suggestion(chosen, file.sweeps)}")
    sweeps = {
        name: _sweep(
            entry | axes | {key: [fixed[key]] for key in entry.keys() & fixed.keys()},
            experiments,
            f"{where}: sweeps.{name}",
        )
        for name, entry in file.sweeps.items()
        if chosen in ("", name)
    }
    return Study.model_construct(experiments=experiments, sweeps=sweeps)


def varied(experiment: Experiment, changes: Mapping[str, Any], where: str) -> Experiment:
    """`experiment` with other values for some settings, checked again."""
    return Experiment.parse(experiment.model_dump(exclude_unset=True) | dict(changes), where)


def _applicable(experiment: Experiment, settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in experiment.foreign_options()}


def _merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merge(merged[key], value) if nested else value
    return merged


def _as_axis(key: str, value: Any) -> list[Any] | None:
    option = OPTIONS[key]
    if option.is_list:
        return None
    if isinstance(value, str) and "," in value and not option.file and "," not in (option.placeholder or ""):
        return value.split(",")
    return value if isinstance(value, list) else None


def _sweep(entry: Mapping[str, Any], experiments: Mapping[str, Experiment], where: str) -> Sweep:
    base = str(entry.get("experiment"))
    if base not in experiments:
        raise InputError(f"{where}: `experiment` must name an experiment. {suggestion(base, experiments)}")
    experiment = experiments[base]
    if experiment.is_parametric:
        raise InputError(f"{where}: a sweep cannot score '{base}', which has `parameters`. Its model scores itself.")
    if experiment.data and experiment.train_until is None and "train_until" not in entry:
        raise InputError(f"{where}: a sweep scores on held-out times, so '{base}' needs a `train_until`.")
    axes: dict[str, list[Any]] = {"method": [experiment.method], "seed": [experiment.seed]}
    for key, values in entry.items():
        if key == "experiment":
            continue
        cells = [
            varied(experiment, {key: value}, where) for value in (values if isinstance(values, list) else [values])
        ]
        if not cells:
            raise InputError(f"{where}: '{key}' has no values.")
        name = key.strip().lower().replace("-", "_")
        checked = [cell.model_dump(mode="json")[name] for cell in cells]
        axes[name] = [value for k, value in enumerate(checked) if value not in checked[:k]]
    return Sweep.model_construct(experiment=base, axes=axes)

"""Every file of a study, with the inputs and the settings that make it. The rules only look things up here.

A job is given only the settings of its stage, so a change reruns exactly the stages that it affects.
A sweep's files are named by a hash of all that they depend on, so its cells share whatever they can.
"""

import itertools
import json
import math
import re
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

from gpopinf import settings as sections
from gpopinf.basis.rank import HIGHEST_AUTOMATIC
from gpopinf.options.forecasting import Scenario
from gpopinf.options.option import options_of
from gpopinf.options.parametric import Updated
from gpopinf.options.simulation import Simulated
from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError
from gpopinf.workflow.config import Experiment, Study, varied
from gpopinf.workflow.ledger import Ledger
from gpopinf.workflow.planned_job import Job, make_job
from gpopinf.workflow.reproduction import catalogue
from gpopinf.workflow.reproduction.catalogue import Exhibit

_AFTER_GPS = (sections.RegressionSettings, sections.TuneSettings, sections.PosteriorSettings, sections.RefineSettings)
_EXHIBIT_STAGES = ("truth", "observations", "model", "forecast")  # whose files every figure and table is given


def pattern(names: Iterable[str]) -> str:
    """A wildcard constraint that matches these names alone, or nothing if there are none."""
    return "|".join(map(re.escape, names)) or "(?!)"


class Plan:
    """The job of every file of a study."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self._jobs: dict[str, Job] = {}  # by the path of their first output

        self.ledgers: dict[str, Ledger] = {}  # of the experiments that run a simulator
        self.files: dict[str, dict[str, str]] = {}  # each experiment's paths, by stage
        for name, experiment in study.experiments.items():
            if experiment.simulator:
                settings = _settings(experiment, extra=[*options_of(Simulated), "ranges"])
                self.ledgers[name] = Ledger(name, settings)
            self.files[name] = self._plan_experiment(f"results/experiments/{name}", experiment)

        # The figures and the tables of the default target, by label.
        self.figures = self._available(catalogue.FIGURES)
        self.tables = self._available(catalogue.TABLES)
        self._plan_figures()
        self._plan_tables()

    def job(self, output: str) -> Job:
        """The job that makes this file."""
        if output not in self._jobs:
            _ = self.cells  # sweeps are expanded only when one of their files is asked for
        if output not in self._jobs:
            raise InputError(f"config.yaml has no experiment or sweep that makes {output}.")
        return self._jobs[output]

    def stage(self, name: str) -> list[str]:
        """The distinct files of this stage, from every experiment that has one."""
        paths = [files[name] for files in self.files.values() if name in files]
        return list(dict.fromkeys(paths))

    def using(self, method: str) -> list[str]:
        """The names of the experiments that use this method."""
        return [name for name, experiment in self.study.experiments.items() if experiment.method == method]

    def figure_files(self, labels: Iterable[str] | None = None) -> list[str]:
        """The PDF and the PNG of these figures, or of all."""
        if labels is None:
            labels = self.figures
        return [f"results/figures/{label}.{extension}" for label in labels for extension in ("pdf", "png")]

    def table_files(self) -> list[str]:
        """The CSV of every table."""
        return [f"results/tables/{label}.csv" for label in self.tables]

    def report(self) -> Job:
        """The job that writes results/report.html."""
        explored = {name: files["explored"] for name, files in self.files.items() if "explored" in files}
        inputs = [*self.figure_files(), *self.table_files(), *self.stage("model"), *self.stage("forecast")]
        inputs += explored.values()
        settings = {
            "figures": list(self.figures),
            "tables": list(self.tables),
            "experiments": [(name, files["model"], files["forecast"]) for name, files in self.files.items()],
            "explored": explored,
        }
        return make_job("report:write", inputs, settings)

    def batch(self, name: str, spent: int) -> str:
        """The request that chooses the next cases of the experiment's simulator, after `spent` cases."""
        extra = [*options_of(Simulated), "ranges", "target", "inputs", "weights", "basis"]
        settings = _settings(self.study.experiments[name], sections.FitSettings, extra=extra)
        settings |= {"name": name, "spent": spent}
        return json.dumps({"task": "simulations:choose", "settings": settings})

    @cached_property
    def cells(self) -> dict[str, list[str]]:
        """For each sweep, its cells' score files, with the last axis varying fastest."""
        cells: dict[str, list[str]] = {}
        for name, sweep in self.study.sweeps.items():
            if math.prod(map(len, sweep.axes.values())) > limits.SWEEP_CELLS:
                raise InputError(f"the sweep '{name}' has more than {limits.SWEEP_CELLS:,} cells.")
            base = self.study.experiments[sweep.experiment]
            cells[name] = []
            for values in itertools.product(*sweep.axes.values()):
                changes = dict(zip(sweep.axes, values, strict=True))
                cell = varied(base, changes, f"sweeps.{name}")
                cells[name].append(self._plan_cell(cell))
        return cells

    def collection(self, name: str) -> Job:
        """The job that gathers a sweep's scores."""
        sweep = self.study.sweeps[name]
        settings = {"name": name, "experiment": sweep.experiment, "axes": list(sweep.axes.items())}
        return make_job("collection:collect", self.cells[name], settings)

    def heat_maps(self, name: str) -> Job:
        """The job that draws a sweep's scores."""
        return make_job("exhibits:draw_sweep", [f"results/sweeps/{name}/scores.nc"], {}, "plots.sweeps")

    def _add(self, folder: str | None, name: str, job: Job) -> str:
        """Record the job that makes `folder/name.nc`, and return that path. The default folder is in sweeps' cache."""
        if not folder:
            folder = f"results/cache/{job.key}"
        path = f"{folder}/{name}.nc"
        self._jobs[path] = job
        return path

    def _add_source(self, kind: str, job: Job) -> str:
        """Record a job that simulates or reads data. All the experiments that need the same data share its file."""
        return self._add(f"results/sources/{kind}-{job.key[:8]}", "truth", job)

    def _plan_experiment(self, folder: str, experiment: Experiment) -> dict[str, str]:
        """Plan all the stages of an experiment, and return their files by stage."""
        files = self._plan_up_to_gps(folder, experiment)
        files |= self._plan_model(folder, experiment, files)
        model = files["model"]

        if experiment.is_parametric:
            files["suggestions"] = f"{folder}/suggestions.csv"
            settings = _settings(experiment, sections.SuggestSettings)
            self._jobs[files["suggestions"]] = make_job("stages:suggest", [model], settings)
        if experiment.update:
            settings = _settings(experiment, sections.ReadSettings, extra=options_of(Updated))
            files["updated"] = self._add(folder, "updated", make_job("stages:update", [model], settings))
        latest_model = files.get("updated", model)

        forecast_inputs = [latest_model, files["truth"]]
        forecast_settings = _settings(experiment, sections.ForecastSettings, extra=options_of(Scenario))
        job = make_job("prediction:predict", forecast_inputs, forecast_settings)
        files["forecast"] = self._add(folder, "forecast", job)

        if experiment.quantities or experiment.limits or experiment.vary:
            settings = _settings(experiment, sections.ExploreSettings, extra=["times"])
            files["explored"] = self._add(folder, "explored", make_job("stages:explore", [latest_model], settings))
        if experiment.system == "heat":
            for index in catalogue.HEAT_SHOWN:
                job = make_job("prediction:predict", forecast_inputs, forecast_settings | {"trajectory": index})
                self._add(folder, f"forecast-{index}", job)
        return files

    def _plan_cell(self, cell: Experiment) -> str:
        """Plan one cell of a sweep, and return the file of its scores. One job does everything after the GPs."""
        files = self._plan_up_to_gps(None, cell)
        modules = _product_modules(cell)
        inputs = [files["gps"], files["series"], files["truth"]]
        settings = _settings(cell, *_AFTER_GPS, sections.PredictSettings) | modules
        return self._add(None, "score", make_job("cell:score", inputs, settings, *modules.values()))

    def _plan_up_to_gps(self, folder: str | None, experiment: Experiment) -> dict[str, str]:
        """Plan the stages from the truth to the GPs, and return their files by stage."""
        truth = self._plan_truth(folder, experiment)

        observations = truth
        if experiment.system or experiment.noise or experiment.m:
            settings = _settings(experiment, sections.ObserveSettings)
            observations = self._add(folder, "observations", make_job("stages:observe", [truth], settings))

        if experiment.equations:
            settings = _settings(experiment, sections.WindowSettings)
            settings["equations"] = _parsed_equations(experiment)
            series = self._add(folder, "series", make_job("stages:tabulate", [observations], settings))
        else:
            settings = _shared_settings(experiment, sections.ReduceSettings)
            if experiment.weights:
                settings |= _settings(experiment, extra=["weights"])
            if experiment.basis:
                settings |= _settings(experiment, extra=["basis", "rank"])
            series = self._add(folder, "basis", make_job("stages:reduce", [observations], settings))

        settings = _shared_settings(experiment, sections.GPSettings)
        gps = self._add(folder, "gps", make_job("stages:fit_gps", [series], settings))
        return {"truth": truth, "observations": observations, "series": series, "gps": gps}

    def _plan_truth(self, folder: str | None, experiment: Experiment) -> str:
        """Plan the job that simulates or reads the experiment's data, and return its file."""
        if experiment.system:
            settings = _settings(experiment, sections.SimulateSettings)
            return self._add_source(experiment.system, make_job("stages:simulate", [], settings))

        if experiment.simulator:
            settings = _settings(experiment, sections.ReadSettings, extra=["simulator", "suffix", "runs", "inputs"])
            settings["name"] = Path(str(folder)).name
            return self._add(folder, "simulations", make_job("simulations:gather", [], settings))

        if experiment.parameters is not None:
            return self._add_source("data", self._gathering_job(experiment))

        settings = _settings(experiment, sections.ReadSettings, extra=["data", "inputs"])
        if experiment.equations:
            settings |= {"equations": _parsed_equations(experiment), "group": experiment.group}
            return self._add_source("data", make_job("stages:read_experiments", [], settings))
        return self._add_source("data", make_job("stages:read", [], settings))

    def _gathering_job(self, experiment: Experiment) -> Job:
        """The job that joins the runs of a parametric experiment with their parameters.

        If each run is one file or folder with a row in the table of parameters, it is read by a job of its own.
        Then a run that is added later is read alone.
        """
        from gpopinf.reading.observations.sources import expanded
        from gpopinf.studies.reading.runs import has_a_row_for_each, names_in

        run_paths = expanded(experiment.data)
        parameters = experiment.parameters
        read_separately = (
            len(run_paths) > 1
            and not (experiment.join or experiment.fidelity or names_in(parameters))
            and _table_exists(parameters)
            and has_a_row_for_each(run_paths, parameters)
        )
        if not read_separately:
            settings = _settings(experiment, sections.ReadSettings, extra=["data", "inputs", "parameters", "fidelity"])
            return make_job("stages:gather", [], settings)

        read_settings = _settings(experiment, sections.ReadSettings)
        run_files = []
        for path in run_paths:
            job = make_job("stages:read_run", [], read_settings | {"data": [path]})
            run_files.append(self._add_source("data", job))
        settings = read_settings | _settings(experiment, extra=["inputs", "parameters"]) | {"runs": run_paths}
        return make_job("stages:gather", run_files, settings)

    def _plan_model(self, folder: str, experiment: Experiment, earlier_files: dict[str, str]) -> dict[str, str]:
        """Plan the steps of the experiment's `fit` that follow its GPs, and return their files by stage."""
        gps = earlier_files["gps"]
        series = earlier_files["series"]
        if experiment.is_parametric:
            inputs = [gps, series, earlier_files["observations"]]
            job = make_job("stages:fit", inputs, _settings(experiment, sections.StudySettings))
            return {"model": self._add(folder, "model", job)}

        modules = _product_modules(experiment)

        def step(name: str, task: str, inputs: list[str], kind: type[sections.Section], role: str = "steps") -> str:
            settings = _settings(experiment, kind) | {role: modules[role]}
            return self._add(folder, name, make_job(task, inputs, settings, modules[role]))

        regression = step("regression", "stages:regress", [gps], sections.RegressionSettings)
        tuning = step("tuning", "stages:tune", [regression], sections.TuneSettings)
        if "refinement" in modules:
            posterior = step("start", "stages:solve", [tuning, series], sections.PosteriorSettings)
            model = step("model", "stages:refine", [posterior, series], sections.RefineSettings, "refinement")
        else:
            posterior = step("model", "stages:solve", [tuning, series], sections.PosteriorSettings)
            model = posterior
        return {"regression": regression, "tuning": tuning, "posterior": posterior, "model": model}

    def _available(self, exhibits: dict[str, Exhibit]) -> dict[str, Exhibit]:
        """The exhibits whose experiments are all in the config, each on the system that its name starts with."""
        systems = {name: experiment.system for name, experiment in self.study.experiments.items()}
        available = {}
        for label, exhibit in exhibits.items():
            if all(systems.get(name) == name.partition("-")[0] for name in exhibit.experiments):
                available[label] = exhibit
        return available

    def _plan_figures(self) -> None:
        """Plan the paper's figures and every experiment's standard ones.

        The standard figures of an experiment that the paper's figures show are drawn only on request.
        """
        illustrated = {name for exhibit in self.figures.values() for name in exhibit.experiments}
        if not illustrated:
            self.figures = {}  # the flow diagram needs no experiment, but is not wanted by itself

        standard_figures = self._standard_figures()
        for label, exhibit in (standard_figures | self.figures).items():
            extra_inputs = []
            if exhibit.function == "experiment_explored":
                extra_inputs = [self.files[exhibit.experiments[0]]["explored"]]
            elif label in catalogue.NEEDS_TRAINING_FORECASTS:
                extra_inputs = [f"results/experiments/heat/forecast-{index}.nc" for index in catalogue.HEAT_SHOWN]
            job = self._exhibit_job("exhibits:draw", exhibit, extra_inputs, "plots.style")
            self._jobs[f"results/figures/{label}.png"] = job

        for label, exhibit in standard_figures.items():
            if exhibit.experiments[0] not in illustrated:
                self.figures[label] = exhibit

    def _standard_figures(self) -> dict[str, Exhibit]:
        """The figures that each experiment has by itself, by label."""
        figures = {}
        for name, files in self.files.items():
            kinds = ["diagnostics", "forecast"]
            if "explored" in files:
                kinds.append("explored")
            for kind in kinds:
                figures[f"{name}-{kind}"] = Exhibit("workflow.figures", f"experiment_{kind}", (name,))
        for name in self.ledgers:
            figures[f"{name}-progress"] = Exhibit("workflow.progress", "progress_figure", (name,))
        return figures

    def _plan_tables(self) -> None:
        """Plan the paper's tables, the table of scores, and the tables of each simulator."""
        self.tables["scores"] = Exhibit("workflow.tables", "score_table", tuple(self.study.experiments))
        for name in self.ledgers:
            for kind in ("progress", "cases"):
                self.tables[f"{name}-{kind}"] = Exhibit("workflow.progress", f"{kind}_table", (name,))
        for label, exhibit in self.tables.items():
            self._jobs[f"results/tables/{label}.csv"] = self._exhibit_job("exhibits:tabulate", exhibit, [])

    def _exhibit_job(self, task: str, exhibit: Exhibit, extra_inputs: list[str], *extra_modules: str) -> Job:
        """The job that makes a figure or a table from the files of its experiments."""
        runs = []
        paths: list[str] = []
        for name in exhibit.experiments:
            files = {stage: self.files[name][stage] for stage in _EXHIBIT_STAGES}
            runs.append((name, files))
            paths += files.values()
        inputs = list(dict.fromkeys(paths + extra_inputs))
        settings = {"module": exhibit.module, "function": exhibit.function, "runs": runs}
        return make_job(task, inputs, settings, exhibit.module, *extra_modules)


def _settings(experiment: Experiment, *kinds: type[sections.Section], extra: Iterable[str] = ()) -> dict[str, Any]:
    """The experiment's values, in JSON's types, of the settings in these sections and of those named in `extra`."""
    names = set(extra)
    for kind in kinds:
        names.update(kind.model_fields)
    return experiment.model_dump(mode="json", include=names)


def _shared_settings(experiment: Experiment, kind: type[sections.Section]) -> dict[str, Any]:
    """The settings of the basis or the GPs, with fixed values for those that have no effect, so that jobs are shared.

    The method only decides whether outliers and gaps are looked for, and a built-in system's fields have none.
    The basis and the GPs are the same for every rank that `auto` could choose.
    """
    settings = _settings(experiment, kind)
    if experiment.system and "method" in settings:
        settings["method"] = "paper"
    if experiment.rank == "auto" or experiment.rank <= HIGHEST_AUTOMATIC:
        settings["rank"] = "auto"
    return settings


def _product_modules(experiment: Experiment) -> dict[str, str]:
    """The modules whose functions the rules call after the GPs, as `Request.module` finds them.

    "steps" has `regress`, `tune` and `solve`; "refinement" has `refine`; and "study" has `fit_runs`.
    """
    if experiment.is_parametric:
        return {"study": "studies.fit"}
    if experiment.method == "paper":
        return {"steps": "ode.paper_method" if experiment.equations else "paper.fit"}
    product = "ode" if experiment.equations else "series"
    return {"steps": f"{product}.initial_fit", "refinement": f"{product}.fit"}


def _table_exists(table: object) -> bool:
    """Whether a table can be read now. It cannot if it is a file that another rule has yet to make."""
    return not isinstance(table, str) or Path(table).exists()


def _parsed_equations(experiment: Experiment) -> dict[str, Any]:
    """The experiment's equations, as settings.

    They are parsed while planning, so that an edit to their file reruns what it changes, and a mistake shows at once.
    """
    from gpopinf.ode.reading.equations import read_equations

    return read_equations(experiment.equations).model_dump()

"""Every file of a study, with the inputs and the settings that make it. The rules only look things up here.

A stage's settings are its own and no more, so a change reruns exactly the stages that it affects.
A sweep's files are named by a hash of all that they depend on, so its cells share whatever they can.
"""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from gpopinf import settings as sections
from gpopinf.basis.rank import HIGHEST_AUTOMATIC
from gpopinf.options.forecasting import Scenario
from gpopinf.options.option import named_files, options_of
from gpopinf.options.parametric import Updated
from gpopinf.options.simulation import Simulated
from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError
from gpopinf.workflow.config import OPTIONS, Experiment, Study, varied
from gpopinf.workflow.fingerprints import fingerprint
from gpopinf.workflow.ledger import Ledger
from gpopinf.workflow.reproduction import catalogue
from gpopinf.workflow.reproduction.catalogue import Exhibit

_INDICES = (".pvd", ".xdmf", ".xmf", ".series", ".foam", ".vtm", ".pvtu")  # files that name others
_AFTER_GPS = (sections.RegressionSettings, sections.TuneSettings, sections.PosteriorSettings, sections.RefineSettings)


class Job(NamedTuple):
    """What makes one file."""

    inputs: list[str]
    request: str  # sorted JSON, as Snakemake compares params reliably only as one string


def _job(task: str, inputs: Sequence[str], settings: dict[str, Any], *sources: str) -> Job:
    """`task` is a function in `workflow.tasks`. `sources` are modules that it imports by name.

    The files that `settings` name follow `inputs`.
    """
    request = {
        "task": task,
        "settings": settings,
        "source": fingerprint(f"workflow.tasks.{task}", *sources),
    }
    named = list(
        dict.fromkeys([*settings.get("data", []), *settings.get("update", []), *named_files(settings, OPTIONS)])
    )
    if any(not Path(path).is_file() or Path(path).suffix.lower() in _INDICES for path in named):
        # Only then, since every dry run would pay for its imports.
        from gpopinf.reading.observations.sources import files_behind

        named = files_behind(named)
    files = [*inputs, *named]
    # Snakemake takes braces for a wildcard, with no escape. So such a file is watched through the request.
    if braced := {path: Path(path).stat().st_mtime_ns for path in files if "{" in path}:
        request["modified"] = json.dumps(braced)
    return Job([path for path in files if path not in braced], json.dumps(request, sort_keys=True))


def _own(experiment: Experiment, *kinds: type[sections.Section], extra: Iterable[str] = ()) -> dict[str, Any]:
    return experiment.model_dump(mode="json", include={*extra, *(name for kind in kinds for name in kind.model_fields)})


def _shared(experiment: Experiment, kind: type[sections.Section]) -> dict[str, Any]:
    """The basis and the GPs are the same for every rank that `auto` could choose.

    The method only decides whether wild values and gaps are looked for, and a built-in system's fields have none.
    """
    settings = _own(experiment, kind)
    if experiment.system and "method" in settings:
        settings["method"] = "paper"
    automatic = experiment.rank == "auto" or experiment.rank <= HIGHEST_AUTOMATIC
    return settings | {"rank": "auto"} if automatic else settings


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


def _key(job: Job) -> str:
    settings = json.loads(job.request)["settings"]
    return hashlib.sha256(json.dumps([job.inputs, settings], sort_keys=True).encode()).hexdigest()[:16]


def pattern(names: Iterable[str]) -> str:
    """A wildcard constraint that matches these names alone."""
    return "|".join(map(re.escape, names)) or "(?!)"


class Plan:
    """The job of every file of a study."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self._jobs: dict[str, Job] = {}
        self.ledgers = {
            name: Ledger(name, _own(each, extra=[*options_of(Simulated), "ranges"]))
            for name, each in study.experiments.items()
            if each.simulator
        }
        self.files = {
            name: self._experiment(f"results/experiments/{name}", each) for name, each in study.experiments.items()
        }
        self.figures = self._available(catalogue.FIGURES)
        self.tables = self._available(catalogue.TABLES)
        illustrated = {name for exhibit in self.figures.values() for name in exhibit.experiments}
        if not illustrated:
            self.figures = {}
        self.tables["scores"] = Exhibit("workflow.tables", "score_table", tuple(study.experiments))
        self._plan_exhibits(illustrated)

    def job(self, output: str) -> Job:
        """The job that makes this file."""
        if output not in self._jobs:
            _ = self.cells  # sweeps are expanded only when one of their files is asked for
        if output not in self._jobs:
            raise InputError(f"config.yaml has no experiment or sweep that makes {output}.")
        return self._jobs[output]

    def stage(self, name: str) -> list[str]:
        """That stage's file, for every experiment that has one."""
        return list(dict.fromkeys(files[name] for files in self.files.values() if name in files))

    def using(self, method: str) -> list[str]:
        """The experiments that have this method."""
        return [name for name, experiment in self.study.experiments.items() if experiment.method == method]

    def _add(self, folder: str | None, name: str, job: Job) -> str:
        """Without a folder the file goes in the sweeps' cache."""
        path = f"{folder or 'results/cache/' + _key(job)}/{name}.nc"
        self._jobs[path] = job
        return path

    def _up_to_gps(self, folder: str | None, each: Experiment) -> dict[str, str]:
        if each.system:
            source = _job("stages:simulate", [], _own(each, sections.SimulateSettings))
        elif each.simulator:
            settings = _own(each, sections.ReadSettings, extra=["simulator", "suffix", "runs", "inputs"])
            source = _job("simulations:gather", [], settings | {"name": Path(str(folder)).name})
        elif each.parameters is not None:
            source = self._gathered(each)
        else:
            settings = _own(each, sections.ReadSettings, extra=["data", "inputs"])
            if each.equations:
                settings |= {"equations": _equations(each).model_dump(), "group": each.group}
            source = _job("stages:read_experiments" if each.equations else "stages:read", [], settings)
        shared = f"results/sources/{each.system or 'data'}-{_key(source)[:8]}"
        files = {
            "truth": self._add(folder, "simulations", source) if each.simulator else self._add(shared, "truth", source)
        }
        files["observations"] = files["truth"]
        if each.system or each.noise or each.m:
            job = _job("stages:observe", [files["truth"]], _own(each, sections.ObserveSettings))
            files["observations"] = self._add(folder, "observations", job)
        if each.equations:
            settings = _own(each, sections.WindowSettings) | {"equations": _equations(each).model_dump()}
            files["series"] = self._add(folder, "series", _job("stages:tabulate", [files["observations"]], settings))
        else:
            supplied = _own(each, extra=["weights"] * bool(each.weights) + ["basis", "rank"] * bool(each.basis))
            job = _job("stages:reduce", [files["observations"]], _shared(each, sections.ReduceSettings) | supplied)
            files["series"] = self._add(folder, "basis", job)
        files["gps"] = self._add(
            folder, "gps", _job("stages:fit_gps", [files["series"]], _shared(each, sections.GPSettings))
        )
        return files

    def _gathered(self, each: Experiment) -> Job:
        """Each run has a job of its own, so that a new one is read alone, if it is one file or folder with a row."""
        from gpopinf.reading.observations.sources import expanded
        from gpopinf.studies.reading.runs import has_a_row_for_each, names_in

        files, settings = expanded(each.data), _own(each, sections.ReadSettings)
        apart = len(files) > 1 and not (each.join or each.fidelity or names_in(each.parameters))
        if not (apart and _is_there(each.parameters) and has_a_row_for_each(files, each.parameters)):
            supplied = ["data", "inputs", "parameters", "fidelity"]
            return _job("stages:gather", [], _own(each, sections.ReadSettings, extra=supplied))
        jobs = [_job("stages:read_run", [], settings | {"data": [file]}) for file in files]
        runs = [self._add(f"results/sources/data-{_key(job)[:8]}", "truth", job) for job in jobs]
        return _job("stages:gather", runs, settings | _own(each, extra=["inputs", "parameters"]) | {"runs": files})

    def _from_gps_to_model(self, folder: str, each: Experiment, earlier: dict[str, str]) -> dict[str, str]:
        """The files of the steps of the experiment's `fit` that follow its GPs, by stage."""
        gps = earlier["gps"]
        series = earlier["series"]
        if each.is_parametric:
            job = _job("stages:fit", [gps, series, earlier["observations"]], _own(each, sections.StudySettings))
            return {"model": self._add(folder, "model", job)}

        modules = _product_modules(each)

        def step(name: str, task: str, inputs: list[str], kind: type[sections.Section], role: str = "steps") -> str:
            settings = _own(each, kind) | {role: modules[role]}
            return self._add(folder, name, _job(task, inputs, settings, modules[role]))

        regression = step("regression", "stages:regress", [gps], sections.RegressionSettings)
        tuning = step("tuning", "stages:tune", [regression], sections.TuneSettings)
        if "refinement" in modules:
            posterior = step("start", "stages:solve", [tuning, series], sections.PosteriorSettings)
            model = step("model", "stages:refine", [posterior, series], sections.RefineSettings, "refinement")
        else:
            posterior = step("model", "stages:solve", [tuning, series], sections.PosteriorSettings)
            model = posterior
        return {"regression": regression, "tuning": tuning, "posterior": posterior, "model": model}

    def _experiment(self, folder: str, each: Experiment) -> dict[str, str]:
        files = self._up_to_gps(folder, each)
        files |= self._from_gps_to_model(folder, each, files)
        if each.is_parametric:
            files["suggestions"] = path = f"{folder}/suggestions.csv"
            self._jobs[path] = _job("stages:suggest", [files["model"]], _own(each, sections.SuggestSettings))
        if each.update:
            settings = _own(each, sections.ReadSettings, extra=options_of(Updated))
            files["updated"] = self._add(folder, "updated", _job("stages:update", [files["model"]], settings))
        settings = _own(each, sections.ForecastSettings, extra=options_of(Scenario))
        inputs = [files.get("updated", files["model"]), files["truth"]]
        files["forecast"] = self._add(folder, "forecast", _job("prediction:predict", inputs, settings))
        if each.quantities or each.limits or each.vary:
            job = _job("stages:explore", inputs[:1], _own(each, sections.ExploreSettings, extra=["times"]))
            files["explored"] = self._add(folder, "explored", job)
        for k in catalogue.HEAT_SHOWN if each.system == "heat" else ():
            self._add(folder, f"forecast-{k}", _job("prediction:predict", inputs, settings | {"trajectory": k}))
        return files

    def _available(self, exhibits: dict[str, Exhibit]) -> dict[str, Exhibit]:
        """Those whose experiments the config has, on the systems that their names start with."""
        systems = {name: each.system for name, each in self.study.experiments.items()}
        return {
            label: exhibit
            for label, exhibit in exhibits.items()
            if all(systems.get(name) == name.partition("-")[0] for name in exhibit.experiments)
        }

    def _plan_exhibits(self, illustrated: set[str]) -> None:
        own = {
            f"{name}-{function}": Exhibit("workflow.figures", f"experiment_{function}", (name,))
            for name, files in self.files.items()
            for function in ("diagnostics", "forecast", *["explored"] * ("explored" in files))
        }
        for name in self.ledgers:
            own[f"{name}-progress"] = Exhibit("workflow.progress", "progress_figure", (name,))
            self.tables |= {
                f"{name}-{kind}": Exhibit("workflow.progress", f"{kind}_table", (name,))
                for kind in ("progress", "cases")
            }
        for label, exhibit in (own | self.figures).items():
            extra = [f"results/experiments/heat/forecast-{k}.nc" for k in catalogue.HEAT_SHOWN]
            extra *= label in catalogue.NEEDS_TRAINING_FORECASTS
            if exhibit.function == "experiment_explored":
                extra = [self.files[exhibit.experiments[0]]["explored"]]
            self._jobs[f"results/figures/{label}.png"] = self._exhibit("exhibits:draw", exhibit, extra)
        for label, exhibit in self.tables.items():
            self._jobs[f"results/tables/{label}.csv"] = self._exhibit("exhibits:tabulate", exhibit, [])
        self.figures |= {label: exhibit for label, exhibit in own.items() if exhibit.experiments[0] not in illustrated}

    def _runs(self, names: Iterable[str]) -> list[tuple[str, dict[str, str]]]:
        stages = ("truth", "observations", "model", "forecast")
        return [(name, {stage: self.files[name][stage] for stage in stages}) for name in names]

    def _exhibit(self, task: str, exhibit: Exhibit, extra: list[str]) -> Job:
        runs = self._runs(exhibit.experiments)
        inputs = list(dict.fromkeys([*(path for _, files in runs for path in files.values()), *extra]))
        sources = [exhibit.module, *(["plots.style"] if task == "exhibits:draw" else [])]
        return _job(task, inputs, {"module": exhibit.module, "function": exhibit.function, "runs": runs}, *sources)

    def figure_files(self, labels: Iterable[str] | None = None) -> list[str]:
        """The PDF and the PNG of these figures, or of all."""
        labels = self.figures if labels is None else labels
        return [f"results/figures/{label}.{extension}" for label in labels for extension in ("pdf", "png")]

    def table_files(self) -> list[str]:
        """The CSV of every table."""
        return [f"results/tables/{label}.csv" for label in self.tables]

    def report(self) -> Job:
        """The job of results/report.html."""
        inputs = [*self.figure_files(), *self.table_files(), *self.stage("model"), *self.stage("forecast")]
        experiments = [(name, files["model"], files["forecast"]) for name, files in self.files.items()]
        settings = {"figures": list(self.figures), "tables": list(self.tables), "experiments": experiments}
        explored = {name: files["explored"] for name, files in self.files.items() if "explored" in files}
        return _job("report:write", [*inputs, *explored.values()], settings | {"explored": explored})

    def batch(self, name: str, spent: int) -> str:
        """The request that chooses the simulator's next cases."""
        extra = [*options_of(Simulated), "ranges", "target", "inputs", "weights", "basis"]
        settings = _own(self.study.experiments[name], sections.FitSettings, extra=extra)
        return json.dumps({"task": "simulations:choose", "settings": settings | {"name": name, "spent": spent}})

    @cached_property
    def cells(self) -> dict[str, list[str]]:
        """For each sweep, its cells' score files, with the last axis varying fastest."""
        cells: dict[str, list[str]] = {}
        for name, sweep in self.study.sweeps.items():
            if math.prod(map(len, sweep.axes.values())) > limits.SWEEP_CELLS:
                raise InputError(f"the sweep '{name}' has more than {limits.SWEEP_CELLS:,} cells.")
            base, cells[name] = self.study.experiments[sweep.experiment], []
            for values in itertools.product(*sweep.axes.values()):
                cell = varied(base, dict(zip(sweep.axes, values, strict=True)), f"sweeps.{name}")
                files = self._up_to_gps(None, cell)
                modules = _product_modules(cell)
                settings = _own(cell, *_AFTER_GPS, sections.PredictSettings) | modules
                job = _job("cell:score", [files["gps"], files["series"], files["truth"]], settings, *modules.values())
                cells[name].append(self._add(None, "score", job))
        return cells

    def collection(self, name: str) -> Job:
        """The job that gathers a sweep's scores."""
        sweep = self.study.sweeps[name]
        settings = {"name": name, "experiment": sweep.experiment, "axes": list(sweep.axes.items())}
        return _job("collection:collect", self.cells[name], settings)

    def heat_maps(self, name: str) -> Job:
        """The job that draws a sweep's scores."""
        return _job("exhibits:draw_sweep", [f"results/sweeps/{name}/scores.nc"], {}, "plots.sweeps")


def _is_there(table: object) -> bool:
    """False for a file that another rule has yet to make."""
    return not isinstance(table, str) or Path(table).exists()


def _equations(experiment: Experiment) -> Any:
    """Parsed here, so that an edit to the file reruns what it changes and a mistake shows at once."""
    from gpopinf.ode.reading.equations import read_equations

    return read_equations(experiment.equations)

"""The rules that run one stage each. Every function imports what it needs, and depends on that source alone."""

import xarray as xr

from gpopinf import settings as sections
from gpopinf.study.tasks.request import Request


def simulate(request: Request) -> xr.Dataset:
    """Settings → truth."""
    from gpopinf.study.simulate import simulate

    return simulate(request.section(sections.SimulateSettings))


def read(request: Request) -> xr.Dataset:
    """The files that the settings name → observations."""
    from gpopinf.io.observations.observations import read_observations

    settings = request.settings
    return read_observations(settings["data"], request.section(sections.ReadSettings), settings["inputs"])


def read_experiments(request: Request) -> xr.Dataset:
    """The same, split and spread as an ODE's equations need them."""
    from gpopinf.io.experiments.equations import read_equations
    from gpopinf.io.experiments.experiments import read_experiments

    settings, reading = request.settings, request.section(sections.ReadSettings)
    spec = read_equations(settings["equations"])
    return read_experiments(settings["data"], spec, reading, settings["inputs"], settings["group"])


def read_run(request: Request) -> xr.Dataset:
    """One run of a study, which may be steady → observations."""
    from gpopinf.io.requests.parametric_runs import read_run

    return read_run(request.settings["data"][0], request.section(sections.ReadSettings))


def gather(request: Request) -> xr.Dataset:
    """Runs with their parameters: from those read one by one, which are the first inputs, or else from the files."""
    from gpopinf.io.requests.parametric_runs import read_parametric

    settings, reading = request.settings, request.section(sections.ReadSettings)
    if not (files := settings.get("runs")):
        supplied = settings["inputs"], settings["fidelity"]
        return read_parametric(settings["data"], settings["parameters"], reading, *supplied)
    chosen = reading.model_copy(update={"variables": None})  # each run has only those, under their new names
    return read_parametric(
        request.inputs[: len(files)], settings["parameters"], chosen, settings["inputs"], labels=files
    )


def observe(request: Request) -> xr.Dataset:
    """Truth → observations."""
    from gpopinf.io.observations.observations import in_memory_or_chunked
    from gpopinf.study.observe import observe

    return observe(in_memory_or_chunked(request.open(0)), request.section(sections.ObserveSettings))


def reduce(request: Request) -> xr.Dataset:
    """Observations → basis."""
    from gpopinf.io.observations.observations import in_memory_or_chunked
    from gpopinf.stages.reduce import reduce

    supplied = request.settings.get("weights"), request.settings.get("basis")
    return reduce(in_memory_or_chunked(request.open(0)), request.section(sections.ReduceSettings), *supplied)


def tabulate(request: Request) -> xr.Dataset:
    """Observations → series."""
    from gpopinf.io.experiments.equations import read_equations
    from gpopinf.io.observations.observations import require_real
    from gpopinf.stages.tabulate import tabulate

    spec = read_equations(request.settings["equations"])
    return tabulate(require_real(request.load(0)), spec, request.section(sections.WindowSettings))


def fit_gps(request: Request) -> xr.Dataset:
    """Series → GPs."""
    from gpopinf.stages.gp import fit_gps

    return fit_gps(request.open(0), request.section(sections.GPSettings))


def regress(request: Request) -> xr.Dataset:
    """GPs → regression."""
    from gpopinf.stages.regress import regress

    return regress(request.load(0), request.section(sections.RegressionSettings))


def tune(request: Request) -> xr.Dataset:
    """Regression → tuning."""
    from gpopinf.stages.tune import tune

    return tune(request.load(0), request.section(sections.TuneSettings))


def solve(request: Request) -> xr.Dataset:
    """Tuning and series → posterior."""
    from gpopinf.stages.posterior import posterior

    return posterior(request.load(0), request.open(1), request.section(sections.PosteriorSettings))


def refine(request: Request) -> xr.Dataset:
    """Posterior and series → model."""
    from gpopinf.stages.posterior import refine

    return refine(request.load(0), request.open(1), request.section(sections.RefineSettings))


def fit(request: Request) -> xr.Dataset:
    """GPs, basis and observations → parametric model, with the quantities that it learns."""
    from gpopinf.questions.learning import check_quantities, with_quantities
    from gpopinf.stages.rom.parametric import fit_runs

    check_quantities(texts := request.settings["quantities"], observations := request.open(2))
    model = fit_runs(request.load(0), request.open(1), request.section(sections.ParametricSettings))
    return with_quantities(model, texts, observations)


def explore(request: Request) -> xr.Dataset:
    """Model → what its uncertain parameters do."""
    from gpopinf.models.kinds import read_model
    from gpopinf.questions.explore import explore

    return explore(read_model(request.load(0)), request.section(sections.ExploreSettings), request.settings["times"])


def update(request: Request) -> xr.Dataset:
    """Model and the files in `update` → a newer model. Those may hold only some of `variables`."""
    from gpopinf.models.kinds import read_model

    settings, reading = request.settings, request.section(sections.ReadSettings).model_copy(update={"variables": None})
    supplied = settings["update_inputs"], settings["update_experiment"], settings["update_doses"]
    return read_model(request.load(0)).update(settings["update"], reading, *supplied)


def suggest(request: Request) -> None:
    """Model → a table of the runs to simulate next."""
    from gpopinf.io.files.spreadsheets import write_csv
    from gpopinf.models.kinds import read_model
    from gpopinf.questions.suggest import suggest

    settings = request.section(sections.SuggestSettings)
    runs = suggest(read_model(request.load(0)), settings, settings.among)
    write_csv(request.outputs[0], list(runs[0]), (list(run.values()) for run in runs))

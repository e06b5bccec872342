"""The rules that run one stage each. Every function imports what it needs, and depends on that source alone."""

import xarray as xr

from gpopinf import settings as sections
from gpopinf.workflow.tasks.request import Request


def simulate(request: Request) -> xr.Dataset:
    """Settings → truth."""
    from gpopinf.workflow.simulate import simulate

    return simulate(request.section(sections.SimulateSettings))


def read(request: Request) -> xr.Dataset:
    """The files that the settings name → observations."""
    from gpopinf.reading.observations.observations import read_observations

    settings = request.settings
    return read_observations(settings["data"], request.section(sections.ReadSettings), settings["inputs"])


def read_experiments(request: Request) -> xr.Dataset:
    """The same, split and spread as an ODE's equations need them."""
    from gpopinf.ode.reading.equations import read_equations
    from gpopinf.ode.reading.experiments import read_experiments

    settings, reading = request.settings, request.section(sections.ReadSettings)
    spec = read_equations(settings["equations"])
    return read_experiments(settings["data"], spec, reading, settings["inputs"], settings["group"])


def read_run(request: Request) -> xr.Dataset:
    """One run of a study, which may be steady → observations."""
    from gpopinf.studies.reading.runs import read_run

    return read_run(request.settings["data"][0], request.section(sections.ReadSettings))


def gather(request: Request) -> xr.Dataset:
    """Runs with their parameters: from those read one by one, which are the first inputs, or else from the files."""
    from gpopinf.studies.reading.runs import read_parametric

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
    from gpopinf.reading.observations.observations import in_memory_or_chunked
    from gpopinf.workflow.observe import observe

    return observe(in_memory_or_chunked(request.open(0)), request.section(sections.ObserveSettings))


def reduce(request: Request) -> xr.Dataset:
    """Observations → basis."""
    from gpopinf.basis.reduce import reduce
    from gpopinf.reading.observations.observations import in_memory_or_chunked

    supplied = request.settings.get("weights"), request.settings.get("basis")
    return reduce(in_memory_or_chunked(request.open(0)), request.section(sections.ReduceSettings), *supplied)


def tabulate(request: Request) -> xr.Dataset:
    """Observations → series."""
    from gpopinf.ode.reading.equations import read_equations
    from gpopinf.ode.tabulate import tabulate
    from gpopinf.reading.observations.observations import require_real

    spec = read_equations(request.settings["equations"])
    return tabulate(require_real(request.load(0)), spec, request.section(sections.WindowSettings))


def fit_gps(request: Request) -> xr.Dataset:
    """Series → GPs."""
    from gpopinf.paper.gp_fit import fit_gps

    return fit_gps(request.open(0), request.section(sections.GPSettings))


def regress(request: Request) -> xr.Dataset:
    """GPs → regression."""
    return request.module("steps").regress(request.load(0), request.section(sections.RegressionSettings))


def tune(request: Request) -> xr.Dataset:
    """Regression → tuning."""
    return request.module("steps").tune(request.load(0), request.section(sections.TuneSettings))


def solve(request: Request) -> xr.Dataset:
    """Tuning and series → posterior."""
    return request.module("steps").solve(request.load(0), request.open(1), request.section(sections.PosteriorSettings))


def refine(request: Request) -> xr.Dataset:
    """Posterior and series → model."""
    settings = request.section(sections.RefineSettings)
    return request.module("refinement").refine(request.load(0), request.open(1), settings)


def fit(request: Request) -> xr.Dataset:
    """GPs, basis and observations → parametric model, with the quantities that it learns."""
    from gpopinf.questions.learning import check_quantities, with_quantities
    from gpopinf.studies.fit import fit_runs

    check_quantities(texts := request.settings["quantities"], observations := request.open(2))
    model = fit_runs(request.load(0), request.open(1), request.section(sections.ParametricSettings))
    return with_quantities(model, texts, observations)


def explore(request: Request) -> xr.Dataset:
    """Model → what its uncertain parameters do."""
    from gpopinf.kinds import read_model
    from gpopinf.questions.explore import explore

    return explore(read_model(request.load(0)), request.section(sections.ExploreSettings), request.settings["times"])


def update(request: Request) -> xr.Dataset:
    """Model and the files in `update` → a newer model. Those may hold only some of `variables`."""
    from gpopinf.kinds import read_model

    settings, reading = request.settings, request.section(sections.ReadSettings).model_copy(update={"variables": None})
    supplied = settings["update_inputs"], settings["update_experiment"], settings["update_doses"]
    return read_model(request.load(0)).update(settings["update"], reading, *supplied)


def suggest(request: Request) -> None:
    """Model → a table of the runs to simulate next."""
    from gpopinf.kinds import read_model
    from gpopinf.questions.suggest import suggest
    from gpopinf.storage.spreadsheets import write_csv

    settings = request.section(sections.SuggestSettings)
    runs = suggest(read_model(request.load(0)), settings, settings.among)
    write_csv(request.outputs[0], list(runs[0]), (list(run.values()) for run in runs))

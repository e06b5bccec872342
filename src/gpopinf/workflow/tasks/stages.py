"""The rules that run one stage each. Every function imports what it needs, and depends on that source alone."""

import xarray as xr

from gpopinf import settings as sections
from gpopinf.workflow.tasks.request import Request


def simulate(request: Request) -> xr.Dataset:
    """Simulate the truth of a built-in system."""
    from gpopinf.workflow.simulate import simulate

    return simulate(request.section(sections.SimulateSettings))


def read(request: Request) -> xr.Dataset:
    """Read the files that the settings name as observations."""
    from gpopinf.reading.observations.observations import read_observations

    settings = request.settings
    return read_observations(settings["data"], request.section(sections.ReadSettings), settings["inputs"])


def read_experiments(request: Request) -> xr.Dataset:
    """Read the files that the settings name as the experiments of an ODE, in the form that its equations need."""
    from gpopinf.ode.reading.equations import read_equations
    from gpopinf.ode.reading.experiments import read_experiments

    settings = request.settings
    reading = request.section(sections.ReadSettings)
    equations = read_equations(settings["equations"])
    return read_experiments(settings["data"], equations, reading, settings["inputs"], settings["group"])


def read_run(request: Request) -> xr.Dataset:
    """Read one run of a parametric study, which may be steady."""
    from gpopinf.studies.reading.runs import read_run

    return read_run(request.settings["data"][0], request.section(sections.ReadSettings))


def gather(request: Request) -> xr.Dataset:
    """Join a study's runs with their parameters.

    If the runs have been read one by one, they are the first inputs. Otherwise they are read from the user's files.
    """
    from gpopinf.studies.reading.runs import read_parametric

    settings = request.settings
    reading = request.section(sections.ReadSettings)
    parameters = settings["parameters"]
    run_paths = settings.get("runs")
    if not run_paths:
        return read_parametric(settings["data"], parameters, reading, settings["inputs"], settings["fidelity"])

    # Each run already has only the selected variables, under their new names.
    all_variables = reading.model_copy(update={"variables": None})
    run_files = request.inputs[: len(run_paths)]
    return read_parametric(run_files, parameters, all_variables, settings["inputs"], labels=run_paths)


def observe(request: Request) -> xr.Dataset:
    """Sample the truth, and add noise."""
    from gpopinf.reading.observations.observations import in_memory_or_chunked
    from gpopinf.workflow.observe import observe

    truth = in_memory_or_chunked(request.open(0))
    return observe(truth, request.section(sections.ObserveSettings))


def reduce(request: Request) -> xr.Dataset:
    """Compute the POD basis of the observations, and their coordinates in it."""
    from gpopinf.basis.reduce import reduce
    from gpopinf.reading.observations.observations import in_memory_or_chunked

    observations = in_memory_or_chunked(request.open(0))
    weights = request.settings.get("weights")
    modes = request.settings.get("basis")
    return reduce(observations, request.section(sections.ReduceSettings), weights, modes)


def tabulate(request: Request) -> xr.Dataset:
    """Match the observations with the states of an ODE, which gives the series for the GPs."""
    from gpopinf.ode.reading.equations import read_equations
    from gpopinf.ode.tabulate import tabulate
    from gpopinf.reading.observations.observations import require_real

    equations = read_equations(request.settings["equations"])
    observations = require_real(request.load(0))
    return tabulate(observations, equations, request.section(sections.WindowSettings))


def fit_gps(request: Request) -> xr.Dataset:
    """Fit a GP to each column of the series."""
    from gpopinf.paper.gp_fit import fit_gps

    return fit_gps(request.open(0), request.section(sections.GPSettings))


def regress(request: Request) -> xr.Dataset:
    """Set up the weighted regression from the GPs."""
    return request.module("steps").regress(request.load(0), request.section(sections.RegressionSettings))


def tune(request: Request) -> xr.Dataset:
    """Choose the prior's γ for the regression."""
    return request.module("steps").tune(request.load(0), request.section(sections.TuneSettings))


def solve(request: Request) -> xr.Dataset:
    """Solve for the posterior. The inputs are the tuning and the series."""
    settings = request.section(sections.PosteriorSettings)
    return request.module("steps").solve(request.load(0), request.open(1), settings)


def refine(request: Request) -> xr.Dataset:
    """Fit the refined model. The inputs are the posterior and the series."""
    settings = request.section(sections.RefineSettings)
    return request.module("refinement").refine(request.load(0), request.open(1), settings)


def fit(request: Request) -> xr.Dataset:
    """Fit a parametric model and its quantities. The inputs are the GPs, the basis and the observations."""
    from gpopinf.questions.learning import check_quantities, with_quantities
    from gpopinf.studies.fit import fit_runs

    quantities = request.settings["quantities"]
    observations = request.open(2)
    check_quantities(quantities, observations)
    model = fit_runs(request.load(0), request.open(1), request.section(sections.ParametricSettings))
    return with_quantities(model, quantities, observations)


def explore(request: Request) -> xr.Dataset:
    """Explore the effects of the model's uncertain parameters."""
    from gpopinf.kinds import read_model
    from gpopinf.questions.explore import explore

    model = read_model(request.load(0))
    return explore(model, request.section(sections.ExploreSettings), request.settings["times"])


def update(request: Request) -> xr.Dataset:
    """Update the model with the later measurements that the setting `update` names."""
    from gpopinf.kinds import read_model

    # The later measurements may have only some of the `variables`.
    reading = request.section(sections.ReadSettings).model_copy(update={"variables": None})
    settings = request.settings
    model = read_model(request.load(0))
    return model.update(
        settings["update"], reading, settings["update_inputs"], settings["update_experiment"], settings["update_doses"]
    )


def suggest(request: Request) -> None:
    """Write a table of the runs that the model suggests simulating next."""
    from gpopinf.kinds import read_model
    from gpopinf.questions.suggest import suggest
    from gpopinf.storage.spreadsheets import write_csv

    settings = request.section(sections.SuggestSettings)
    model = read_model(request.load(0))
    runs = suggest(model, settings, settings.among)
    header = list(runs[0])
    rows = (list(run.values()) for run in runs)
    write_csv(request.outputs[0], header, rows)

"""`gpopinf fit --parameters`: a calibrated mixture of models over the parameters of a study.

A study is a set of runs, each at its own values of some parameters, and its model forecasts a run at new values.
Several families each offer a model. These are backtested: fitted again without some of the runs, or without the end
of every run, and scored on what was left out. Their errors set their weights in a mixture, and widen its bands. The
families are listed in `catalogue.py`, and their code is in `families/`:

    fallback     a Gaussian process over the parameters, of whole runs if they are clean; it knows no dynamics
    periodic     harmonics of one frequency, whose frequency and amplitudes vary with the parameters
    oscillators  damped oscillations, decays and trends, whose rates and amplitudes vary with the parameters
    polynomial   operator inference, with operators that depend on the parameters

A steady study has only the fallback, which also learns from any runs of a lower fidelity.

Each step of `fit` maps Datasets and its own settings to a Dataset, and is one rule of the workflow.
"""

from typing import Any

import xarray as xr

from gpopinf.basis.reduce import reduce
from gpopinf.paper.gp_fit import fit_gps
from gpopinf.settings import FitSettings, GPSettings, ParametricSettings, ReduceSettings
from gpopinf.storage.store import stamp
from gpopinf.studies.messages import MESSAGES
from gpopinf.studies.mixture import calibrate
from gpopinf.studies.preparation import task_of, training_runs_of
from gpopinf.studies.results import model_dataset, start_dataset
from gpopinf.studies.selection import backtest_families, without_outclassed
from gpopinf.studies.verdict import judge


def fit(observations: xr.Dataset, settings: FitSettings, weights: Any = None, modes: Any = None) -> xr.Dataset:
    """Learn a parametric model from the runs, and return it as it is stored.

    `weights` and `modes` are the arguments `weights` and `basis` of `gpopinf.fit`.
    """
    # Remove outliers, fill gaps, scale the variables, and compress the snapshots of all the runs by one POD.
    basis = reduce(observations, settings.section(ReduceSettings), weights, modes)

    # One GP in time for each run and mode separates its signal from its noise.
    gps = fit_gps(basis, settings.section(GPSettings))

    return fit_runs(gps, basis, settings.section(ParametricSettings))


def fit_runs(gps: xr.Dataset, basis: xr.Dataset, settings: ParametricSettings) -> xr.Dataset:
    """Learn the model from the runs' GPs and the `basis` with all its stored modes."""
    # Check the settings, and choose the families to try, the number of modes to forecast, and the horizon.
    start = start_dataset(gps, settings)
    task = task_of(start, basis, settings)

    # Keep those modes of each run, count its time from its own start, and estimate the noise from all the runs.
    runs = training_runs_of(task)

    # Each family fits its candidates to all the runs, and each candidate is backtested.
    # The fallback comes first. If it already does well on a large, clean study, only a brief polynomial fit follows.
    candidates, budget_findings = backtest_families(runs, task)
    finalists = without_outclassed(candidates)

    # The mixture inflates each member's variance to match its backtests, and weighs the members by those variances.
    # It also adds the variance that the basis leaves out, and learns where its own errors fall in left-out runs.
    mixture, weights, left_out_forecasts = calibrate(runs, task, finalists)

    # The mixture's forecasts of the left-out runs give its error and its coverage, and show what to warn of.
    verdict, findings = judge(runs, task, mixture, weights, left_out_forecasts)

    # Store the basis, the mixture, the scores and the warnings.
    model = model_dataset(start, basis, task, mixture, weights, verdict)
    MESSAGES.record(model, *budget_findings, *findings)
    return stamp(model, "model", settings)

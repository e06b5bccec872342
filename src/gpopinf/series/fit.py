"""The default `gpopinf fit`, which is `--method refined`: a calibrated mixture of reduced models.

No one kind of model suits all data. So several families each offer candidates, and these are backtested: learned
again, with their basis, from an earlier part of the data, and scored on the rest. With three or more runs, whole runs
are left out too. The good candidates become the members of a mixture, and their errors in the backtests set their
weights and widen their bands. The families are listed in `catalogue.py`:

    periodic     harmonics of one frequency, with any transient
    oscillators  sums of damped oscillations, decays and trends
    polynomial   operator inference, fitted to trajectories through a Kalman filter
    sparse       polynomial equations with few terms, in the data's own columns
    latent       a linear or nonlinear map of the last few outputs and inputs
    structural   a level, a slope and seasons that drift
    noise        correlated noise about the mean
    fallback     the reference for the skill of the others, and itself a member

Each step of `fit` maps Datasets and its own settings to a Dataset, and is one rule of the workflow.
"""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from gpopinf.basis.reduce import reduce
from gpopinf.catalogue import FAMILIES, resolve
from gpopinf.paper.gp_fit import fit_gps
from gpopinf.runtime.progress import report
from gpopinf.series import initial_fit
from gpopinf.series.calibration.assessment import assess
from gpopinf.series.calibration.calibrate import adequate_equations, calibrate
from gpopinf.series.families.exponentials.oscillators import fit_fallback
from gpopinf.series.finalists import choose_finalists
from gpopinf.series.messages import MESSAGES
from gpopinf.series.preparation import task_of
from gpopinf.series.results import attach_learned_equations, model_dataset
from gpopinf.series.selection import ModelSelection
from gpopinf.series.verdict import judge
from gpopinf.settings import (
    FitSettings,
    GPSettings,
    PosteriorSettings,
    ReduceSettings,
    RefineSettings,
    RegressionSettings,
    TuneSettings,
)
from gpopinf.storage.store import stamp


def fit(observations: xr.Dataset, settings: FitSettings, weights: Any = None, modes: Any = None) -> xr.Dataset:
    """Learn a mixture of reduced models from the snapshots, and return it as it is stored.

    `weights` and `modes` are the arguments `weights` and `basis` of `gpopinf.fit`.
    """
    # Remove outliers, fill gaps, scale the variables, and compress the snapshots by POD.
    basis = reduce(observations, settings.section(ReduceSettings), weights, modes)

    # One GP in time for each mode separates its signal from its noise.
    gps = fit_gps(basis, settings.section(GPSettings))

    # The paper's regression, for a linear model and with a fixed γ, gives the polynomial family its start.
    # These steps also set that family's highest rank, and the horizon.
    regression = initial_fit.regress(gps, settings.section(RegressionSettings))
    tuning = initial_fit.tune(regression, settings.section(TuneSettings))
    start = initial_fit.solve(tuning, basis, settings.section(PosteriorSettings))

    return refine(start, basis, settings.section(RefineSettings))


def refine(start: xr.Dataset, basis: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
    """The first estimate, and the `basis` with all its stored modes → the model."""
    # Choose how many modes to forecast, and divide the data into the folds of the backtests.
    task = task_of(start, basis, settings)
    selection = ModelSelection(task)

    # Each family enters its candidates. Each of those is fitted to all the data, and backtested on the first fold.
    # The cheap families come first, and a later one does less if an earlier one is already as good as the noise allows.
    fallback = selection.enter(fit_fallback)
    assert fallback is not None
    families = _in_turn(task.families)
    for done, name in enumerate(families):
        report(f"Fitting the family '{name}'", done, len(families) + 1)
        enter_candidates = resolve(FAMILIES[name].enter)
        enter_candidates(selection)

    # The promising candidates are backtested on the other folds too. They always include one that can forecast from
    # a single snapshot, and any that its family vouches for.
    finalists = choose_finalists(selection, fallback)
    report("Backtesting", len(families), len(families) + 1)
    selection.finish(*dict.fromkeys([*finalists, fallback]))

    # The backtests give each member's error, the factor by which its variance is too small, and the skill by lead.
    assessment = assess(selection, finalists, fallback)

    # Sparse equations that forecast well are reported, and are preferred in a forecast from a new start.
    equations = adequate_equations(selection, finalists, assessment)

    # The mixture weighs its members by their predicted errors, and adds the variance that the basis leaves out.
    mixture, weights = calibrate(selection, finalists, assessment, equations)

    # A trial forecast up to the horizon shows what to warn of.
    verdict, findings = judge(selection, assessment, mixture)

    model = model_dataset(start, basis, mixture, weights, verdict)
    attach_learned_equations(model, task, equations)
    MESSAGES.record(model, *findings)
    return stamp(model, "model", settings)


def _in_turn(families: Sequence[str]) -> list[str]:
    """Those of the `families` that enter candidates, in the order of their turns."""
    names = {name for name in families if FAMILIES[name].enter}
    return sorted(names, key=lambda name: (FAMILIES[name].turn, name))

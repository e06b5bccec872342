"""The family "polynomial": the paper's models of the leading modes, at a few ranks.

A model starts with the operators that the settings give, and gains further ones while its evidence rises.
"""

from dataclasses import replace

import numpy as np

from gpopinf.basis.rank import ranks_to_try
from gpopinf.series.families.polynomial.recipe import Recipe
from gpopinf.series.families.polynomial.starts import regression_start
from gpopinf.series.selection import Entry, ModelSelection
from gpopinf.statespace.problem import Problem

# Gains in log evidence.
_LEAST_GAIN = 1.0  # for a model to be entered. A weak nonlinearity gains little, and the backtests then weigh it.
DECISIVE_GAIN = 5.0  # for a model to be preferred

_MOST_CHEAP_RANK = 4  # up to which a poor model gains operators even if another family has settled the selection
_CLEAR_ERROR_RATIO = 0.5  # an error is clearly smaller than another if it is under this share of it


def enter(selection: ModelSelection) -> None:
    """Enter the basic model at each rank, and models with more operators where those are promising."""
    # The basic model at each rank, or at the first alone if the selection is settled already.
    ranks = _ranks(selection)
    if selection.is_settled():
        ranks = ranks[:1]
    entries: dict[Recipe, Entry] = {}
    for rank in ranks:
        recipe = _basic_recipe(selection, rank)
        if entry := selection.enter(recipe):
            entries[recipe] = entry

    # Bilinear, quadratic and cubic operators, unless the user has fixed the operators.
    if selection.task.choose_operators:
        by_error = sorted(entries, key=lambda recipe: entries[recipe].error)
        for recipe in by_error:
            if _is_worth_extending(selection, recipe, entries[recipe], is_best=recipe is by_error[0]):
                entries |= _enter_extensions(selection, recipe)

    if selection.training.values.shape[1] == 1:
        _allow_for_correlated_innovations(selection, entries)

    # The best of them again at a finer resolution, if the data have no noise.
    enter_at_fine_resolution(selection, entries)


def _ranks(selection: ModelSelection) -> list[int]:
    """The ranks to try."""
    task = selection.task
    spectrum = task.spectrum
    ranks = ranks_to_try(np.sqrt(spectrum.energy), task.dynamics.rank) if task.choose_rank else [task.dynamics.rank]
    if selection.training.columns is None:
        return ranks

    # Each of a few columns is a state, unless one is a combination of the others to within the noise.
    return [rank for rank in ranks[:2] if spectrum.energy[rank:].sum() <= 2 * spectrum.noise[rank:].sum()]


def _basic_recipe(selection: ModelSelection, rank: int) -> Recipe:
    """The model with the regression's operators, whose fit starts from that of their linear part.

    The linear part is fitted to all the data here, so that it can start from the paper's regression.
    """
    task = selection.task
    training = selection.training
    dynamics = replace(task.dynamics, rank=rank)
    linear_letters = "".join(letter for letter in dynamics.operators if letter in "cAB")
    first = Recipe(task, replace(dynamics, operators=linear_letters) if "A" in linear_letters else dynamics)

    # The time derivatives that the paper's regression predicts at the training snapshots.
    states = training.values
    inputs = np.vstack([run.inputs(run.times) for run in training.trajectories])
    features = task.dynamics.features(states[:, : task.dynamics.rank], inputs + task.input_offset)
    derivatives = features @ task.operators.T

    problem = Problem([replace(run, values=run.values[:, :rank]) for run in training.trajectories], task.units)
    noise = task.gps.noise[:, :rank].mean(axis=0)
    start = regression_start(problem, first.dynamics, states[:, :rank], derivatives[:, :rank], noise)
    first.fit(training, start=start)  # The fit is cached in `training`.

    if first.dynamics == dynamics:
        return first
    return first.adding(dynamics.operators)


def _is_worth_extending(selection: ModelSelection, recipe: Recipe, entry: Entry, is_best: bool) -> bool:
    """Whether to try more operators on a basic model. `is_best` says that no other rank backtested better."""
    rank = recipe.dynamics.rank
    if selection.is_settled():
        # The forecast needs nothing more, but `to_opinf` and `--start` need a good polynomial.
        return rank <= _MOST_CHEAP_RANK and entry.error > selection.least_error / _CLEAR_ERROR_RATIO

    # Another rank can do better only if the modes that it leaves out are small.
    return is_best or selection.left_out(rank) < _CLEAR_ERROR_RATIO * selection.least_error


def _enter_extensions(selection: ModelSelection, recipe: Recipe) -> dict[Recipe, Entry]:
    """Add each kind of operator in turn to the last model that was entered, and enter those that gain evidence.

    Only the last that is entered can be favoured, and it is if its gain was decisive.
    """
    # G comes with H, since centring gives a cubic a quadratic part.
    additions = ["N", "H", "HG"] if selection.task.dynamics.inputs else ["H", "HG"]

    entries: dict[Recipe, Entry] = {}
    for letters in additions:
        richer = recipe.adding(letters)
        fit = recipe.fit(selection.training)
        if fit is None or not richer.affordable:
            continue

        needed_evidence = fit.evidence + _LEAST_GAIN
        richer_fit = richer.fit(selection.training, needed_evidence)
        if richer_fit is None or not richer_fit.evidence > needed_evidence:
            continue

        if entry := selection.enter(richer):
            for simpler_entry in entries.values():
                simpler_entry.favoured = False
            entry.favoured = richer_fit.evidence > fit.evidence + DECISIVE_GAIN
            entries[richer] = entry
            recipe = richer
    return entries


def _allow_for_correlated_innovations(selection: ModelSelection, entries: dict[Recipe, Entry]) -> None:
    """Mark models of a single series as overconfident by (1 + ρ) / (1 − ρ), where ρ is the innovations' correlation.

    A model with one state cannot turn, so on a smooth series it takes the changes of slope for independent noise.
    """
    for recipe, entry in entries.items():
        fit = recipe.fit(selection.training)
        correlation = fit.persistence if fit else 0
        entry.variance_inflation = (1 + correlation) / (1 - correlation)
        if correlation:
            entry.favoured = False


def enter_at_fine_resolution(selection: ModelSelection, entries: dict[Recipe, Entry]) -> None:
    """Enter the best of `entries` again at the finest resolution, if it fits the data exactly."""
    best = min(entries, key=lambda recipe: entries[recipe].error, default=None)
    if best is None or selection.is_settled():
        return
    if finer := best.at_fine_resolution(selection.training):
        selection.enter(finer)

"""The paper's polynomial models of the leading modes, at a few ranks, each grown while the evidence rises."""

from dataclasses import replace

import numpy as np

from gpopinf.basis.rank import ranks_to_try
from gpopinf.series.families.polynomial.recipe import Recipe
from gpopinf.series.families.polynomial.starts import regressed
from gpopinf.series.selection import Entry, ModelSelection
from gpopinf.statespace.problem import Problem

_WORTH_TRYING = 1.0  # log evidence. A weak nonlinearity gains little, and the backtests then give it its weight.
DECISIVE = 5.0  # log evidence
_CHEAP_RANK = 4  # up to which a poor linear model is grown even though another family has settled the selection
_ROOM = 0.5  # another rank is grown only if the modes that it leaves out hold under this share of the best miss


def enter(selection: ModelSelection) -> None:
    """The linear model at each rank, and richer ones on those that backtest well or have room to."""
    task = selection.task
    ranks = (
        ranks_to_try(np.sqrt(task.spectrum.energy), task.dynamics.rank) if task.choose_rank else [task.dynamics.rank]
    )
    if selection.training.columns is not None:  # each column is a state, unless one is all but a sum of the others
        ranks = [
            rank for rank in ranks[:2] if task.spectrum.energy[rank:].sum() <= 2 * task.spectrum.noise[rank:].sum()
        ]
    plain = {
        recipe: entry
        for rank in ranks[: 1 if selection.settled else None]
        if (entry := selection.enter(recipe := _plain(selection, rank)))
    }
    for k, recipe in enumerate(sorted(plain, key=lambda each: plain[each].error) if task.choose_operators else []):
        rank, roomy = recipe.dynamics.rank, selection.left_out(recipe.dynamics.rank) < _ROOM * selection.least_error
        wanted = (
            rank <= _CHEAP_RANK and plain[recipe].error > selection.least_error / _ROOM
        )  # by `to_opinf` and `--start`
        if wanted if selection.settled else k == 0 or roomy:
            plain |= grown(
                selection, recipe, ["N", "H", "HG"][0 if task.dynamics.inputs else 1 :]
            )  # centring gives a cubic an H
    for recipe, entry in plain.items() if selection.training.values.shape[1] == 1 else []:
        # One state cannot turn, so on a smooth series it takes the changes of slope for independent shocks.
        persistence = fit.persistence if (fit := recipe.fit(selection.training)) else 0
        entry.understated = (1 + persistence) / (1 - persistence)
        entry.favoured &= not persistence
    sharpen(selection, plain)


def grown(selection: ModelSelection, recipe: Recipe, additions: list[str]) -> dict[Recipe, Entry]:
    """Enter each model that adds operators to the last one entered and has more evidence."""
    entries = {}
    for letters in additions:
        richer, fit = recipe.adding(letters), recipe.fit(selection.training)
        if fit and richer.affordable:
            found = richer.fit(selection.training, needed := fit.evidence + _WORTH_TRYING)
            if found and found.evidence > needed and (entry := selection.enter(richer)):
                entries[recipe := richer] = entry
                for each in entries.values():
                    each.favoured = each is entry and found.evidence > fit.evidence + DECISIVE
    return entries


def sharpen(selection: ModelSelection, entries: dict[Recipe, Entry]) -> None:
    """Enter the best of these at the finest resolution, if it fits the data exactly."""
    best = min(entries, key=lambda each: entries[each].error, default=None)
    if best and not selection.settled and (sharper := best.sharpened(selection.training)):
        selection.enter(sharper)


def _plain(selection: ModelSelection, rank: int) -> Recipe:
    """The given operators, from their linear part. On all the data, that starts from the paper's regression."""
    task, training = selection.task, selection.training
    given = replace(task.dynamics, rank=rank)
    letters = "".join(letter for letter in given.operators if letter in "cAB")
    first = Recipe(task, replace(given, operators=letters) if "A" in letters else given)
    states, inputs = training.values, np.vstack([each.inputs(each.times) for each in training.trajectories])
    velocity = task.dynamics.features(states[:, : task.dynamics.rank], inputs + task.input_offset) @ task.operators.T
    problem = Problem([replace(each, values=each.values[:, :rank]) for each in training.trajectories], task.units)
    noise = task.gps.noise[:, :rank].mean(axis=0)
    first.fit(training, start=regressed(problem, first.dynamics, states[:, :rank], velocity[:, :rank], noise))
    return first if first.dynamics == given else first.adding(given.operators)

"""Polynomials with few terms, in the user's own columns. POD would rotate those, and hide the sparsity."""

from dataclasses import replace

from gpopinf.rom.contest import Contest
from gpopinf.rom.families.polynomial.family import DECISIVE, sharpen
from gpopinf.rom.families.polynomial.recipe import Recipe

_MOST_UNKNOWNS = 250  # each has a precision of its own


def enter(contest: Contest) -> None:
    """The quadratic or cubic model with most evidence, from its own regression or from a dense model of that form."""
    task, training = contest.task, contest.training
    if training.columns is None or len(training.columns) < 2 or contest.settled:
        return
    best, evidence = None, -float("inf")
    for letters in ("cAH", "cAHG"):
        operators = letters + "BN" * bool(task.dynamics.inputs)
        fresh = Recipe(task, replace(task.dynamics, rank=len(training.columns), operators=operators), sparse=True)
        dense = [
            each.learn
            for each in contest.entries
            if isinstance(each.learn, Recipe) and each.learn.dynamics == fresh.dynamics
        ]
        for recipe in [*(replace(fresh, simpler=each) for each in dense[:1]), fresh]:
            needed = evidence + DECISIVE
            fit = fresh.affordable and fresh.dynamics.unknowns <= _MOST_UNKNOWNS and recipe.fit(training, needed)
            if fit and fit.evidence > needed:
                best, evidence = recipe, fit.evidence
    if best and (entry := contest.enter(best)):
        entry.favoured = True
        sharpen(contest, {best: entry})

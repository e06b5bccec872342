"""Polynomials with few terms, in the user's own columns. POD would rotate those, and hide the sparsity."""

from dataclasses import replace

from gpopinf.rom.contest import Contest
from gpopinf.rom.families.polynomial import sharpen
from gpopinf.rom.polynomials.recipe import Recipe

_MOST_UNKNOWNS = 250  # each has a precision of its own


def enter(contest: Contest) -> None:
    """A quadratic model, and a cubic one if it has more evidence. Each starts from its own regression."""
    task, training, entries, evidence = contest.task, contest.training, {}, -float("inf")
    if training.columns is None or contest.settled:
        return
    for letters in ("cAH", "cAHG"):
        dynamics = replace(
            task.dynamics, rank=len(training.columns), operators=letters + "BN" * bool(task.dynamics.inputs)
        )
        recipe = Recipe(task, dynamics, sparse=True)
        fit = recipe.affordable and dynamics.unknowns <= _MOST_UNKNOWNS and recipe.fit(training, evidence)
        if fit and fit.evidence > evidence and (entry := contest.enter(recipe)):
            entries[recipe], evidence = entry, fit.evidence
    for entry in list(entries.values())[-1:]:
        entry.favoured = True
    sharpen(contest, entries)

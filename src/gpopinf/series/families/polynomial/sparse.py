"""Polynomials with few terms, in the user's own columns. POD would rotate those, and hide the sparsity."""

from dataclasses import dataclass, fields, replace

import numpy as np

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.polynomial.equations import EquationMember
from gpopinf.series.families.polynomial.family import DECISIVE, sharpen
from gpopinf.series.families.polynomial.recipe import Recipe
from gpopinf.series.families.polynomial.starts import regressed, smoothed_data
from gpopinf.series.families.polynomial.subsets import MOST_TERMS
from gpopinf.series.families.polynomial.terms import Equations, fit_equations, shift_map
from gpopinf.series.member import Training
from gpopinf.series.selection import ModelSelection
from gpopinf.statespace.fit import Fit

_MOST_UNKNOWNS = 250  # in which each has a precision of its own
_MOST_FEATURES = 60  # among which one equation's terms are sought
_PERSISTENT = 0.25  # the correlation of successive innovations, beyond chance
_UNEXPLAINED = 0.1  # the share of a column's variance that process noise may add in its natural time


def enter(selection: ModelSelection) -> None:
    """One model whose terms are each shrunk by the evidence, and one that has only the likeliest terms."""
    task, training = selection.task, selection.training
    if training.columns is None:
        return
    shrunk = None if len(training.columns) < 2 or selection.settled else _enter_shrunk(selection)
    if training.levels is None or task.period:
        return
    libraries = [_library(selection, letters) for letters in ("cAHG", "cAH")]
    if recipe := next(
        (e for e in libraries if e.dynamics.unknowns <= _MOST_UNKNOWNS and e.dynamics.width <= _MOST_FEATURES), None
    ):
        fit = shrunk and shrunk.fit(training)
        found = _search(recipe, training, fit.model if fit else None)
        if found and _is_short(found) and (entry := selection.enter(_Learner(recipe, found, training))):
            entry.favoured = entry.kept = True


def _library(selection: ModelSelection, letters: str) -> Recipe:
    task, rank = selection.task, selection.training.values.shape[1]
    return Recipe(
        task, replace(task.dynamics, rank=rank, operators=letters + "BN" * bool(task.dynamics.inputs)), sparse=True
    )


def _enter_shrunk(selection: ModelSelection) -> Recipe | None:
    """The quadratic or cubic model with most evidence, from its own regression or from a dense model of that form."""
    best, evidence = None, -float("inf")
    for letters in ("cAH", "cAHG"):
        fresh = _library(selection, letters)
        dense = [
            each.learn
            for each in selection.entries
            if isinstance(each.learn, Recipe) and each.learn.dynamics == fresh.dynamics
        ]
        for recipe in [*(replace(fresh, simpler=each) for each in dense[:1]), fresh]:
            needed = evidence + DECISIVE
            fit = (
                fresh.affordable
                and fresh.dynamics.unknowns <= _MOST_UNKNOWNS
                and recipe.fit(selection.training, needed)
            )
            if fit and fit.evidence > needed:
                best, evidence = recipe, fit.evidence
    if best and (entry := selection.enter(best)):
        entry.favoured = True
        sharpen(selection, {best: entry})
    return best


def _shifts(recipe: Recipe, training: Training) -> Array:
    return np.append(training.levels, recipe.task.input_offset)  # type: ignore[arg-type]


def _rates(training: Training) -> Array:
    """The RMS of each column's rate of change."""
    rates = np.sqrt(np.mean((smoothed_data(training)[1] @ training.columns) ** 2, axis=0))
    return np.asarray(np.maximum(rates, (training.values @ training.columns).std(axis=0) / training.span))


def _search(recipe: Recipe, training: Training, fitted: StateSpaceModel | None) -> Equations | None:
    """From a regression on the smoothed data, and from any model that is `fitted` already."""
    whole, dynamics, columns = recipe.problem(training), recipe.dynamics, recipe.rotation(training)
    states, derivatives, noise = smoothed_data(training)
    starts = [regressed(whole, dynamics, states @ columns, derivatives @ columns, noise @ columns**2)]
    if fitted and set(fitted.dynamics.operators) <= set(dynamics.operators):
        starts.append(fitted.with_dynamics(dynamics))
    found = [fit_equations(whole.abridged(), each, _shifts(recipe, training), _rates(training)) for each in starts]
    return max(filter(None, found), key=lambda each: each.evidence, default=None)


def _is_short(found: Equations) -> bool:
    """Whether each equation has a few terms, which leave little to the process noise, and that little white."""
    counts, problem = found.choice.chosen.sum(axis=1), found.problem
    variance = np.vstack([each.values for each in problem.trajectories]).var(axis=0)
    unexplained = found.model.process_noise * problem.step / variance
    complete = unexplained.max() < _UNEXPLAINED and found.persistence < _PERSISTENT
    return bool(counts.any() and counts.max() < MOST_TERMS and complete)


@dataclass(frozen=True, eq=False)
class _Learner:
    """Fits the terms that were `found` in `whole` to any part of it."""

    recipe: Recipe
    found: Equations
    whole: Training

    def __call__(self, training: Training) -> EquationMember | None:
        shifts, dynamics, problem = _shifts(self.recipe, training), self.recipe.dynamics, self.recipe.problem(training)
        found: Equations | None = self.found
        if training is not self.whole or problem.abridged() is not problem:
            start = replace(self.found.model, operators=self.found.coefficients @ shift_map(dynamics, shifts))
            found = fit_equations(problem, start, shifts, _rates(self.whole), given=self.found)
        if found is None:
            return None
        rows, columns = np.nonzero(found.choice.chosen)
        needed = {letter for letter in "HGN" if letter in np.array(dynamics.groups)[columns]}
        least = Polynomial(
            dynamics.rank, "".join(needed) + "cA" + "H" * ("G" in needed) + "B" * bool(dynamics.inputs), dynamics.inputs
        )
        change = shift_map(dynamics, shifts)[:, np.isin(dynamics.groups, list(least.operators))]
        model = replace(found.model, dynamics=least, operators=found.coefficients @ change)
        factor = np.zeros((least.unknowns, least.unknowns))
        factor[:, : len(rows)] = np.kron(np.eye(dynamics.rank), change).T @ found.factor
        plain = self.recipe.member(training, found.problem, Fit(model, {}, found.evidence, factor, True))
        squares = np.mean((training.values @ training.columns + training.levels) ** 2, axis=0)
        slope = model.measurement_noise / (found.floors**2 + squares)
        plain = replace(plain, rough=np.zeros(dynamics.rank))
        return EquationMember(
            **{each.name: getattr(plain, each.name) for each in fields(plain)},
            rows=rows,
            factors=dynamics.factors[columns],
            estimates=found.coefficients[rows, columns],
            sds=np.linalg.norm(found.factor, axis=1).reshape(dynamics.rank, -1)[rows, columns],
            probabilities=found.choice.probability[rows, columns],
            levels=shifts[: dynamics.rank],
            noise_terms=np.array([slope * found.floors**2, slope]),
        )

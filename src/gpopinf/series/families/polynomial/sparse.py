"""The family "sparse": polynomials with few terms, in the user's own columns.

POD would rotate the columns, and so hide the sparsity. There are two kinds of candidate. One keeps every term, and
gives each a prior precision of its own (automatic relevance determination). The other has only the most probable terms,
which `terms.py` selects, and is reported as the learned equations.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.polynomial.equations import EquationMember
from gpopinf.series.families.polynomial.family import DECISIVE_GAIN, enter_at_fine_resolution
from gpopinf.series.families.polynomial.recipe import Recipe
from gpopinf.series.families.polynomial.starts import regression_start, smoothed_data
from gpopinf.series.families.polynomial.subsets import MOST_TERMS
from gpopinf.series.families.polynomial.terms import Equations, fit_equations, shift_map
from gpopinf.series.member import Training
from gpopinf.series.selection import ModelSelection
from gpopinf.statespace.fit import Fit

_MOST_UNKNOWNS = 250  # that can each have a precision of their own
_MOST_FEATURES = 60  # among which one equation's terms are sought
_MOST_CORRELATION = 0.25  # of successive innovations, beyond chance
_MOST_UNEXPLAINED = 0.1  # the share of a column's variance that process noise may add in its natural time


def enter(selection: ModelSelection) -> None:
    """Enter a model whose terms are each shrunk by the evidence, and one that has only the most probable terms."""
    training = selection.training
    if training.columns is None:
        return  # The data are not a few columns.

    shrunk = None
    if len(training.columns) >= 2 and not selection.is_settled():
        shrunk = _enter_shrunk(selection)

    # Equations are sought even if the selection is settled, but not in logarithms or with seasons among the inputs.
    if training.levels is not None and not selection.task.period:
        _enter_equations(selection, shrunk)


def _enter_shrunk(selection: ModelSelection) -> Recipe | None:
    """Enter the quadratic or cubic model with the most evidence, and return its recipe.

    Each is fitted from any dense model of the same form, and from a regression of its own. A later fit must be
    decisively better to replace an earlier one.
    """
    best = None
    best_evidence = -float("inf")
    for letters in ("cAH", "cAHG"):
        from_regression = _library(selection, letters)
        if not from_regression.affordable or from_regression.dynamics.unknowns > _MOST_UNKNOWNS:
            continue
        recipes = [from_regression]
        if dense := _entered_recipe(selection, from_regression.dynamics):
            recipes.insert(0, replace(from_regression, simpler=dense))

        for recipe in recipes:
            needed_evidence = best_evidence + DECISIVE_GAIN
            fit = recipe.fit(selection.training, needed_evidence)
            if fit and fit.evidence > needed_evidence:
                best = recipe
                best_evidence = fit.evidence

    if best is None:
        return None
    if entry := selection.enter(best):
        entry.favoured = True
        enter_at_fine_resolution(selection, {best: entry})
    return best


def _enter_equations(selection: ModelSelection, shrunk: Recipe | None) -> None:
    """Select terms from the largest library that is small enough, and enter the result if it explains the data."""
    training = selection.training
    for letters in ("cAHG", "cAH"):
        library = _library(selection, letters)
        if library.dynamics.unknowns <= _MOST_UNKNOWNS and library.dynamics.width <= _MOST_FEATURES:
            break
    else:
        return

    shrunk_fit = shrunk.fit(training) if shrunk else None
    equations = _search(library, training, shrunk_fit.model if shrunk_fit else None)
    if equations is None or not _is_sparse_and_complete(equations):
        return
    if entry := selection.enter(_EquationLearner(library, equations, training)):
        entry.favoured = True
        entry.kept = True


def _library(selection: ModelSelection, letters: str) -> Recipe:
    """The recipe in all the columns with the operators `letters`, and with B and N if there are inputs."""
    task = selection.task
    if task.dynamics.inputs:
        letters += "BN"
    dynamics = replace(task.dynamics, rank=selection.training.values.shape[1], operators=letters)
    return Recipe(task, dynamics, sparse=True)


def _entered_recipe(selection: ModelSelection, dynamics: Polynomial) -> Recipe | None:
    """The recipe of the first entry that has these `dynamics`, if there is one."""
    for entry in selection.entries:
        if isinstance(entry.learn, Recipe) and entry.learn.dynamics == dynamics:
            return entry.learn
    return None


def _shifts(recipe: Recipe, training: Training) -> Array:
    """What the centring subtracted from the columns and then from the inputs, (r + p,)."""
    assert training.levels is not None
    return np.append(training.levels, recipe.task.input_offset)


def _rates(training: Training) -> Array:
    """The RMS of each column's time derivative, (r,), but at least one standard deviation in the span of the data."""
    _, derivatives, _ = smoothed_data(training)
    rates = np.sqrt(np.mean((derivatives @ training.columns) ** 2, axis=0))
    least_rates = (training.values @ training.columns).std(axis=0) / training.span
    return np.asarray(np.maximum(rates, least_rates))


def _search(library: Recipe, training: Training, fitted: StateSpaceModel | None) -> Equations | None:
    """The equations with the most evidence, from a regression on the smoothed data or from a model that is `fitted`."""
    problem = library.problem(training)
    dynamics = library.dynamics
    rotation = library.rotation(training)

    states, derivatives, noise = smoothed_data(training)
    starts = [regression_start(problem, dynamics, states @ rotation, derivatives @ rotation, noise @ rotation**2)]
    if fitted and set(fitted.dynamics.operators) <= set(dynamics.operators):
        starts.append(fitted.with_dynamics(dynamics))

    results = []
    for start in starts:
        if equations := fit_equations(problem.abridged(), start, _shifts(library, training), _rates(training)):
            results.append(equations)
    return max(results, key=lambda result: result.evidence, default=None)


def _is_sparse_and_complete(equations: Equations) -> bool:
    """Whether each equation has few terms, the process noise is small, and the innovations are nearly white."""
    term_counts = equations.choice.chosen.sum(axis=1)
    is_sparse = term_counts.any() and term_counts.max() < MOST_TERMS

    variance = np.vstack([run.values for run in equations.problem.trajectories]).var(axis=0)
    unexplained = equations.model.process_noise * equations.problem.step / variance
    is_complete = unexplained.max() < _MOST_UNEXPLAINED and equations.persistence < _MOST_CORRELATION
    return bool(is_sparse and is_complete)


@dataclass(frozen=True, eq=False)
class _EquationLearner:
    """Fits the terms that were selected on all the data to any part of it."""

    library: Recipe
    selected: Equations
    whole_training: Training

    def __call__(self, training: Training) -> EquationMember | None:
        shifts = _shifts(self.library, training)
        problem = self.library.problem(training)
        if training is self.whole_training and problem.abridged() is problem:
            return self._member(training, self.selected, shifts)

        operators = self.selected.coefficients @ shift_map(self.library.dynamics, shifts)
        start = replace(self.selected.model, operators=operators)
        equations = fit_equations(problem, start, shifts, _rates(self.whole_training), fixed_terms=self.selected)
        if equations is None:
            return None
        return self._member(training, equations, shifts)

    def _member(self, training: Training, equations: Equations, shifts: Array) -> EquationMember:
        dynamics = self.library.dynamics
        rank = dynamics.rank
        rows, columns = np.nonzero(equations.choice.chosen)

        # The model that forecasts is in the centred states and inputs, and has only the operators that it needs.
        needed = _needed_dynamics(dynamics, columns)
        feature_map = shift_map(dynamics, shifts)[:, np.isin(dynamics.groups, list(needed.operators))]
        model = replace(equations.model, dynamics=needed, operators=equations.coefficients @ feature_map)
        factor = np.zeros((needed.unknowns, needed.unknowns))
        factor[:, : len(rows)] = np.kron(np.eye(rank), feature_map).T @ equations.factor

        fit = Fit(model, {}, equations.evidence, factor, True)
        polynomial = self.library.member(training, equations.problem, fit)
        polynomial = replace(polynomial, rough=np.zeros(rank))

        # A measurement's variance is noise_slope · (floors² + x²).
        mean_squares = np.mean((training.values @ training.columns + training.levels) ** 2, axis=0)
        noise_slope = model.measurement_noise / (equations.floors**2 + mean_squares)

        return EquationMember(
            **{field.name: getattr(polynomial, field.name) for field in fields(polynomial)},
            rows=rows,
            factors=dynamics.factors[columns],
            estimates=equations.coefficients[rows, columns],
            sds=np.linalg.norm(equations.factor, axis=1).reshape(rank, -1)[rows, columns],
            probabilities=equations.choice.probability[rows, columns],
            levels=shifts[:rank],
            noise_terms=np.array([noise_slope * equations.floors**2, noise_slope]),
        )


def _needed_dynamics(library: Polynomial, columns: Array) -> Polynomial:
    """The dynamics with the operators of these `columns` of the `library`, and the lower ones that centring adds."""
    used_letters = np.array(library.groups)[columns]
    letters = "cA" + "".join(letter for letter in "HGN" if letter in used_letters)
    if "G" in letters:
        letters += "H"
    if library.inputs:
        letters += "B"
    return Polynomial(library.rank, letters, library.inputs)

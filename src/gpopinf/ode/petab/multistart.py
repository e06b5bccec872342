"""The maximum likelihood of a problem that states its own noise, found from nothing but wide bounds.

Each local descent is Fisher scoring with Levenberg–Marquardt damping. Its start is drawn afresh, or made by
perturbing one of the best fits so far.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from gpopinf import expressions
from gpopinf.core.posterior import Stream
from gpopinf.expressions import Tree
from gpopinf.ode.estimate.evidence import log_density
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report

PREDICTION = "the_prediction"  # the name of the model's prediction in a formula of the noise

# The search as a whole.
_MOST_SOLVES = 20_000  # solves of single experiments, with their sensitivities
_SCREENED_POINTS = 12  # random points, of which the best becomes a start
_START_LOG_SD = 2.5  # of a start's logarithm about that of the size which the equations suggest
_FEWEST_STARTS = 12
_REQUIRED_REPEATS = 3  # the search ends when this many fresh starts have come near the best fit
_NEAR_BEST = 0.5  # a difference in the log likelihood
_SAME_OPTIMUM = 0.05  # a difference in the log likelihood
_TOLERANCE_FACTOR = 30.0  # the integrator's tolerance in the search, relative to the rough one

# A single descent.
_MOST_STEPS = 200
_MOST_FINE_STEPS = 12  # at the integrator's fine tolerance
_LONGEST_STEP = 2.0  # in any entry of u
_STALL_STEPS = 6
_STALL_GAIN = 0.01  # a descent ends when `_STALL_STEPS` successful steps together gain less than this


class Bounded(NamedTuple):
    """An unknown's finite bounds, and whether it is sought in its logarithm."""

    lower: float
    upper: float
    logarithmic: bool


class Score(NamedTuple):
    """The cost at a point u, with its gradient, (unknowns,), and the Fisher information, (unknowns, unknowns)."""

    u: Array
    cost: float
    gradient: Array
    information: Array


class _Fit(NamedTuple):
    u: Array
    cost: float


def _cost_of(fit: _Fit) -> float:
    return fit.cost


class StatedLikelihood:
    """The likelihood as a function of u, which holds each unknown's logarithm, or its value in tenths of its range.

    The cost is the negative log likelihood with any priors, less a constant:

        Σᵢ [(eᵢ / σᵢ)² / 2 + log σᵢ] + ‖r‖² / 2,

    where eᵢ is a measurement's residual, σᵢ is its standard deviation, and r holds the priors' residuals.
    """

    def __init__(self, problem: OdeProblem, noise: Sequence[Tree], unknowns: Mapping[str, Bounded]) -> None:
        """`unknowns` are the problem's, and then any that only the noise uses. `noise` has each measurement's σ."""
        self.problem = problem
        self.names = list(unknowns)
        self.model_unknowns = len(problem.names)  # the number of them that are the problem's
        self.solve_count = 0

        self._lower, self._upper, logarithmic = np.array(list(unknowns.values())).T
        self.is_logarithmic = logarithmic > 0
        self._linear_unit = (self._upper - self._lower) / 10
        self.low = self.coordinates(self._lower)
        self.high = self.coordinates(self._upper)

        self._unit_noise = Likelihood(problem, np.ones(len(noise)), np.ones(len(problem.kinds)))
        self._constant_sd = np.array([tree if isinstance(tree, float) else np.nan for tree in noise])
        self._rows_by_formula: dict[Tree, Array] = {}
        for formula in dict.fromkeys(tree for tree in noise if not isinstance(tree, float)):
            self._rows_by_formula[formula] = np.flatnonzero([tree == formula for tree in noise])

    def coordinates(self, values: Array) -> Array:
        """The coordinates u of these values of the unknowns."""
        logarithms = np.log(np.abs(values) + 1e-300)
        return np.where(self.is_logarithmic, logarithms, (values - self._lower) / self._linear_unit)

    def values(self, u: Array) -> Array:
        """The values of the unknowns at u, within their bounds."""
        exponentials = np.exp(u.clip(max=700))
        values = np.where(self.is_logarithmic, exponentials, self._lower + u * self._linear_unit)
        return values.clip(self._lower, self._upper)

    def sd(self, u: Array, predictions: Array) -> Array:
        """σ, (measurements,)."""
        sd = self._constant_sd.copy()
        values = dict(zip(self.names, self.values(u), strict=True))
        for formula, rows in self._rows_by_formula.items():
            sd[rows] = expressions.evaluate(formula, values | {PREDICTION: predictions[rows]})
        return np.abs(sd)

    def _cost(self, u: Array, predictions: Array) -> float:
        sd = self.sd(u, predictions)
        prior_residuals = self.problem.priors.residuals(self.values(u))
        residuals, _ = self._unit_noise.standardised_errors(predictions)
        cost = np.sum((residuals / sd) ** 2 / 2 + np.log(sd)) + prior_residuals @ prior_residuals / 2
        return float(cost) if np.isfinite(cost) else np.inf

    def _log_sd_jacobian(self, u: Array, predictions: Array, jacobian: Array) -> Array:
        """∂ log σ / ∂u, (measurements, unknowns), by finite differences. The predictions move along `jacobian`."""
        derivatives = np.zeros(jacobian.shape)
        sd = self.sd(u, predictions)
        used = expressions.names_in(("+", *self._rows_by_formula))
        for k, name in enumerate(self.names):
            if name in used or PREDICTION in used:
                step = 1e-6 if u[k] + 1e-6 < self.high[k] else -1e-6
                moved_u = u.copy()
                moved_u[k] += step
                moved_sd = self.sd(moved_u, predictions + step * jacobian[:, k])
                derivatives[:, k] = np.log(moved_sd / sd) / step
        return derivatives

    def with_best_noise(self, u: Array, predictions: Array) -> _Fit:
        """u with one update of the unknowns that only the noise uses, if that lowers the cost; and its cost.

        The update gives the optimum at once for a σ that is itself a parameter, and is sought in its logarithm.
        """
        u = u.copy()
        residuals, _ = self._unit_noise.standardised_errors(predictions)
        if len(u) == self.model_unknowns or not np.isfinite(residuals).all():
            return _Fit(u, self._cost(u, predictions))

        fixed_predictions = np.zeros((len(residuals), len(u)))
        sensitivities = self._log_sd_jacobian(u, predictions, fixed_predictions)[:, self.model_unknowns :]
        total_weights = np.sum(sensitivities**2, axis=0)
        # For each unknown, the mean squared standardised residual of the measurements whose σ it affects.
        variance_ratios = (residuals / self.sd(u, predictions)) ** 2 @ sensitivities**2 / total_weights
        steps = np.log(variance_ratios) / 2 * np.sum(sensitivities, axis=0) / total_weights

        trial = u.copy()
        trial[self.model_unknowns :] += np.nan_to_num(steps)
        trial = trial.clip(self.low, self.high)
        return min(_Fit(trial, self._cost(trial, predictions)), _Fit(u, self._cost(u, predictions)), key=_cost_of)

    def score(self, u: Array, fine: bool = False) -> Score:
        """The cost and its derivatives, at u after `with_best_noise`. The cost is infinite if they are not finite.

        With z = e / σ, J = (∂e/∂u) / σ, S = ∂ log σ / ∂u and R = ∂r/∂u, the gradient is Jᵀz + Sᵀ(1 − z²) + Rᵀr, and
        the information is JᵀJ + 2 SᵀS + RᵀR.
        """
        self.solve_count += len(self.problem.experiments)
        priors = self.problem.priors
        values = self.values(u)
        predictions, by_x = self.problem.linearise(values[: self.model_unknowns], fine=fine)
        u, cost = self.with_best_noise(u, predictions)

        values_by_u = np.where(self.is_logarithmic, values, self._linear_unit)
        prediction_jacobian = np.pad(by_x, [(0, 0), (0, len(u) - self.model_unknowns)]) * values_by_u
        residuals, residuals_by_prediction = self._unit_noise.standardised_errors(predictions)
        sd = self.sd(u, predictions)
        standardised = residuals / sd
        noise_jacobian = self._log_sd_jacobian(u, predictions, prediction_jacobian)
        residual_jacobian = (residuals_by_prediction / sd)[:, None] * prediction_jacobian
        prior_jacobian = priors.jacobian(values) * values_by_u

        data_gradient = standardised @ residual_jacobian + (1 - standardised**2) @ noise_jacobian
        information = (
            residual_jacobian.T @ residual_jacobian
            + 2 * noise_jacobian.T @ noise_jacobian
            + prior_jacobian.T @ prior_jacobian
        )
        if not (np.isfinite(information).all() and np.isfinite(data_gradient).all()):
            cost = np.inf
        return Score(u, cost, data_gradient + priors.residuals(values) @ prior_jacobian, information)

    def likelihood_at(self, u: Array) -> tuple[Likelihood, float]:
        """The noise at u, and the log likelihood with all its constants."""
        x = self.values(u)[None, : self.model_unknowns]
        predictions = self.problem.predict(x, fine=True)[0]
        likelihood = Likelihood(self.problem, self.sd(u, predictions), self._unit_noise.size)
        return likelihood, log_density(likelihood, predictions)


def _descend(stated: StatedLikelihood, start: Array, fine: bool = False) -> _Fit:
    """A local minimum within the bounds, by Levenberg–Marquardt steps whose damping follows Nielsen's gain ratio."""
    current = stated.score(start, fine)
    if not np.isfinite(current.cost):
        return _Fit(current.u, current.cost)

    costs = [current.cost]
    damping = 1e-2
    damping_growth = 2.0
    for _ in range(_MOST_FINE_STEPS if fine else _MOST_STEPS):
        u, cost, gradient, information = current
        is_blocked = ((u <= stated.low) & (gradient > 0)) | ((u >= stated.high) & (gradient < 0))
        is_free = ~is_blocked
        if not gradient[is_free].any():
            break

        step = np.zeros(len(u))
        step[is_free], damping = _damped_step(gradient[is_free], information[np.ix_(is_free, is_free)], damping)
        step = (u + step).clip(stated.low, stated.high) - u
        trial = stated.score(u + step, fine)
        predicted_gain = -(gradient @ step + step @ information @ step / 2)

        if trial.cost < cost:
            gain_ratio = min((cost - trial.cost) / max(predicted_gain, 1e-300), 1)
            damping = max(damping * max(0.1, 1 - (2 * gain_ratio - 1) ** 3), 1e-9)
            damping_growth = 2.0
            current = trial
            costs.append(current.cost)
        else:
            damping = damping * damping_growth * 2
            damping_growth = damping_growth * 2

        has_stalled = len(costs) > _STALL_STEPS and costs[-1 - _STALL_STEPS] - current.cost < _STALL_GAIN
        if has_stalled or damping_growth > 200 or 0 <= predicted_gain < 1e-7:
            break
    return _Fit(current.u, current.cost)


def _damped_step(gradient: Array, information: Array, damping: float) -> tuple[Array, float]:
    """The step −(information + λI)⁻¹ gradient, and λ: the `damping`, doubled until the step is short enough."""
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    eigenvalues = eigenvalues.clip(0)
    rotated_gradient = gradient @ eigenvectors
    while True:
        step = -eigenvectors @ (rotated_gradient / (eigenvalues + damping))
        if not np.abs(step).max() > _LONGEST_STEP:  # a step of NaN ends the loop too
            return step, damping
        damping *= 2


def _fresh_start(stated: StatedLikelihood, generator: np.random.Generator) -> Array:
    """The best of a few random points: anywhere within the bounds, or about the sizes that the equations suggest."""
    unknown_count = len(stated.low)
    points = generator.uniform(stated.low, stated.high, (_SCREENED_POINTS, unknown_count))
    if generator.random() < 0.75:
        sizes = np.append(stated.problem.scale, np.ones(unknown_count - stated.model_unknowns))
        log_sd = _START_LOG_SD * generator.uniform(0.4, 1.2)
        nearby = stated.coordinates(sizes) + log_sd * generator.standard_normal(points.shape)
        is_usable = stated.is_logarithmic & (stated.low < nearby) & (nearby < stated.high)
        points = np.where(is_usable, nearby, points)

    predictions = stated.problem.predict(stated.values(points)[:, : stated.model_unknowns])
    stated.solve_count += len(stated.problem.experiments) * _SCREENED_POINTS // 4  # these have no sensitivities
    return min(map(stated.with_best_noise, points, predictions), key=_cost_of).u


def _perturbed_start(stated: StatedLikelihood, fits: list[_Fit], generator: np.random.Generator) -> Array:
    """A start near one of the best distinct `fits`, which are sorted by cost, with a few unknowns drawn afresh.

    The likeliest to be redrawn are those that have drifted to where they change nothing.
    """
    distinct = [fit for k, fit in enumerate(fits) if k == 0 or fit.cost > fits[k - 1].cost + _SAME_OPTIMUM]
    rank = min(generator.geometric(0.4), len(distinct))
    u = distinct[rank - 1].u

    is_insensitive = stated.score(u).information.diagonal() < 1e-2
    is_redrawn = generator.random(len(u)) < np.where(is_insensitive, 0.7, 0.15)
    fresh = _fresh_start(stated, generator)
    jittered = u + 0.3 * generator.standard_normal(len(u))
    return np.asarray(np.where(is_redrawn, fresh, jittered).clip(stated.low, stated.high))


def _explore(stated: StatedLikelihood, generator: np.random.Generator) -> list[_Fit]:
    """The fits from many starts, the best first. It stops when the best has been repeated, or the budget is spent."""
    fits: list[_Fit] = []
    fresh_costs: list[float] = []
    while stated.solve_count < _MOST_SOLVES:
        report("Searching from the bounds", stated.solve_count, _MOST_SOLVES)
        fit = _descend(stated, _fresh_start(stated, generator))
        fresh_costs.append(fit.cost)
        fits.append(fit)
        fits.sort(key=_cost_of)

        best_cost = fits[0].cost
        repeats = np.sum(np.array(fresh_costs) < best_cost + _NEAR_BEST)
        if len(fresh_costs) >= _FEWEST_STARTS and repeats >= _REQUIRED_REPEATS:
            break
        if len(fresh_costs) >= _FEWEST_STARTS / 2 and np.isfinite(best_cost):
            fits.append(_descend(stated, _perturbed_start(stated, fits, generator)))
    return sorted(fits, key=_cost_of)


def maximise(stated: StatedLikelihood, seed: int) -> tuple[Array, bool]:
    """The best u found, and whether several starts reached it.

    The starts are explored with a coarse tolerance of the integrator, and the best three are then polished.
    """
    generator = Stream.ODE_STARTS.generator(seed)
    coarse = copy(stated)
    coarse.problem = stated.problem.coarsened(_TOLERANCE_FACTOR)
    with np.errstate(all="ignore"):
        fits = _explore(coarse, generator)
        polished = [_descend(stated, fit.u) for fit in fits[:3]]
        best = _descend(stated, min(polished, key=_cost_of).u, fine=True)
    if not np.isfinite(best.cost):
        raise FitError("the model could not be integrated for any parameters tried. Check it, or narrow the bounds.")

    repeats = sum(fit.cost < fits[0].cost + _NEAR_BEST for fit in fits)
    return best.u, repeats > 1

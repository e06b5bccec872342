"""The maximum likelihood of a problem that states its own noise, from nothing but wide bounds.

Each descent is Fisher's scoring with Levenberg's damping. Starts are drawn afresh, or by shaking the best fits so far.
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

PREDICTION = "the_prediction"  # its name in a formula of the noise
_SOLUTIONS = 20_000  # of single experiments, with their sensitivities, in the whole search
_SCREENED = 12  # random points, of which the best becomes a start
_FEWEST_STARTS, _REPEATS = 12, 3  # the search ends when so many fresh starts have come near the best
_SAME, _NEAR = 0.05, 0.5  # in the log likelihood
_STEPS, _PATIENCE, _STALLED = 200, 6, 0.01  # a descent ends when so many steps together gain less than this
_COARSER, _LAST_STEPS = 30.0, 12  # the search's tolerance beside the rough one; and the steps at the fine one
_LONGEST_STEP = 2.0
_SPREAD = 2.5  # of a logarithm about the scale that the equations suggest


class Bounded(NamedTuple):
    """An unknown's finite bounds, and whether it is sought in its logarithm."""

    lower: float
    upper: float
    logarithmic: bool


class StatedLikelihood:
    """A function of u: each unknown's logarithm, or else its value in tenths of its range."""

    def __init__(self, problem: OdeProblem, noise: Sequence[Tree], unknowns: Mapping[str, Bounded]) -> None:
        """`unknowns` are the problem's and then any of the noise alone. `noise` has each measurement's sd."""
        self.problem, self.names, self.count = problem, list(unknowns), len(problem.names)
        self._lower, self._upper, logged = np.array(list(unknowns.values())).T
        self.logged, self._unit = logged > 0, (self._upper - self._lower) / 10
        self.low, self.high = self.coordinates(self._lower), self.coordinates(self._upper)
        self._unit_noise = Likelihood(problem, np.ones(len(noise)), np.ones(len(problem.kinds)))
        self._constant = np.array([tree if isinstance(tree, float) else np.nan for tree in noise])
        formulas = dict.fromkeys(tree for tree in noise if not isinstance(tree, float))
        self._rows = {tree: np.flatnonzero([each == tree for each in noise]) for tree in formulas}
        self.solutions = 0

    def coordinates(self, values: Array) -> Array:
        """u."""
        return np.where(self.logged, np.log(np.abs(values) + 1e-300), (values - self._lower) / self._unit)

    def values(self, u: Array) -> Array:
        """The unknowns."""
        return np.where(self.logged, np.exp(u.clip(max=700)), self._lower + u * self._unit).clip(
            self._lower, self._upper
        )

    def sd(self, u: Array, predictions: Array) -> Array:
        """(measurements,)."""
        sd, known = self._constant.copy(), dict(zip(self.names, self.values(u), strict=True))
        for tree, rows in self._rows.items():
            sd[rows] = expressions.evaluate(tree, known | {PREDICTION: predictions[rows]})
        return np.abs(sd)

    def _cost(self, u: Array, predictions: Array) -> float:
        sd, prior = self.sd(u, predictions), self.problem.priors.at(self.values(u))
        cost = np.sum((self._unit_noise.misses(predictions)[0] / sd) ** 2 / 2 + np.log(sd)) + prior @ prior / 2
        return float(cost) if np.isfinite(cost) else np.inf

    def _noise_slopes(self, u: Array, predictions: Array, jacobian: Array) -> Array:
        """∂ log sd / ∂u, (measurements, unknowns), by differences along the linearised model."""
        slopes, sd = np.zeros(jacobian.shape), self.sd(u, predictions)
        used = expressions.names_in(("+", *self._rows))
        for k in (k for k, name in enumerate(self.names) if name in used or PREDICTION in used):
            step = 1e-6 if u[k] + 1e-6 < self.high[k] else -1e-6
            moved = self.sd(u + step * (np.arange(len(u)) == k), predictions + step * jacobian[:, k])
            slopes[:, k] = np.log(moved / sd) / step
        return slopes

    def with_best_noise(self, u: Array, predictions: Array) -> tuple[Array, float]:
        """u, with the unknowns of the noise alone fitted to these predictions; and its cost."""
        u, misses = u.copy(), self._unit_noise.misses(predictions)[0]
        if len(u) == self.count or not np.isfinite(misses).all():
            return u, self._cost(u, predictions)
        trial, slopes = u.copy(), self._noise_slopes(u, predictions, np.zeros((len(misses), len(u))))[:, self.count :]
        # Exact at once for an sd that is itself a parameter, and sought in its logarithm.
        ratio = (misses / self.sd(u, predictions)) ** 2 @ slopes**2 / np.sum(slopes**2, axis=0)
        trial[self.count :] += np.nan_to_num(np.log(ratio) / 2 * np.sum(slopes, axis=0) / np.sum(slopes**2, axis=0))
        options = [(each, self._cost(each, predictions)) for each in (trial.clip(self.low, self.high), u)]
        return min(options, key=lambda pair: pair[1])

    def scored(self, u: Array, fine: bool = False) -> tuple[Array, float, Array, Array]:
        """u `with_best_noise`; −log likelihood there, less a constant; its gradient; and Fisher's information."""
        self.solutions += len(self.problem.experiments)
        values, priors = self.values(u), self.problem.priors
        predictions, by_x = self.problem.linearise(values[: self.count], fine=fine)
        u, cost = self.with_best_noise(u, predictions)
        stretch = np.where(self.logged, values, self._unit)
        jacobian = np.pad(by_x, [(0, 0), (0, len(u) - self.count)]) * stretch
        (misses, slopes), sd = self._unit_noise.misses(predictions), self.sd(u, predictions)
        noise, rows = self._noise_slopes(u, predictions, jacobian), (slopes / sd)[:, None] * jacobian
        gradient = (misses / sd) @ rows + (1 - (misses / sd) ** 2) @ noise
        of_priors = priors.jacobian(values) * stretch
        information = rows.T @ rows + 2 * noise.T @ noise + of_priors.T @ of_priors
        usable = np.isfinite(information).all() and np.isfinite(gradient).all()
        return u, cost if usable else np.inf, gradient + priors.at(values) @ of_priors, information

    def likelihood_at(self, u: Array) -> tuple[Likelihood, float]:
        """The noise at u, and the log likelihood with all its constants."""
        predictions = self.problem.predict(self.values(u)[None, : self.count], fine=True)[0]
        likelihood = Likelihood(self.problem, self.sd(u, predictions), self._unit_noise.size)
        return likelihood, log_density(likelihood, predictions)


def _descended(stated: StatedLikelihood, u: Array, fine: bool = False) -> tuple[float, Array]:
    u, cost, gradient, information = stated.scored(u, fine)
    history, damping, growth = [cost], 1e-2, 2.0
    for _ in range((_LAST_STEPS if fine else _STEPS) if np.isfinite(cost) else 0):
        free = ~(((u <= stated.low) & (gradient > 0)) | ((u >= stated.high) & (gradient < 0)))
        if not gradient[free].any():
            break
        spectrum, vectors = np.linalg.eigh(information[np.ix_(free, free)])
        step, pull, spectrum = np.zeros(len(u)), gradient[free] @ vectors, spectrum.clip(0)
        while np.abs(own := -vectors @ (pull / (spectrum + damping))).max() > _LONGEST_STEP:
            damping *= 2
        step[free] = own
        step = (u + step).clip(stated.low, stated.high) - u
        trial, expected = stated.scored(u + step, fine), -(gradient @ step + step @ information @ step / 2)
        if trial[1] < cost:
            agreement = min((cost - trial[1]) / max(expected, 1e-300), 1)
            damping, growth = max(damping * max(0.1, 1 - (2 * agreement - 1) ** 3), 1e-9), 2.0
            u, cost, gradient, information = trial
            history.append(cost)
        else:
            damping, growth = damping * growth * 2, growth * 2
        stalled = len(history) > _PATIENCE and history[-1 - _PATIENCE] - cost < _STALLED
        if stalled or growth > 200 or 0 <= expected < 1e-7:
            break
    return cost, u


def _fresh(stated: StatedLikelihood, generator: np.random.Generator) -> Array:
    """The best of a few points: anywhere within the bounds, or about the sizes that the equations suggest."""
    points, count = generator.uniform(stated.low, stated.high, (_SCREENED, len(stated.low))), stated.count
    if generator.random() < 0.75:
        centre = stated.coordinates(np.append(stated.problem.scale, np.ones(len(stated.low) - count)))
        near = centre + _SPREAD * generator.uniform(0.4, 1.2) * generator.standard_normal(points.shape)
        points = np.where(stated.logged & (stated.low < near) & (near < stated.high), near, points)
    predictions = stated.problem.predict(stated.values(points)[:, :count])
    stated.solutions += len(stated.problem.experiments) * _SCREENED // 4
    return min(map(stated.with_best_noise, points, predictions), key=lambda pair: pair[1])[0]


def _shaken(stated: StatedLikelihood, u: Array, generator: np.random.Generator) -> Array:
    """With a few unknowns drawn afresh, and most likely those that have drifted to where they change nothing."""
    idle = stated.scored(u)[3].diagonal() < 1e-2
    redrawn = generator.random(len(u)) < np.where(idle, 0.7, 0.15)
    moved = np.where(redrawn, _fresh(stated, generator), u + 0.3 * generator.standard_normal(len(u)))
    return np.asarray(moved.clip(stated.low, stated.high))


def maximise(stated: StatedLikelihood, seed: int) -> tuple[Array, bool]:
    """The best u found, and whether several starts reached it."""
    generator, fresh, found = Stream.ODE_STARTS.generator(seed), list[float](), list[tuple[float, Array]]()
    exact, stated = stated, copy(stated)
    stated.problem = exact.problem.coarsened(_COARSER)
    with np.errstate(all="ignore"):
        while stated.solutions < _SOLUTIONS:
            report("Searching from the bounds", stated.solutions, _SOLUTIONS)
            found.append(_descended(stated, _fresh(stated, generator)))
            fresh.append(found[-1][0])
            found.sort(key=lambda pair: pair[0])
            if len(fresh) >= _FEWEST_STARTS and np.sum(np.array(fresh) < found[0][0] + _NEAR) >= _REPEATS:
                break
            if len(fresh) >= _FEWEST_STARTS / 2 and np.isfinite(found[0][0]):
                distinct = [pair for k, pair in enumerate(found) if k == 0 or pair[0] > found[k - 1][0] + _SAME]
                chosen = distinct[min(generator.geometric(0.4), len(distinct)) - 1]
                found.append(_descended(stated, _shaken(stated, chosen[1], generator)))
        found.sort(key=lambda pair: pair[0])
        cost, u = min((_descended(exact, u) for _, u in found[:3]), key=lambda pair: pair[0])
        cost, u = _descended(exact, u, fine=True)
    if not np.isfinite(cost):
        raise FitError("the model could not be integrated for any parameters tried. Check it, or narrow the bounds.")
    return u, sum(each < found[0][0] + _NEAR for each, _ in found) > 1

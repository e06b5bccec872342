"""The best fit, and any others that fit as well, each with its own intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.ode.estimate.descent import fit_measurements
from gpopinf.ode.estimate.laplace import Optimum, Uncertainty, assess, fit_with_noise
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.mirrors import precedence
from gpopinf.ode.estimate.noise import first_weights
from gpopinf.ode.estimate.profiles import Profile, gaussian_profiles, profile_all
from gpopinf.ode.estimate.quantities import quantities_of
from gpopinf.runtime.arrays import Array

_MOST_OPTIMA, _MOST_POLISHED = 6, 10
_WORTH_POLISHING = 10.0  # Δχ² of a search's rough optimum, in 95% points
_BETTER = 0.1  # a profile that gains this share of its 95% point has found a better optimum
_TIE = 0.1  # in χ²
_FRESH_STARTS = 3
_LOPSIDED = 3.0  # an interval that reaches this much further on one side is near to being open


@dataclass(frozen=True)
class Solution:
    """One optimum. Its profiles are those of `quantities_of`: the unknowns' come first, in their order."""

    optimum: Optimum
    uncertainty: Uncertainty
    profiles: list[Profile]
    quick: bool = False  # whether they are only the Gaussian approximation

    @classmethod
    def about(cls, optimum: Optimum, seed: int, quick: bool = False) -> "Solution":
        """With its Gaussian approximation and its profiles."""
        uncertainty, quantities = assess(optimum, seed), quantities_of(optimum.noise.likelihood.problem)
        return cls(
            optimum, uncertainty, (gaussian_profiles if quick else profile_all)(quantities, optimum, uncertainty), quick
        )

    @property
    def limits(self) -> Array:
        """(2, quantities)."""
        return np.array([[each.lower, each.upper] for each in self.profiles]).T

    @property
    def threshold(self) -> float:
        """The Δχ² up to which another fit is as good."""
        return float(np.median([each.threshold for each in self.profiles]))

    def holds(self, x: Array) -> bool:
        """Whether each unknown in x is within its interval, or too near it to be another solution."""
        count = self.optimum.noise.likelihood.problem.layout.reported_count
        (lower, upper), own = self.limits[:, :count], self.optimum.x[:count]
        near = np.abs(x[:count] - own) <= 1e-3 * np.abs(own)
        return bool((near | ((lower <= x[:count]) & (x[:count] <= upper))).all())


def find_solutions(optimum: Optimum, candidates: Sequence[Array], seed: int, quick: bool) -> list[Solution]:
    """`optimum` or a better one, and those near the `candidates` that are distinct from it and as good.

    Of any that tie, the one nearest the guesses comes first.
    """
    for _ in range(_FRESH_STARTS):
        best = _most_open(Solution.about(optimum, seed, quick), seed)
        optimum, likelihood = best.optimum, best.optimum.noise.likelihood
        solutions = [best, *_rivals(best, likelihood, candidates, seed)]
        nodes = [node for solution in solutions for profile in solution.profiles for node in profile.nodes]
        lowest = min(nodes, key=lambda node: node.cost)
        if lowest.cost > optimum.cost - _BETTER * best.threshold:
            break
        candidates, optimum = [optimum.x, *candidates], fit_with_noise(likelihood, lowest.x)
    tied = [each for each in solutions if each.optimum.cost < best.optimum.cost + _TIE]
    first = min(tied, key=lambda each: precedence(likelihood.problem, each.optimum.x))
    return [first, *(each for each in solutions if each is not first)]


def _most_open(solution: Solution, seed: int) -> Solution:
    """A limit must not rest on a shape of noise that is in doubt: if a simple one leaves it open, that one is used."""
    noise, reach = solution.optimum.noise, np.abs(solution.limits - [each.value for each in solution.profiles])
    lopsided = np.isfinite(reach).all(axis=0) & (reach.max(axis=0) > _LOPSIDED * reach.min(axis=0))
    if solution.quick or noise.simplest is None or not (lopsided & reach.all(axis=0)).any():
        return solution
    noise = replace(noise, likelihood=replace(noise.likelihood, sd=noise.simplest))
    x = fit_measurements(noise.likelihood, solution.optimum.x, fine=True)[0]
    other = Solution.about(Optimum.at(x, noise), seed)
    return other if np.isinf(other.limits).sum() > np.isinf(solution.limits).sum() else solution


def _rivals(best: Solution, likelihood: Likelihood, candidates: Sequence[Array], seed: int) -> list[Solution]:
    """One with more negative values is none: ω and −ω are the same oscillation."""
    found, polished, negatives = [best], 0, np.sum(best.optimum.x < 0)
    weights = first_weights(likelihood.problem)

    def is_new(x: Array) -> bool:
        return bool(np.sum(x < 0) <= negatives) and not any(each.holds(x) for each in found)

    def is_promising(x: Array) -> bool:
        """Under the noise as estimated; or under the search's weights, to which it was fitted."""
        own, leader = weights.cost(np.array([x, best.optimum.x]))
        return bool(own < leader or likelihood.cost(x[None])[0] < best.optimum.cost + _WORTH_POLISHING * best.threshold)

    for start in candidates:
        if len(found) == _MOST_OPTIMA or polished == _MOST_POLISHED:
            break
        if is_new(start) and is_promising(start):
            (x, cost), polished = fit_measurements(likelihood, start, fine=True), polished + 1
            if cost < best.optimum.cost + best.threshold and is_new(x):
                found.append(Solution.about(Optimum.at(x, best.optimum.noise), seed, best.quick))
    return found[1:]

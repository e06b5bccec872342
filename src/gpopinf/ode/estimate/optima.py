"""The best fit, and any other local optima that fit as well, each with its own intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.ode.estimate.descent import fit_measurements
from gpopinf.ode.estimate.laplace import Optimum, Uncertainty, fit_with_noise, laplace_approximation
from gpopinf.ode.estimate.mirrors import precedence
from gpopinf.ode.estimate.noise import provisional_likelihood
from gpopinf.ode.estimate.profiles import Profile, gaussian_profiles, profile_all
from gpopinf.ode.estimate.quantities import quantities_of
from gpopinf.runtime.arrays import Array

_MOST_SOLUTIONS = 6
_MOST_REFINED = 10  # candidates
_WORTH_REFINING = 10.0  # the largest Δχ² of a rough optimum that is refined, relative to the 95% threshold
_LEAST_IMPROVEMENT = 0.1  # a profile that lowers χ² by this share of the 95% threshold has found a better optimum
_TIE_TOLERANCE = 0.1  # in χ²
_MOST_ROUNDS = 3
_LOPSIDED_RATIO = 3.0  # an interval that extends this much further on one side is near to being open


@dataclass(frozen=True)
class Solution:
    """One optimum and its intervals. The profiles are those of `quantities_of`, so the unknowns' come first."""

    optimum: Optimum
    uncertainty: Uncertainty
    profiles: list[Profile]
    quick: bool = False  # whether the profiles are only the Gaussian approximation

    @classmethod
    def about(cls, optimum: Optimum, seed: int, quick: bool = False) -> "Solution":
        """Compute the Gaussian approximation and the profiles about the `optimum`."""
        uncertainty = laplace_approximation(optimum, seed)
        quantities = quantities_of(optimum.problem)
        if quick:
            profiles = gaussian_profiles(quantities, optimum, uncertainty)
        else:
            profiles = profile_all(quantities, optimum, uncertainty)
        return cls(optimum, uncertainty, profiles, quick)

    @property
    def limits(self) -> Array:
        """The lower and upper 95% limits, (2, quantities)."""
        return np.array([[profile.lower, profile.upper] for profile in self.profiles]).T

    @property
    def threshold(self) -> float:
        """The Δχ² up to which another fit is as good."""
        return float(np.median([profile.threshold for profile in self.profiles]))

    def contains(self, x: Array) -> bool:
        """Whether each unknown in x is within its interval, or too near its estimate to be another solution."""
        count = self.optimum.problem.layout.reported_count
        values = x[:count]
        estimates = self.optimum.x[:count]
        lower, upper = self.limits[:, :count]
        is_near = np.abs(values - estimates) <= 1e-3 * np.abs(estimates)
        is_inside = (lower <= values) & (values <= upper)
        return bool((is_near | is_inside).all())


def find_solutions(optimum: Optimum, candidates: Sequence[Array], seed: int, quick: bool) -> list[Solution]:
    """The solution at `optimum` or at a better one, and those near the `candidates` that are distinct and as good.

    Of any that tie, the one nearest to the guesses comes first.
    """
    for _ in range(_MOST_ROUNDS):
        best = _with_cautious_noise(Solution.about(optimum, seed, quick), seed)
        solutions = [best, *_rivals(best, candidates, seed)]

        # A profile may have come upon a better optimum. If so, start again from there.
        nodes = [node for solution in solutions for profile in solution.profiles for node in profile.nodes]
        lowest = min(nodes, key=lambda node: node.cost)
        if lowest.cost > best.optimum.cost - _LEAST_IMPROVEMENT * best.threshold:
            break
        candidates = [best.optimum.x, *candidates]
        optimum = fit_with_noise(best.optimum.noise.likelihood, lowest.x)

    tied = [solution for solution in solutions if solution.optimum.cost < best.optimum.cost + _TIE_TOLERANCE]
    preferred = min(tied, key=lambda solution: precedence(best.optimum.problem, solution.optimum.x))
    others = [solution for solution in solutions if solution is not preferred]
    return [preferred, *others]


def _with_cautious_noise(solution: Solution, seed: int) -> Solution:
    """The solution under the simplest plausible shape of noise if that leaves more limits open, or else `solution`.

    A finite limit must not depend on a shape of noise that is uncertain.
    """
    noise = solution.optimum.noise
    distances = np.abs(solution.limits - [profile.value for profile in solution.profiles])
    is_finite = np.isfinite(distances).all(axis=0)
    is_lopsided = distances.max(axis=0) > _LOPSIDED_RATIO * distances.min(axis=0)
    is_nearly_open = is_finite & is_lopsided & distances.all(axis=0)
    if solution.quick or noise.simplest is None or not is_nearly_open.any():
        return solution

    simple_noise = replace(noise, likelihood=replace(noise.likelihood, sd=noise.simplest))
    x, _ = fit_measurements(simple_noise.likelihood, solution.optimum.x, fine=True)
    alternative = Solution.about(Optimum.at(x, simple_noise), seed)
    if np.isinf(alternative.limits).sum() > np.isinf(solution.limits).sum():
        return alternative
    return solution


def _rivals(best: Solution, candidates: Sequence[Array], seed: int) -> list[Solution]:
    """The solutions near the `candidates` that are distinct from the `best` one, and not significantly worse.

    One with more negative values does not count, because ω and −ω are the same oscillation.
    """
    likelihood = best.optimum.noise.likelihood
    search_weights = provisional_likelihood(likelihood.problem)
    negative_count = np.sum(best.optimum.x < 0)
    solutions = [best]

    def is_new(x: Array) -> bool:
        return bool(np.sum(x < 0) <= negative_count) and not any(solution.contains(x) for solution in solutions)

    def is_promising(x: Array) -> bool:
        """Whether x is better under the search's weights, to which it was fitted, or close under the final noise."""
        search_cost, best_search_cost = search_weights.cost(np.array([x, best.optimum.x]))
        if search_cost < best_search_cost:
            return True
        return bool(likelihood.cost(x[None])[0] < best.optimum.cost + _WORTH_REFINING * best.threshold)

    refined_count = 0
    for start in candidates:
        if len(solutions) == _MOST_SOLUTIONS or refined_count == _MOST_REFINED:
            break
        if is_new(start) and is_promising(start):
            x, cost = fit_measurements(likelihood, start, fine=True)
            refined_count += 1
            if cost < best.optimum.cost + best.threshold and is_new(x):
                solutions.append(Solution.about(Optimum.at(x, best.optimum.noise), seed, best.quick))
    return solutions[1:]

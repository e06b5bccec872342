"""Intervals from the profile likelihood: how far a quantity can go, with all else refitted, before the fit is worse.

The measure is τ = √(Δχ² / threshold), which is 0 at the best fit and 1 at each limit. The threshold is the square of
the 97.5% point of Student's t times the factor of `laplace.sd_corrections`, so a linear model gets its exact interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gpopinf.ode.estimate.descent import descend
from gpopinf.ode.estimate.laplace import Optimum, Uncertainty, sd_corrections
from gpopinf.ode.estimate.quantities import Quantity
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report
from gpopinf.runtime.threads import map_threads, stop_if_abandoned

# How near to 1 τ must be for a limit to be accepted.
_GAUSSIAN_TOLERANCE = 0.04  # at both Gaussian limits, in which case nothing is refitted
_FIRST_REFIT_TOLERANCE = 0.12
_REFIT_TOLERANCE = 0.04

# An interval is open if it extends past both of the first two of these.
_OPEN_SCALE_RATIO = 1e6  # times the quantity's scale
_OPEN_ESTIMATE_RATIO = 1e3  # times its estimate
_OPEN_FAILURE_RATIO = 30.0  # times both, which suffices if the equations cannot be solved further out
_NEGLIGIBLE_VALUE = 1e-50  # relative to an unknown's scale

_LONGEST_STEP = 2.0  # in the natural logarithm of a quantity
_MOST_REFITS = 60  # on each side
_TAIL_TAU = 1.45  # draws need nodes out to this τ, which is three standard deviations
_TAU_SPACING = 0.25  # and about this close together
_MOST_FILLING_REFITS = 8  # on each side, to add such nodes
_UNDERCUT = 0.1  # in τ: a fit this far below a profile shows that the profile has missed a valley
_MOST_SWEEPS = 3
_PENALTY_WEIGHT = 30.0  # relative to the data's, of the residual that holds a derived quantity at its target


class Node(NamedTuple):
    """A point of a profile: the best x at which the quantity has this value, with its τ and χ²."""

    value: float
    tau: float
    x: Array
    cost: float


@dataclass(frozen=True)
class Profile:
    """A quantity's estimate, its Gaussian sd and its 95% limits, which are infinite where the data set none."""

    name: str
    value: float
    sd: float
    lower: float
    upper: float
    threshold: float  # Δχ² at the limits
    nodes: list[Node]  # in order of value


def gaussian_profiles(quantities: Sequence[Quantity], optimum: Optimum, uncertainty: Uncertainty) -> list[Profile]:
    """The limits of the Gaussian approximation, for which nothing is refitted."""
    limits = uncertainty.interval(optimum.x)
    return [_Profiler(quantity, optimum, uncertainty).approximate(limits) for quantity in quantities]


def profile_all(quantities: Sequence[Quantity], optimum: Optimum, uncertainty: Uncertainty) -> list[Profile]:
    """Each quantity's profile about one optimum."""
    profilers = [_Profiler(quantity, optimum, uncertainty) for quantity in quantities]

    # Evaluate χ² at all the Gaussian limits in one batch. Where it is as predicted, no refits are needed.
    trials = np.array([profiler.points_at_gaussian_limits() for profiler in profilers])
    costs = optimum.noise.likelihood.cost(trials.reshape(-1, len(optimum.x))).reshape(trials.shape[:-1])

    def profile_of(k: int) -> Profile:
        gaussian = profilers[k].profile_if_gaussian(trials[k], costs[k])
        if gaussian is not None:
            return gaussian
        report(f"Profiling {profilers[k].quantity.name} ({k + 1} of {len(profilers)})", k, len(profilers))
        return profilers[k].profile_by_refitting()

    profiles = map_threads(profile_of, range(len(profilers)), optimum.jacobian.size)

    # The refits for one quantity may show that another one's interval is too narrow.
    for _ in range(_MOST_SWEEPS):
        previous = profiles
        all_nodes = [node for profile in previous for node in profile.nodes]
        profiles = [profiler.widened(profile, all_nodes) for profiler, profile in zip(profilers, previous, strict=True)]
        if all(new is old for new, old in zip(profiles, previous, strict=True)):
            break
    return profiles


class _Profiler:
    """Finds the profile of one quantity.

    It steps in u = asinh(value / knee), which is by factors away from zero and by equal amounts through it. `sign` is
    −1 for the side of the lower limit, and 1 for that of the upper one.
    """

    def __init__(self, quantity: Quantity, optimum: Optimum, uncertainty: Uncertainty) -> None:
        self.quantity = quantity
        self.likelihood = optimum.noise.likelihood
        self.problem = optimum.problem
        x = optimum.x
        value, gradient = quantity.function(x)
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        self.best = Node(value, 0.0, x, optimum.cost)

        # The Gaussian interval, by the delta method.
        covariance = uncertainty.unadjusted_covariance
        factors, degrees_of_freedom = sd_corrections(optimum, covariance, uncertainty.autocorrelation, gradient[None])
        variance = float(gradient @ covariance @ gradient)
        self.sd = factors[0] * np.sqrt(variance)
        self.threshold = float(factors[0] * stdtrit(degrees_of_freedom[0], 0.975)) ** 2
        self.half_width = np.sqrt(self.threshold * variance)

        index = quantity.index
        self.has_no_effect = index is not None and not optimum.jacobian[:, index].any()
        self.bounds = (-np.inf, np.inf) if index is None else (self.problem.lower[index], self.problem.upper[index])

        self.scale = abs(quantity.function(self.problem.scale)[0])
        if not 0 < self.scale < np.inf:
            self.scale = abs(value) or 1.0
        self.knee = 0.1 * min(self.scale, max(abs(value), self.half_width) or 1.0)

        # The tangent of the profile is dx/d(value). A point on it lets the first refit extrapolate as later ones do.
        self.linked = self.problem.linked_to(gradient != 0) if gradient.any() else np.ones(len(x), dtype=bool)
        self.tangent = self.linked * (covariance @ gradient) / (variance or 1)
        shift = 1e-4 * min(self.half_width, max(abs(value), self.knee))
        self.tangent_node = Node(value - shift, 0.0, x - shift * self.tangent, 0.0)

    def approximate(self, unknown_limits: Array) -> Profile:
        """The Gaussian interval. An unknown's is in `unknown_limits`, (2, unknowns); else it is the delta method's."""
        if self.has_no_effect:
            return self._profile(self.bounds[0], self.bounds[1], [])
        if self.quantity.index is None:
            limits = self.best.value + self.half_width * np.array([-1, 1])
        else:
            limits = unknown_limits[:, self.quantity.index]
        lower, upper = np.clip(limits, *self.bounds)
        return self._profile(lower, upper, [])

    def points_at_gaussian_limits(self) -> Array:
        """x at the Gaussian limits, (2 sides, 4, unknowns).

        There are four versions, because the quantity and the other unknowns can each move linearly or in logarithms.
        """
        x = self.best.x
        shift = self.half_width * self.tangent * [[-1], [1]]
        linear = x + shift
        is_small = np.abs(shift) < np.abs(x)
        geometric = np.where(is_small, x * np.exp(is_small * shift / np.where(x == 0, 1, x)), linear)

        is_quantity = np.arange(len(x)) == self.quantity.index
        versions = [
            linear,
            geometric,
            np.where(is_quantity, linear, geometric),
            np.where(is_quantity, geometric, linear),
        ]
        return np.clip(np.stack(versions, axis=1), self.problem.lower, self.problem.upper)

    def profile_if_gaussian(self, trials: Array, costs: Array) -> Profile | None:
        """The profile, if it needs no refits, and otherwise None.

        It needs none if the `costs` of the `trials` from `points_at_gaussian_limits` are as the Gaussian predicts, or
        if the quantity has no effect or cannot vary.
        """
        value = self.best.value
        if self.has_no_effect:
            return self._profile(self.bounds[0], self.bounds[1], [])
        if not (self.half_width > 0 and np.isfinite(value)):
            return self._profile(value, value, [])

        limit_nodes = []
        for side_trials, side_costs in zip(trials, costs, strict=True):
            nodes = [self._node(x, cost) for x, cost in zip(side_trials, side_costs, strict=True)]
            near_limit = [node for node in nodes if abs(node.tau - 1) <= _GAUSSIAN_TOLERANCE]
            if not near_limit:
                return None
            limit_nodes.append(max(near_limit, key=lambda node: abs(node.value - value) / node.tau))
        lower, upper = np.clip([value + (node.value - value) / node.tau for node in limit_nodes], *self.bounds)
        return self._profile(lower, upper, limit_nodes)

    def profile_by_refitting(self) -> Profile:
        """The profile, from refits that step outwards on each side."""
        lower_nodes: list[Node] = []
        upper_nodes: list[Node] = []
        lower = self._find_limit(-1, lower_nodes)
        upper = self._find_limit(1, upper_nodes)
        if len(lower_nodes) > 1 or len(upper_nodes) > 1:
            self._fill_in(-1, lower_nodes)
            self._fill_in(1, upper_nodes)

        # The fit that −∞ gives, +∞ may give too, as for a capacity K in x/K.
        if lower == -np.inf and upper < 0 < self._furthest_value(1):
            lowest = min(lower_nodes, key=lambda node: node.value, default=self.best)
            opposite = self._refit(min(-lowest.value, self._furthest_value(1)), lowest, lowest)
            if opposite.tau < 1:
                upper = self.bounds[1]
                upper_nodes.append(opposite)
        return self._profile(lower, upper, lower_nodes + upper_nodes)

    def widened(self, profile: Profile, all_nodes: Sequence[Node]) -> Profile:
        """`profile`, continued from any of the nodes of all the profiles that shows one of its limits to be too near.

        Its own refits are local, and may fail to leave a plateau or to cross a kink that another profile has.
        """
        centre = self.best.value
        highest_cost = self.best.cost + _TAIL_TAU * self.threshold
        good_nodes = [self._node(node.x, node.cost) for node in all_nodes if node.cost < highest_cost]
        for sign, limit in ((-1, profile.lower), (1, profile.upper)):
            if not np.isfinite(limit) or limit in (self.bounds[sign > 0], centre):
                continue
            start = self._node_past_limit(limit, profile.nodes, good_nodes)
            if start is None:
                continue

            new_nodes: list[Node] = []
            new_limit = self._find_limit(sign, new_nodes, start)
            if sign * new_limit > sign * limit:
                # Keep the other side, and those nodes on this side that fit better than the new start.
                kept = [node for node in profile.nodes if sign * node.value < sign * centre or 0 < node.tau < start.tau]
                limits = (profile.lower, new_limit) if sign > 0 else (new_limit, profile.upper)
                profile = self._profile(*limits, [*kept, start, *new_nodes])
        return profile

    def _node_past_limit(self, limit: float, profile_nodes: list[Node], other_nodes: list[Node]) -> Node | None:
        """A good fit at or past `limit`, from the most promising of the `other_nodes` that lie below the profile."""

        def position(node: Node) -> float:
            """0 at the estimate, and 1 at the limit."""
            return (node.value - self.best.value) / (limit - self.best.value)

        curve = sorted((position(node), node.tau) for node in profile_nodes if 0 <= position(node) < 1)
        positions, taus = np.array([*curve, (1, 1)]).T
        below_profile = []
        for node in other_nodes:
            profile_tau = np.interp(position(node), positions, taus, right=np.inf)
            if node.tau + _UNDERCUT < min(position(node), profile_tau):
                below_profile.append(node)
        if not below_profile:
            return None

        promising = max(below_profile, key=lambda node: position(node) / max(node.tau, _UNDERCUT))
        if position(promising) >= 1 and promising.tau < 1:
            return promising
        at_limit = self._refit(limit, promising, promising)
        return at_limit if at_limit.tau < 1 - _UNDERCUT else None

    def _find_limit(self, sign: int, nodes: list[Node], start: Node | None = None) -> float:
        """The limit on one side, from the best fit or from `start`. Each refit is added to `nodes`.

        The secant method steps outwards until τ passes 1, and false position then narrows that bracket.
        """
        bound = self.bounds[sign > 0]
        furthest = self._furthest_value(sign)
        previous = start or self.tangent_node
        inside = start or self.best  # the latest node with τ ≤ 1
        outside: Node | None = None  # the latest node with τ > 1
        inside_streak = 0
        step = min(self.half_width / np.hypot(inside.value, self.knee), _LONGEST_STEP / 2)
        while len(nodes) < _MOST_REFITS:
            stop_if_abandoned()
            if sign * inside.value >= sign * furthest:
                return bound

            # A refit from afar can miss the valley, so a node that stays outside is repeated from nearby.
            is_retry = outside is not None and inside_streak >= 3
            if outside is None:
                target = self._value_after_step(sign, inside, step)
            else:
                bracket = self._distance(outside, inside)
                if bracket < 1e-3 * min(self._distance(inside, self.best), 1):
                    break
                fraction = (1 - inside.tau) / (outside.tau - inside.tau) or 0.5
                if is_retry:
                    target = outside.value
                else:
                    target = self._value_after_step(sign, inside, bracket * np.clip(fraction, 0.2, 0.9))
            node = self._refit(target, previous, inside)

            # A derived quantity may be unable to go any further.
            if node.tau < 1 and sign * (node.value - inside.value) < 0.1 * sign * (target - inside.value):
                nodes.append(node)
                return sign * max(sign * node.value, sign * inside.value)

            if not np.isfinite(node.tau):
                node = node._replace(value=target)
            if is_retry:
                nodes[:] = [earlier for earlier in nodes if earlier is not outside]
            nodes.append(node)

            # Extrapolate to τ = 1, in multiples of the step that was just taken.
            last_step = self._distance(node, inside)
            steps_left = (1 - node.tau) / (node.tau - inside.tau) if inside.tau < node.tau < np.inf else np.inf
            tolerance = _REFIT_TOLERANCE if len(nodes) > 1 else _FIRST_REFIT_TOLERANCE
            if abs(node.tau - 1) < tolerance and abs(steps_left) < 0.5:
                limit = self._value_after_step(sign, node, steps_left * last_step)
                return bound if limit == furthest else limit

            if node.tau > 1:
                outside = node
                inside_streak = 0
            else:
                previous = inside
                inside = node
                inside_streak += 1
                if is_retry:
                    outside = None
                step = min(last_step * np.clip(steps_left, 0.1, 3), _LONGEST_STEP)
        return bound if self._is_extreme(inside) or outside is None else outside.value

    def _is_extreme(self, node: Node) -> bool:
        """Whether the node is so far out that a failure beyond it is numerical, and the interval counts as open."""
        is_far = abs(node.value) > _OPEN_FAILURE_RATIO * max(self.scale, abs(self.best.value))
        # An unknown that compensates for this one may have run out of digits, as the start of a sudden rise does.
        has_vanished = (node.x != 0) & (np.abs(node.x) < _NEGLIGIBLE_VALUE * self.problem.scale)
        return bool(is_far or has_vanished.any())

    def _fill_in(self, sign: int, nodes: list[Node]) -> None:
        """Add nodes past the limit and between distant ones, for the draws and the figure."""
        for _ in range(_MOST_FILLING_REFITS):
            path = [self.best, *sorted(nodes, key=lambda node: sign * node.value)]
            last = path[-1]
            rises = [(min(path[k + 1].tau, _TAIL_TAU) - path[k].tau, k) for k in range(len(path) - 1)]
            largest_rise, k = max(rises, default=(0.0, 0))

            if 0.9 < last.tau < _TAIL_TAU - _TAU_SPACING and sign * last.value < sign * self._furthest_value(sign):
                step = min(0.4 * self._distance(last, self.best), _LONGEST_STEP)
                nodes.append(self._refit(self._value_after_step(sign, last, step), path[-2], last))
            elif largest_rise > 2 * _TAU_SPACING:
                step = self._distance(path[k + 1], path[k]) / 2
                nodes.append(self._refit(self._value_after_step(sign, path[k], step), path[k + 1], path[k]))
            else:
                return

    def _refit(self, target: float, previous: Node, latest: Node) -> Node:
        """The best fit with the quantity at `target`, from a start that is extrapolated from two nodes.

        An unknown is fixed at the target. A derived quantity is held near it by a penalty, and its node is wherever
        the fit ends.
        """
        problem = self.problem
        function = self.quantity.function
        starts = np.vstack([self._extrapolated(previous, latest, target), latest.x])
        is_free = np.arange(len(latest.x)) != self.quantity.index
        starts[:, ~is_free] = target
        is_free &= self.linked  # the other experiments are at their best already

        penalty_weight = 0.0
        if self.quantity.index is None:
            penalty_weight = _PENALTY_WEIGHT * np.sqrt(self.threshold) / (abs(target - latest.value) or self.knee)

        with np.errstate(all="ignore"):
            penalties = np.array([penalty_weight * (function(start)[0] - target) for start in starts])
            costs = self.likelihood.cost(starts) + penalties**2
        x = starts[np.argmin(np.nan_to_num(costs, nan=np.inf))]
        cost = float(costs.min())

        def residuals(free_values: Array) -> tuple[Array, Array]:
            x[is_free] = free_values
            data_residuals, data_jacobian = self.likelihood.linearise(x)
            value, gradient = function(x)
            all_residuals = np.append(data_residuals, penalty_weight * (value - target))
            return all_residuals, np.vstack([data_jacobian, penalty_weight * gradient])[:, is_free]

        if is_free.any():
            bounds = (problem.lower[is_free], problem.upper[is_free])
            tolerance = 2e-3 / max(self.best.cost, 1)
            x[is_free], cost = descend(residuals, x[is_free], problem.scale[is_free], bounds, tolerance, 40, 1e-12)

        penalty = penalty_weight * (function(x)[0] - target)
        if np.isfinite(cost) and np.isfinite(penalty):
            return self._node(x, cost - penalty**2)
        return self._node(x, np.inf)

    def _extrapolated(self, first: Node, second: Node, value: float) -> Array:
        """x at `value`, (2, unknowns): on the straight line through two nodes, and on such a line in logarithms."""
        with np.errstate(all="ignore"):
            linear = second.x + (second.x - first.x) * np.divide(value - second.value, second.value - first.value)
            power = np.log(np.divide(value, second.value)) / np.log(np.divide(second.value, first.value))
            geometric = second.x * (second.x / first.x) ** power
        linear = np.where(np.isfinite(linear), linear, second.x)
        geometric = np.where(np.isfinite(geometric), geometric, linear)
        return np.clip([linear, geometric], self.problem.lower, self.problem.upper)

    def _node(self, x: Array, cost: float) -> Node:
        value, _ = self.quantity.function(x)
        tau = np.sqrt(max(cost - self.best.cost, 0) / self.threshold)
        return Node(value, float(tau) if np.isfinite(value) else np.inf, x, cost)

    def _profile(self, lower: float, upper: float, nodes: list[Node]) -> Profile:
        finite_nodes = [node for node in [self.best, *nodes] if np.isfinite(node.tau)]
        return Profile(
            name=self.quantity.name,
            value=self.best.value,
            sd=self.sd,
            lower=lower,
            upper=upper,
            threshold=self.threshold,
            nodes=sorted(finite_nodes, key=lambda node: node.value),
        )

    def _u(self, value: float) -> float:
        return float(np.arcsinh(value / self.knee))

    def _distance(self, first: Node, second: Node) -> float:
        """The distance between two nodes in u."""
        return abs(self._u(first.value) - self._u(second.value))

    def _furthest_value(self, sign: int) -> float:
        """The value at which the search on one side ends: a bound, or where the interval counts as open."""
        magnitude = max(_OPEN_SCALE_RATIO * self.scale, _OPEN_ESTIMATE_RATIO * abs(self.best.value))
        return float(np.clip(sign * magnitude, *self.bounds))

    def _value_after_step(self, sign: int, node: Node, step: float) -> float:
        """The value that lies `step` further out in u than the node, but not past the furthest one."""
        value = self.knee * float(np.sinh(self._u(node.value) + sign * step))
        return sign * min(sign * value, sign * self._furthest_value(sign))

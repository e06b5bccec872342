"""Intervals from the profile likelihood: how far a quantity can go, with all else refitted, before the fit is worse.

The measure is τ = √(Δχ² / its 95% point), which is 0 at the best fit and 1 at each limit. The 95% point is the
square of Student's t, times the allowances of `laplace`, so a linear model gets its exact interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gpopinf.ode.estimate.descent import descend
from gpopinf.ode.estimate.laplace import Optimum, Uncertainty, allowances
from gpopinf.ode.estimate.quantities import Quantity
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report
from gpopinf.runtime.threads import map_threads, stop_if_abandoned

_GAUSSIAN = 0.04  # if τ is this near 1 at both Gaussian limits, nothing is refitted
_NEARLY_GAUSSIAN, _AT_LIMIT = 0.12, 0.04  # how near 1 the first refit's τ, or a later one's, ends a walk
_OPEN = 1e6, 1e3  # an interval is open past this many times a quantity's scale, and this many times its estimate
_OPEN_AT_FAILURE = 30.0  # or past this many times both, if the equations cannot be solved further out
_VANISHED = 1e-50  # of an unknown's scale
_LONGEST_STEP = 2.0  # in the natural logarithm of a quantity
_MOST_REFITS = 60  # on each side
_TAIL, _TAIL_REFITS, _COARSEST = 1.45, 4, 0.25  # draws need nodes out to this τ, three sigmas, and this close in τ
_UNDERCUT, _MOST_SWEEPS = 0.1, 3  # in τ: a fit this far below a profile shows that it has missed a valley
_GRIP = 30.0  # how much harder than the data a derived quantity is pulled to its target


class Node(NamedTuple):
    """The best x at which the quantity has this value."""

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
    nodes: list[Node]  # by value


def gaussian_profiles(quantities: Sequence[Quantity], optimum: Optimum, uncertainty: Uncertainty) -> list[Profile]:
    """The limits of the Gaussian approximation, for which nothing is refitted."""
    limits = uncertainty.interval(optimum.x)
    return [_Walker(quantity, optimum, uncertainty).approximate(limits) for quantity in quantities]


def profile_all(quantities: Sequence[Quantity], optimum: Optimum, uncertainty: Uncertainty) -> list[Profile]:
    """Each quantity's profile about one optimum."""
    walkers = [_Walker(quantity, optimum, uncertainty) for quantity in quantities]
    trials = np.array([walker.gaussian_limits() for walker in walkers])
    costs = optimum.noise.likelihood.cost(trials.reshape(-1, len(optimum.x))).reshape(trials.shape[:-1])

    def profile(k: int) -> Profile:
        if (found := walkers[k].gaussian(trials[k], costs[k])) is not None:
            return found
        report(f"Profiling {walkers[k].quantity.name} ({k + 1} of {len(walkers)})", k, len(walkers))
        return walkers[k].profile()

    profiles = map_threads(profile, range(len(walkers)), optimum.jacobian.size)
    for _ in range(_MOST_SWEEPS):
        fits, earlier = [node for each in profiles for node in each.nodes], profiles
        profiles = [walker.widened(each, fits) for walker, each in zip(walkers, earlier, strict=True)]
        if all(new is old for new, old in zip(profiles, earlier, strict=True)):
            break
    return profiles


class _Walker:
    """It steps in u = asinh(value / knee): by factors away from zero, and evenly through it."""

    def __init__(self, quantity: Quantity, optimum: Optimum, uncertainty: Uncertainty) -> None:
        self.quantity, self.likelihood, x = quantity, optimum.noise.likelihood, optimum.x
        self.problem = problem = self.likelihood.problem
        value, gradient = quantity.function(x)
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        (factor,), (freedom,) = allowances(optimum, uncertainty.curvature, uncertainty.persistence, gradient[None])
        variance = float(gradient @ uncertainty.curvature @ gradient)
        self.sd, self.threshold = factor * np.sqrt(variance), float(factor * stdtrit(freedom, 0.975)) ** 2
        self.reach = np.sqrt(self.threshold * variance)
        self.best, index = Node(value, 0.0, x, optimum.cost), quantity.index
        self.idle = index is not None and not optimum.jacobian[:, index].any()
        self.bounds = (-np.inf, np.inf) if index is None else (problem.lower[index], problem.upper[index])
        typical = abs(quantity.function(problem.scale)[0])
        self.scale = typical if 0 < typical < np.inf else abs(value) or 1.0
        self.knee = 0.1 * min(self.scale, max(abs(value), self.reach) or 1.0)
        shift = 1e-4 * min(self.reach, max(abs(value), self.knee))
        self.linked = problem.linked_to(gradient != 0) if gradient.any() else np.ones(len(x), dtype=bool)
        self.direction = self.linked * (uncertainty.curvature @ gradient) / (variance or 1)  # dx/d(value)
        self.behind = Node(value - shift, 0.0, x - shift * self.direction, 0.0)

    def _node(self, x: Array, cost: float) -> Node:
        value, tau = self.quantity.function(x)[0], np.sqrt(max(cost - self.best.cost, 0) / self.threshold)
        return Node(value, float(tau) if np.isfinite(value) else np.inf, x, cost)

    def _profile(self, lower: float, upper: float, nodes: list[Node]) -> Profile:
        nodes = sorted((node for node in [self.best, *nodes] if np.isfinite(node.tau)), key=lambda node: node.value)
        return Profile(self.quantity.name, self.best.value, self.sd, lower, upper, self.threshold, nodes)

    def _extended(self, first: Node, second: Node, value: float) -> Array:
        """(2, unknowns): x at `value`, on the straight line through two nodes, and on that in logarithms."""
        with np.errstate(all="ignore"):
            line = second.x + (second.x - first.x) * np.divide(value - second.value, second.value - first.value)
            power = np.log(np.divide(value, second.value)) / np.log(np.divide(second.value, first.value))
            curve = second.x * (second.x / first.x) ** power
        line = np.where(np.isfinite(line), line, second.x)
        return np.clip([line, np.where(np.isfinite(curve), curve, line)], self.problem.lower, self.problem.upper)

    def gaussian_limits(self) -> Array:
        """x at the Gaussian's limits, (2 sides, 4, unknowns): the quantity and the rest, each in logarithms or not."""
        x, own = self.best.x, np.arange(len(self.best.x)) == self.quantity.index
        shift = self.reach * self.direction * [[-1], [1]]
        small = np.abs(shift) < np.abs(x)
        line, curve = x + shift, np.where(small, x * np.exp(small * shift / np.where(x == 0, 1, x)), x + shift)
        forms = np.stack([line, curve, np.where(own, line, curve), np.where(own, curve, line)], axis=1)
        return np.clip(forms, self.problem.lower, self.problem.upper)

    def approximate(self, limits: Array) -> Profile:
        """`limits`, (2, unknowns), are the unknowns' own. A derived quantity's are by the delta method."""
        index = self.quantity.index
        own = self.best.value + self.reach * np.array([-1, 1]) if index is None else limits[:, index]
        lower, upper = self.bounds if self.idle else np.clip(own, *self.bounds)
        return self._profile(lower, upper, [])

    def gaussian(self, trials: Array, costs: Array) -> Profile | None:
        """The profile, if χ² at those limits is what the Gaussian says; or if there is nothing to walk along."""
        value = self.best.value
        if self.idle or not (self.reach > 0 and np.isfinite(value)):
            lower, upper = self.bounds if self.idle else (value, value)
            return self._profile(lower, upper, [])
        sides = [
            [self._node(x, cost) for x, cost in zip(*side, strict=True)] for side in zip(trials, costs, strict=True)
        ]
        sides = [[node for node in side if abs(node.tau - 1) <= _GAUSSIAN] for side in sides]
        if not all(sides):
            return None
        nodes = [max(side, key=lambda node: abs(node.value - value) / node.tau) for side in sides]
        lower, upper = np.clip([value + (node.value - value) / node.tau for node in nodes], *self.bounds)
        return self._profile(lower, upper, nodes)

    def profile(self) -> Profile:
        """By refitting, outwards on each side."""
        sides: list[list[Node]] = [[], []]
        limits = [self._walk(sign, nodes) for sign, nodes in zip((-1, 1), sides, strict=True)]
        if any(len(nodes) > 1 for nodes in sides):
            for sign, nodes in zip((-1, 1), sides, strict=True):
                self._fill(sign, nodes)
        if limits[0] == -np.inf and limits[1] < 0 < self._end(1):
            # As for a capacity K in x/K: the fit that −∞ gives, +∞ may give too.
            far = min(sides[0], key=lambda node: node.value, default=self.best)
            if (mirrored := self._refit(min(-far.value, self._end(1)), far, far)).tau < 1:
                limits[1] = self.bounds[1]
                sides[1].append(mirrored)
        return self._profile(limits[0], limits[1], sides[0] + sides[1])

    def widened(self, profile: Profile, fits: Sequence[Node]) -> Profile:
        """`profile`, walked on from any of the other profiles' `fits` that show a limit to be too near.

        Its own refits are local, and may not leave a plateau or cross a kink that another walk has.
        """
        centre = self.best.value
        good = [self._node(each.x, each.cost) for each in fits if each.cost < self.best.cost + _TAIL * self.threshold]
        for sign, limit in ((-1, profile.lower), (1, profile.upper)):
            if not np.isfinite(limit) or limit in (self.bounds[sign > 0], centre):
                continue
            if (start := self._undercutting(sign, limit, profile.nodes, good)) is None:
                continue
            further: list[Node] = []
            if sign * (found := self._walk(sign, further, start)) > sign * limit:
                kept = [node for node in profile.nodes if sign * node.value < sign * centre or 0 < node.tau < start.tau]
                limits = (profile.lower, found) if sign > 0 else (found, profile.upper)
                profile = self._profile(*limits, [*kept, start, *further])
        return profile

    def _undercutting(self, sign: int, limit: float, own: list[Node], others: list[Node]) -> Node | None:
        """A good fit at or past `limit`, from the most promising of the `others` that lie below the `own` nodes."""

        def share(node: Node) -> float:
            return (node.value - self.best.value) / (limit - self.best.value)

        curve = np.array([*sorted((share(node), node.tau) for node in own if 0 <= share(node) < 1), (1, 1)]).T
        below = [
            node
            for node in others
            if node.tau + _UNDERCUT < min(share(node), np.interp(share(node), curve[0], curve[1], right=np.inf))
        ]
        if not below:
            return None
        node = max(below, key=lambda node: share(node) / max(node.tau, _UNDERCUT))
        if share(node) >= 1 > node.tau:
            return node
        node = self._refit(limit, node, node)
        return node if node.tau < 1 - _UNDERCUT else None

    def _u(self, value: float) -> float:
        return float(np.arcsinh(value / self.knee))

    def _end(self, sign: int) -> float:
        return float(np.clip(sign * max(_OPEN[0] * self.scale, _OPEN[1] * abs(self.best.value)), *self.bounds))

    def _ahead(self, sign: int, node: Node, step: float) -> float:
        value = self.knee * float(np.sinh(self._u(node.value) + sign * step))
        return sign * min(sign * value, sign * self._end(sign))

    def _walk(self, sign: int, nodes: list[Node], start: Node | None = None) -> float:
        """One limit, from the best fit or from `start`. Each refit is added to `nodes`."""
        before, last, end, bound = start or self.behind, start or self.best, self._end(sign), self.bounds[sign > 0]
        step = min(self.reach / np.hypot(last.value, self.knee), _LONGEST_STEP / 2)
        outside: Node | None = None
        streak = 0
        while len(nodes) < _MOST_REFITS:
            stop_if_abandoned()
            if sign * last.value >= sign * end:
                return bound
            target, retry = self._ahead(sign, last, step), outside is not None and streak >= 3
            if outside is not None:
                gap = abs(self._u(outside.value) - self._u(last.value))
                if gap < 1e-3 * min(abs(self._u(last.value) - self._u(self.best.value)), 1):
                    break
                share = (1 - last.tau) / (outside.tau - last.tau) or 0.5
                # A refit from afar can miss the valley, so one that stays outside is repeated from nearby.
                target = outside.value if retry else self._ahead(sign, last, gap * np.clip(share, 0.2, 0.9))
            node = self._refit(target, before, last)
            if node.tau < 1 and sign * (node.value - last.value) < 0.1 * sign * (target - last.value):
                nodes.append(node)
                return sign * max(sign * node.value, sign * last.value)  # a derived quantity that can go no further
            if not np.isfinite(node.tau):
                node = node._replace(value=target)
            nodes[:] = [*(each for each in nodes if not (retry and each is outside)), node]
            moved = abs(self._u(node.value) - self._u(last.value))
            left = (1 - node.tau) / (node.tau - last.tau) if last.tau < node.tau < np.inf else np.inf  # in such steps
            if abs(node.tau - 1) < (_AT_LIMIT if len(nodes) > 1 else _NEARLY_GAUSSIAN) and abs(left) < 0.5:
                limit = self._ahead(sign, node, left * moved)
                return bound if limit == end else limit
            if node.tau > 1:
                outside, streak = node, 0
            else:
                before, last, streak = last, node, streak + 1
                outside = None if retry else outside
                step = min(moved * np.clip(left, 0.1, 3), _LONGEST_STEP)
        far = abs(last.value) > _OPEN_AT_FAILURE * max(self.scale, abs(self.best.value))
        # An unknown that makes up for this one may have run out of digits, as the start of a sudden rise does.
        far |= bool(((last.x != 0) & (np.abs(last.x) < _VANISHED * self.problem.scale)).any())
        return bound if far or outside is None else outside.value

    def _fill(self, sign: int, nodes: list[Node]) -> None:
        """Add nodes past the limit and between distant ones, for the draws and the figure."""
        for _ in range(2 * _TAIL_REFITS):
            path = [self.best, *sorted(nodes, key=lambda node: sign * node.value)]
            gaps = [(min(b.tau, _TAIL) - a.tau, k) for k, (a, b) in enumerate(zip(path, path[1:], strict=False))]
            rise, k = max(gaps, default=(0.0, 0))
            if 0.9 < path[-1].tau < _TAIL - _COARSEST and sign * path[-1].value < sign * self._end(sign):
                step = min(0.4 * abs(self._u(path[-1].value) - self._u(self.best.value)), _LONGEST_STEP)
                nodes.append(self._refit(self._ahead(sign, path[-1], step), path[-2], path[-1]))
            elif rise > 2 * _COARSEST:
                step = abs(self._u(path[k + 1].value) - self._u(path[k].value)) / 2
                nodes.append(self._refit(self._ahead(sign, path[k], step), path[k + 1], path[k]))
            else:
                return

    def _refit(self, target: float, before: Node, last: Node) -> Node:
        """An unknown is held at `target`. A derived quantity is pulled to it, and its node is wherever it ends."""
        problem, index, function = self.problem, self.quantity.index, self.quantity.function
        starts, free = np.vstack([self._extended(before, last, target), last.x]), np.arange(len(last.x)) != index
        starts[:, ~free] = target
        free &= self.linked  # the other experiments are at their best already
        pull = _GRIP * np.sqrt(self.threshold) / (abs(target - last.value) or self.knee) * (index is None)
        with np.errstate(all="ignore"):
            costs = self.likelihood.cost(starts) + np.array([pull * (function(x)[0] - target) for x in starts]) ** 2
        x = starts[np.argmin(np.nan_to_num(costs, nan=np.inf))]

        def residuals(others: Array) -> tuple[Array, Array]:
            x[free] = others
            (values, jacobian), (value, gradient) = self.likelihood.linearise(x), function(x)
            return np.append(values, pull * (value - target)), np.vstack([jacobian, pull * gradient])[:, free]

        cost = float(costs.min())
        if free.any():
            bounds, tolerance = (problem.lower[free], problem.upper[free]), 2e-3 / max(self.best.cost, 1)
            x[free], cost = descend(residuals, x[free], problem.scale[free], bounds, tolerance, 40, 1e-12)
        miss = pull * (function(x)[0] - target)
        return self._node(x, cost - miss**2 if np.isfinite(cost) and np.isfinite(miss) else np.inf)

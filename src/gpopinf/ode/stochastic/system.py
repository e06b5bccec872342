"""States that noise drives too: dq = f dt + √(a² + b² q²) dW, as a `System` for the extended Kalman filter.

The equations are linearised about a reference path, which is the smoothed one. That is exact if they are linear, and
lets many values of the unknowns share each call of the integrator.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpopinf.compiled.tables import Control
from gpopinf.numerics import symmetric_root
from gpopinf.ode.equations.schema import COUNTS
from gpopinf.ode.equations.solver import ExperimentSolver
from gpopinf.ode.estimate.problem import Experiment
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.extended import Filtered, Nodes, run_filter
from gpopinf.statespace.measurements import Measurements

_PARTS = 3  # of the gap between two measurements, in each of which ∂f/∂q is taken as constant
_LONGEST_PART = 0.5  # beside the quickest time scale, before it is doubled up to its full length


def diffusion(sizes: Array, states: Array) -> Array:
    """The variance that a unit of time adds, a² + b² q², for `sizes`, (..., 2, r), and `states`, (..., r)."""
    return np.asarray(sizes[..., 0, :] ** 2 + (sizes[..., 1, :] * states) ** 2)


def discretised(jacobian: Array, variance: Array, step: Array) -> tuple[Array, Array]:
    """Φ = exp(A h) and Q = ∫ Φ diag(variance) Φᵀ dt, each (..., r, r), by doubling a short step."""
    reach = np.nan_to_num(jacobian, posinf=0, neginf=0) * step[..., None, None]
    doublings = int(np.log2(np.abs(reach).sum(axis=-1).max().clip(1, 1e9) / _LONGEST_PART)) + 2
    short, identity = reach / 2 ** (doublings + 1), np.eye(jacobian.shape[-1])
    half = identity + short @ (identity + short @ (identity / 2 + short / 6))
    transition = half @ half
    added = half * (variance * step[..., None] / 2**doublings)[..., None, :] @ np.swapaxes(half, -1, -2)
    for _ in range(doublings):
        transition, added = transition @ transition, transition @ added @ np.swapaxes(transition, -1, -2) + added
    return transition, added


class Linearised(NamedTuple):
    """For n values of the unknowns: q′ = moved + Φ (q − reference) + N(0, Q), and y = seen + H (q − reference)."""

    start: Array  # (n, r)
    moved: Array  # (n, N − 1, r)
    transition: Array  # (n, N − 1, r, r)
    added: Array  # (n, N − 1, r, r)
    seen: Array  # (n, N − 1, columns)
    slope: Array  # (n, N − 1, columns, r)


@dataclass
class _System:
    times: Array
    rough: Array
    reference: Array
    own: Linearised  # for one value of the unknowns
    filtered: list[tuple[Array, Array]] = field(default_factory=list)

    def prior(self) -> tuple[Array, Array]:
        return self.own.start.copy(), np.zeros(self.own.added.shape[1:])

    def advance(self, node: int, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        self.filtered.append((mean.copy(), covariance.copy()))
        transition = self.own.transition[node - 1]
        return (
            self.own.moved[node - 1] + transition @ (mean - self.reference[node - 1]),
            transition,
            self.own.added[node - 1],
        )

    def observe(self, node: int, mean: Array) -> tuple[Array, Array]:
        slope = self.own.slope[node - 1]
        return self.own.seen[node - 1] + slope @ (mean - self.reference[node]), slope


class NoisyExperiment:
    """Its N nodes are its start, and then each row of its measurements."""

    def __init__(
        self, experiment: Experiment, course: ExperimentSolver, control: Control, kinds: Array, x: Array
    ) -> None:
        self.experiment, self.course, self.control, self.kinds = experiment, course, control, kinds
        self.times = np.append(course.design.start, experiment.data.times)
        self.reference = course.solve(x[None], course.initial_states(x[None]), self.times, control)[0]
        self._logged, self._known = kinds == "log-normal", ~np.isnan(experiment.data.values)
        self._values = np.nan_to_num(experiment.data.values, nan=1.0)
        self._values[:, self._logged] = np.log(self._values[:, self._logged])

    def linearised(self, x: Array, sizes: Array) -> Linearised:
        """For x, (n, unknowns), and the process noise's `sizes`, (n, 2, r)."""
        course, times, (n, r) = self.course, self.times, sizes[:, 0].shape
        start, theta, inputs = (
            course.initial_states(x),
            course.layout.theta(course.index, x),
            self.experiment.data.inputs,
        )
        inner = times[:-1, None] + np.diff(times)[:, None] * np.append((np.arange(_PARTS) + 0.5) / _PARTS, 1)
        inner[:, -1] = times[1:]
        paths = np.empty((n, *inner.shape, r))
        for node, own in enumerate(inner):
            leg = replace(course, design=replace(course.design, start=times[node]))
            paths[:, node] = leg.solve(x, np.tile(self.reference[node], (n, 1)), own, self.control)

        def flat(moments: Array, states: Array) -> tuple[Array, ...]:
            states = np.broadcast_to(states, (n, *moments.shape, r)).reshape(-1, r)
            moments = moments.ravel()
            return np.tile(moments, n), states, np.tile(inputs(moments), (n, 1)), np.repeat(theta, len(moments), axis=0)

        middles = paths[:, :, :-1]
        jacobian = course.ode.rates(*flat(inner[:, :-1], middles))[1].reshape(*middles.shape, r)
        parts, noises = discretised(
            jacobian, diffusion(sizes[:, None, None], middles), np.diff(times)[:, None] / _PARTS
        )
        transition, added = parts[:, :, 0], noises[:, :, 0]
        for k in range(1, _PARTS):
            part = parts[:, :, k]
            transition, added = part @ transition, part @ added @ np.swapaxes(part, -1, -2) + noises[:, :, k]
        seen, slope, _ = course.ode.observe(*flat(times[1:], self.reference[1:]))
        seen, slope = seen.reshape(n, len(inner), -1), slope.reshape(n, len(inner), -1, r)
        return Linearised(start, paths[:, :, -1], transition, added, seen, slope)

    def noise_sd(self, seen: Array, sizes: Array) -> Array:
        """Of each value, or of its logarithm: (n, N − 1, columns), for the measurements' `sizes`, (n, 2, columns)."""
        variance = diffusion(sizes[:, None], seen) + np.isin(self.kinds, COUNTS) * np.maximum(seen, 0.5)
        return np.sqrt(
            np.where(self.kinds == "known", np.nan_to_num(self.experiment.errors, nan=1) ** 2, variance) + 1e-300
        )

    def passes(self, linear: Linearised, sizes: Array) -> tuple[Array, list[tuple[_System, Filtered]]]:
        """For each value of the unknowns: the log likelihood, (n,), and the filter's pass."""
        sd, seen, slope = self.noise_sd(linear.seen, sizes), linear.seen.copy(), linear.slope.copy()
        level = np.maximum(seen[..., self._logged], 1e-3 * np.exp(self._values[:, self._logged]))
        seen[..., self._logged] = np.log(level) + seen[..., self._logged] / level - 1
        slope[:, :, self._logged] /= level[..., None]
        order, counts = np.argsort(~self._known, axis=1, kind="stable"), self._known.sum(axis=1)
        picks, nodes, passes = np.eye(len(self.kinds))[order], Nodes(self.times, np.arange(len(self.times)) - 1), []
        for own, weights in zip(zip(*linear._replace(seen=seen, slope=slope), strict=True), 1 / sd, strict=True):
            targets = np.take_along_axis(self._values * weights, order, axis=1)
            data = Measurements(self.times[1:], picks * weights[:, None], targets, counts, np.ones(len(counts)))
            system = _System(self.times, np.zeros(len(self.kinds)), self.reference, Linearised(*own))
            passes.append((system, run_filter(system, nodes, data, 1.0, keep=False)))
        constants = np.log(np.sqrt(2 * np.pi) * sd) + self._values * self._logged
        return np.array([each.likelihood for _, each in passes]) - constants[:, self._known].sum(axis=1), passes

    def smoothed(self, x: Array, process: Array, noise: Array, generator: np.random.Generator | None = None) -> Array:
        """The states at the nodes given all the measurements, (n, N, r): their mean, or one draw for each x."""
        linear = self.linearised(x, process)
        histories = [[*system.filtered, (end.mean, end.covariance)] for system, end in self.passes(linear, noise)[1]]
        means, covariances = (np.array([[node[k] for node in each] for each in histories]) for k in (0, 1))
        size, covariances = self.course.sizes[0], np.nan_to_num(covariances, posinf=0, neginf=0)
        for node in reversed(range(len(self.times))):
            covariance = covariances[:, node]
            if node < len(self.times) - 1:  # given the next node too
                transition = linear.transition[:, node]
                cross = covariance @ np.swapaxes(transition, -1, -2)
                foreseen = np.nan_to_num(transition @ cross + linear.added[:, node], posinf=0, neginf=0)
                gain = cross @ (np.linalg.pinv(foreseen / np.outer(size, size), 1e-10, True) / np.outer(size, size))
                ahead = linear.moved[:, node] + np.einsum(
                    "nij,nj->ni", transition, means[:, node] - self.reference[node]
                )
                means[:, node] += np.einsum("nij,nj->ni", gain, means[:, node + 1] - ahead)
                covariance = covariance - gain @ np.swapaxes(cross, -1, -2)
            if generator is not None:
                factor = size[:, None] * symmetric_root(np.nan_to_num(covariance) / np.outer(size, size))
                means[:, node] += np.einsum("nij,nj->ni", factor, generator.standard_normal(means[:, node].shape))
        return means

"""A population's model, linearised about one x. `ode.population.mixed_effects` has the notation.

Each experiment's χ² is a quadratic form in (its n own unknowns, the m shared ones, 1), all as steps in z. `sizes`,
(..., varying + 1), holds log ω and then the logarithm of a factor on the noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

_WEAK = 3.0, 100.0  # sds that only keep a step finite: of a logarithm, and else beside an unknown's size
_LONGEST_STEP = 1.0  # in a logarithm
_WIDEST_SPREAD = 3.0  # of a logarithm; the prior fades beyond it
_VALUES_AT_ONCE = 1_000_000


def logarithmic(problem: OdeProblem) -> Array:
    """Whether each unknown is a parameter that cannot be negative."""
    return np.asarray((problem.lower >= 0) & np.isin(problem.layout.sources, problem.ode.parsed.parameters))


def _shared(problem: OdeProblem) -> Array:
    return np.setdiff1d(np.arange(len(problem.names)), problem.layout.own_index)


class _Reduced(NamedTuple):
    own: Array  # (points, E, n, n): the precision of each experiment's own steps, given the shared ones
    pulls: Array  # (points, E, n, m + 1): their mean is −pulls @ (shared step, 1)
    shared: Array  # (points, m, m): the precision of the shared step
    mean: Array  # (points, m)
    cost: Array  # (points,): the least χ², plus the logarithms of all variances


@dataclass(frozen=True)
class LinearMixed:
    """`jacobian`, (measurements, n + m), is that of the `predictions` by z."""

    likelihood: Likelihood
    x: Array
    predictions: Array
    jacobian: Array

    @classmethod
    def about(cls, likelihood: Likelihood, x: Array) -> "LinearMixed | None":
        """None if some experiment cannot be integrated."""
        problem = likelihood.problem
        own = problem.layout.own_index
        places = np.hstack([own, np.tile(_shared(problem), (len(own), 1))])
        predictions, jacobian = problem.linearise(x, fine=True, own=places)
        jacobian *= (np.where(logarithmic(problem), x, 1)[places] * (places >= 0))[problem.experiment]
        return (
            cls(likelihood, x, predictions, jacobian)
            if np.isfinite([predictions.sum(), jacobian.sum()]).all()
            else None
        )

    @cached_property
    def shared(self) -> Array:
        """The places in x of the unknowns that are no experiment's own, (m,)."""
        return _shared(self.likelihood.problem)

    @cached_property
    def _logged(self) -> Array:
        return logarithmic(self.likelihood.problem)

    @property
    def informative(self) -> Array:
        """Whether any unknown affects each measurement."""
        return np.asarray(self.jacobian.any(axis=1))

    @property
    def residuals(self) -> Array:
        """(measurements,), and zero where they are not informative."""
        return self._rows[:, -1]

    @cached_property
    def typical_size(self) -> Array:
        """The unit in which each spread is of order one, (varying,)."""
        problem = self.likelihood.problem
        return np.where(self._logged, 1, np.maximum(np.abs(self.x), problem.scale))[problem.layout.typical_index]

    @cached_property
    def _rows(self) -> Array:
        residuals, slopes = self.likelihood.residuals(self.predictions)
        return np.column_stack([slopes[:, None] * self.jacobian, residuals * self.informative])

    @cached_property
    def _sized(self) -> Array:
        """The measurements whose noise has a size to estimate."""
        problem = self.likelihood.problem
        return ~np.isin(problem.kinds, ["known", "poisson"])[problem.column] & self.informative & (problem.sides == 0)

    def _gaps(self, x: Array) -> Array:
        """Each experiment's z less the typical one, (..., E, varying)."""
        layout, z = self.likelihood.problem.layout, np.where(self._logged, np.log(np.abs(x) + 1e-300), x)
        return z[..., layout.own_index[:, : len(layout.typical_index)]] - z[..., None, layout.typical_index]

    @cached_property
    def _forms(self) -> Array:
        """(varying + 2, E, n + m + 1, n + m + 1): the parts to divide by each ω², by the noise's factor², and by 1."""
        problem, rows = self.likelihood.problem, self._rows
        own, typical = problem.layout.own_index, problem.layout.typical_index
        forms, gaps = np.zeros((len(typical) + 2, len(own), *[rows.shape[1]] * 2)), self._gaps(self.x)
        for k, place in enumerate(typical):
            link = np.zeros((len(own), rows.shape[1]))
            link[:, k], link[:, own.shape[1] + self.shared.searchsorted(place)], link[:, -1] = 1, -1, gaps[:, k]
            forms[k] = link[:, :, None] * link[:, None]
        np.add.at(forms, (np.where(self._sized, -2, -1), problem.experiment), rows[:, :, None] * rows[:, None])

        precision = np.where(self._logged, _WEAK[0], _WEAK[1] * np.maximum(np.abs(self.x), problem.scale)) ** -2.0
        precision[own[:, : len(typical)]] = 0
        slope, residual, priors = np.zeros(len(self.x)), np.zeros(len(self.x)), problem.priors
        slope[priors.places] = priors.jacobian(self.x).sum(axis=1) * np.where(self._logged, self.x, 1)[priors.places]
        residual[priors.places] = priors.at(self.x)
        places = np.hstack([own, np.tile(self.shared, (len(own), 1))])
        shares, diagonal = (
            np.where(np.isin(places, self.shared), 1 / len(own), 1.0) * (places >= 0),
            np.arange(places.shape[1]),
        )
        forms[-1][:, diagonal, diagonal] += shares * (precision + slope**2)[places] + (places < 0)
        forms[-1, :, :-1, -1] += shares * (slope * residual)[places]
        forms[-1, :, -1, :-1] += shares * (slope * residual)[places]
        return forms

    def _reduced(self, sizes: Array) -> _Reduced:
        sizes = np.clip(sizes, self._limits[0], self._limits[1])
        count, n = self.likelihood.problem.layout.own_index.shape
        form = np.tensordot(np.column_stack([np.exp(-2 * sizes), np.ones(len(sizes))]), self._forms, 1)
        own, cross = form[..., :n, :n], form[..., :n, n:]
        pulls = np.linalg.solve(own, cross)
        rest = np.sum(form[..., n:, n:] - np.swapaxes(cross, -1, -2) @ pulls, axis=1)
        mean = -np.linalg.solve(rest[:, :-1, :-1], rest[:, :-1, -1:])[..., 0]
        cost = rest[:, -1, -1] + np.sum(rest[:, -1, :-1] * mean, axis=1)
        cost += 2 * count * sizes[:, :-1].sum(axis=1) + 2 * self._sized.sum() * sizes[:, -1]
        return _Reduced(own, pulls, rest[:, :-1, :-1], mean, cost)

    @cached_property
    def _resolution(self) -> Array:
        """The sd with which a middling experiment would show its own value, if the others were known: (varying,)."""
        information = self._forms[-2:].sum(axis=0).diagonal(axis1=1, axis2=2)[:, : len(self.typical_size)]
        return np.minimum(np.maximum(np.median(information, axis=0), 1e-300) ** -0.5, self.typical_size)

    @cached_property
    def _limits(self) -> Array:
        """Of `sizes`, (2, varying + 1), beyond which rounding would spoil the forms."""
        return np.log([[*(1e-4 * self._resolution), 1e-2], [*(1e2 * self.typical_size), 1e2]])

    def _batches(self, sizes: Array) -> list[Array]:
        return np.array_split(sizes, min(len(sizes), 1 + len(sizes) * self._forms[0].size // _VALUES_AT_ONCE))

    def log_likelihood(self, sizes: Array) -> Array:
        """Laplace's, with the values that vary integrated out and the other unknowns at their best: (points,)."""
        reduced, count = self._reduced(sizes), sizes.shape[1] - 1
        return np.asarray(-0.5 * (reduced.cost + np.linalg.slogdet(reduced.own[..., :count, :count])[1].sum(axis=1)))

    def log_posterior(self, sizes: Array) -> Array:
        """The restricted likelihood, times a prior that is flat in ω up to the resolution and in log ω above it."""
        costs = [
            each.cost + np.linalg.slogdet(each.own)[1].sum(axis=1) + np.linalg.slogdet(each.shared)[1]
            for each in map(self._reduced, self._batches(sizes))
        ]
        prior = np.logaddexp(0, 2 * (np.log(self._resolution) - sizes[:, :-1])).sum(axis=1)
        prior += np.logaddexp(0, 4 * (sizes[:, :-1] - np.log(_WIDEST_SPREAD * self.typical_size))).sum(axis=1)
        return np.asarray(-0.5 * (np.concatenate(costs) + prior + (sizes[:, -1] / 2) ** 2))

    def _assembled(self, reduced: _Reduced, shared: Array, scatter: Array | float = 0.0) -> Array:
        """Steps in all of z, (points, unknowns), from the `shared` ones."""
        own, steps = self.likelihood.problem.layout.own_index, np.zeros((len(shared), len(self.x)))
        local = scatter - np.einsum("penm,pm->pen", reduced.pulls, np.column_stack([shared, np.ones(len(shared))]))
        steps[:, self.shared], steps[:, own[own >= 0]] = shared, local[:, own >= 0]
        return steps

    def step(self, sizes: Array) -> Array:
        """Gauss and Newton's, in z, shortened to where the linear model may hold."""
        reduced = self._reduced(sizes[None])
        longest = np.abs(reduced.mean[0] * self._logged[self.shared]).max()
        step = self._assembled(reduced, reduced.mean / max(longest / _LONGEST_STEP, 1))[0]
        return np.where(self._logged, step.clip(-2 * _LONGEST_STEP, 2 * _LONGEST_STEP), step)

    def moved(self, steps: Array) -> Array:
        """x after these steps in z, within its bounds."""
        problem = self.likelihood.problem
        return np.where(self._logged, self.x * np.exp(steps.clip(-20, 20)), self.x + steps).clip(
            problem.lower, problem.upper
        )

    def costs(self, x: Array, sizes: Array) -> Array:
        """Each experiment's χ² in the model itself, (points, E), with its share of the priors'."""
        problem, squares = self.likelihood.problem, self.likelihood.at(x) ** 2
        own, count = problem.layout.own_index, len(self.predictions)
        costs = np.array(
            [
                np.bincount(problem.experiment, row[:count] * self.informative, len(own))
                for row in np.minimum(squares, 1e200)
            ]
        )
        priors = np.zeros(x.shape)
        priors[:, problem.priors.places] = squares[:, count:]
        costs += (priors[:, own] * (own >= 0)).sum(axis=2) + priors[:, self.shared].sum(axis=1, keepdims=True) / len(
            own
        )
        return np.asarray(costs + np.sum((self._gaps(x) / np.exp(sizes[:-1])) ** 2, axis=-1))

    def leverage(self, sizes: Array) -> Array:
        """Each measurement's pull on its own prediction, (measurements,)."""
        reduced, experiment = self._reduced(sizes[None]), self.likelihood.problem.experiment
        own, shared = np.split(self._rows[:, :-1], [reduced.own.shape[-1]], axis=1)
        shared = shared - np.einsum("in,inm->im", own, reduced.pulls[0, experiment, :, :-1])
        within = np.einsum("in,ink,ik->i", own, np.linalg.inv(reduced.own[0])[experiment], own)
        return np.clip(within + np.sum(shared @ np.linalg.inv(reduced.shared[0]) * shared, axis=1), 0, 1)

    def draws(self, sizes: Array, generator: np.random.Generator) -> Array:
        """One x for each row of `sizes`."""

        def scatter(precision: Array) -> Array:
            upper = np.swapaxes(np.linalg.cholesky(precision), -1, -2)
            return np.asarray(np.linalg.solve(upper, generator.standard_normal((*precision.shape[:-1], 1)))[..., 0])

        steps = [
            self._assembled(each, each.mean + scatter(each.shared), scatter(each.own))
            for each in map(self._reduced, self._batches(sizes))
        ]
        return self.moved(np.vstack(steps))

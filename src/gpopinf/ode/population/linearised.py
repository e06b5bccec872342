"""A population's model, linearised about one x. `ode.population.mixed_effects` has the notation.

Each of the E experiments has n local unknowns, of which the first vary by a normal law, and all share m others. An
experiment's χ² is a quadratic form in (its local steps, the shared steps, 1), where the steps are in z. Throughout,
`log_sds`, (..., varying + 1), holds log ω and then the logarithm of a factor on the noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

# The standard deviations of priors that only keep a step finite.
_WEAK_LOG_SD = 3.0  # of a logarithm
_WEAK_RELATIVE_SD = 100.0  # of any other unknown, relative to its size

_LONGEST_STEP = 1.0  # in a logarithm
_WIDEST_SPREAD = 3.0  # of a logarithm; the prior fades beyond it
_VALUES_PER_BATCH = 1_000_000


def logarithmic(problem: OdeProblem) -> Array:
    """Whether z is log x for each unknown, as it is for a parameter that cannot be negative."""
    return np.asarray((problem.lower >= 0) & np.isin(problem.layout.sources, problem.ode.parsed.parameters))


def _shared_places(problem: OdeProblem) -> Array:
    return np.setdiff1d(np.arange(len(problem.names)), problem.layout.individual_index)


def _experiment_places(problem: OdeProblem) -> Array:
    """The places in x of each experiment's local and then shared unknowns, (E, n + m); −1 for one that it lacks."""
    local_places = problem.layout.individual_index
    return np.hstack([local_places, np.tile(_shared_places(problem), (len(local_places), 1))])


class _Elimination(NamedTuple):
    """The Gaussian of the steps at each of several `log_sds`, with the local steps eliminated by Schur complements."""

    local_precision: Array  # (points, E, n, n): of each experiment's local steps, given the shared ones
    coupling: Array  # (points, E, n, m + 1): their mean is −coupling @ (shared steps, 1)
    shared_precision: Array  # (points, m, m)
    shared_mean: Array  # (points, m)
    cost: Array  # (points,): the least χ², plus the logarithms of all the variances


@dataclass(frozen=True)
class LinearMixed:
    """The linear mixed model about x. `jacobian`, (measurements, n + m), is that of the `predictions` by z."""

    likelihood: Likelihood
    x: Array
    predictions: Array
    jacobian: Array

    @classmethod
    def about(cls, likelihood: Likelihood, x: Array) -> "LinearMixed | None":
        """Linearise the model about x. Returns None if some experiment cannot be integrated."""
        problem = likelihood.problem
        places = _experiment_places(problem)
        predictions, jacobian = problem.linearise(x, fine=True, columns=places)
        x_by_z = np.where(logarithmic(problem), x, 1)[places] * (places >= 0)
        jacobian *= x_by_z[problem.experiment]
        if not np.isfinite([predictions.sum(), jacobian.sum()]).all():
            return None
        return cls(likelihood, x, predictions, jacobian)

    @property
    def problem(self) -> OdeProblem:
        """The problem that was linearised."""
        return self.likelihood.problem

    @cached_property
    def shared(self) -> Array:
        """The places in x of the unknowns that all the experiments share, (m,)."""
        return _shared_places(self.problem)

    @cached_property
    def _is_logarithmic(self) -> Array:
        return logarithmic(self.problem)

    @property
    def informative(self) -> Array:
        """Whether any unknown affects each measurement."""
        return np.asarray(self.jacobian.any(axis=1))

    @property
    def residuals(self) -> Array:
        """The residuals, (measurements,), which are zero where the measurement is not informative."""
        return self._rows[:, -1]

    @cached_property
    def typical_size(self) -> Array:
        """The unit in which each spread ω is of order one, (varying,)."""
        sizes = np.where(self._is_logarithmic, 1, np.maximum(np.abs(self.x), self.problem.scale))
        return sizes[self.problem.layout.typical_index]

    @cached_property
    def _rows(self) -> Array:
        """[∂r/∂z | r], (measurements, n + m + 1)."""
        residuals, derivatives = self.likelihood.residuals(self.predictions)
        return np.column_stack([derivatives[:, None] * self.jacobian, residuals * self.informative])

    @cached_property
    def _has_estimated_noise(self) -> Array:
        """Whether the factor on the noise applies to each measurement."""
        problem = self.problem
        has_stated_noise = np.isin(problem.kinds, ["known", "poisson"])[problem.column]
        return ~has_stated_noise & self.informative & (problem.sides == 0)

    def _random_effects(self, x: Array) -> Array:
        """Each experiment's z minus the typical z, (..., E, varying), for x, (..., unknowns)."""
        layout = self.problem.layout
        z = np.where(self._is_logarithmic, np.log(np.abs(x) + 1e-300), x)
        varying_places = layout.individual_index[:, : len(layout.typical_index)]
        return z[..., varying_places] - z[..., None, layout.typical_index]

    @cached_property
    def _forms(self) -> Array:
        """The parts of each experiment's quadratic form, (varying + 2, E, n + m + 1, n + m + 1).

        They are to be divided by each ω², by the square of the factor on the noise, and by 1.
        """
        layout = self.problem.layout
        experiment_count, local_count = layout.individual_index.shape
        rows = self._rows
        width = rows.shape[1]
        forms = np.zeros((len(layout.typical_index) + 2, experiment_count, width, width))

        # After a step, a random effect is its local step − the typical value's step + its present value.
        random_effects = self._random_effects(self.x)
        for k, typical_place in enumerate(layout.typical_index):
            coefficients = np.zeros((experiment_count, width))
            coefficients[:, k] = 1
            coefficients[:, local_count + self.shared.searchsorted(typical_place)] = -1
            coefficients[:, -1] = random_effects[:, k]
            forms[k] = coefficients[:, :, None] * coefficients[:, None]

        part_of_measurement = np.where(self._has_estimated_noise, -2, -1)
        np.add.at(forms, (part_of_measurement, self.problem.experiment), rows[:, :, None] * rows[:, None])
        self._add_priors(forms[-1])
        return forms

    def _add_priors(self, forms: Array) -> None:
        """Add the user's priors and the weak ones to each experiment's form, (E, n + m + 1, n + m + 1), in place."""
        problem = self.problem
        local_places = problem.layout.individual_index
        size = np.maximum(np.abs(self.x), problem.scale)
        weak_precision = np.where(self._is_logarithmic, _WEAK_LOG_SD, _WEAK_RELATIVE_SD * size) ** -2.0
        weak_precision[local_places[:, : len(problem.layout.typical_index)]] = 0

        # The residual of each unknown's prior, and its derivative by z.
        priors = problem.priors
        residual = np.zeros(len(self.x))
        residual[priors.positions] = priors.residuals(self.x)
        derivative = np.zeros(len(self.x))
        x_by_z = np.where(self._is_logarithmic, self.x, 1)
        derivative[priors.positions] = priors.jacobian(self.x).sum(axis=1) * x_by_z[priors.positions]

        # A shared unknown's prior is divided among the experiments. One that an experiment lacks gets a unit precision.
        places = _experiment_places(problem)
        shares = np.where(np.isin(places, self.shared), 1 / len(local_places), 1.0) * (places >= 0)
        diagonal = np.arange(places.shape[1])
        forms[:, diagonal, diagonal] += shares * (weak_precision + derivative**2)[places] + (places < 0)
        linear_terms = shares * (derivative * residual)[places]
        forms[:, :-1, -1] += linear_terms
        forms[:, -1, :-1] += linear_terms

    def _eliminate(self, log_sds: Array) -> _Elimination:
        """Minimise χ² over the steps for each row of `log_sds`: first the local ones, and then the shared ones."""
        log_sds = np.clip(log_sds, self._log_sd_limits[0], self._log_sd_limits[1])
        experiment_count, n = self.problem.layout.individual_index.shape
        precisions = np.column_stack([np.exp(-2 * log_sds), np.ones(len(log_sds))])
        forms = np.tensordot(precisions, self._forms, 1)

        local_precision = forms[..., :n, :n]
        cross_terms = forms[..., :n, n:]
        coupling = np.linalg.solve(local_precision, cross_terms)
        shared_form = np.sum(forms[..., n:, n:] - np.swapaxes(cross_terms, -1, -2) @ coupling, axis=1)

        shared_precision = shared_form[:, :-1, :-1]
        shared_mean = -np.linalg.solve(shared_precision, shared_form[:, :-1, -1:])[..., 0]
        cost = shared_form[:, -1, -1] + np.sum(shared_form[:, -1, :-1] * shared_mean, axis=1)

        log_spread_variances = 2 * experiment_count * log_sds[:, :-1].sum(axis=1)
        log_noise_variances = 2 * self._has_estimated_noise.sum() * log_sds[:, -1]
        cost += log_spread_variances + log_noise_variances
        return _Elimination(local_precision, coupling, shared_precision, shared_mean, cost)

    @cached_property
    def _resolution(self) -> Array:
        """The standard error of each varying value in a median experiment, if all else were known: (varying,)."""
        information = self._forms[-2:].sum(axis=0).diagonal(axis1=1, axis2=2)[:, : len(self.typical_size)]
        standard_errors = np.maximum(np.median(information, axis=0), 1e-300) ** -0.5
        return np.minimum(standard_errors, self.typical_size)

    @cached_property
    def _log_sd_limits(self) -> Array:
        """The limits of `log_sds`, (2, varying + 1), beyond which rounding would spoil the forms."""
        lowest = [*(1e-4 * self._resolution), 1e-2]
        highest = [*(1e2 * self.typical_size), 1e2]
        return np.log([lowest, highest])

    def _batches(self, log_sds: Array) -> list[Array]:
        """The rows of `log_sds`, in batches whose forms fit in memory."""
        batch_count = 1 + len(log_sds) * self._forms[0].size // _VALUES_PER_BATCH
        return np.array_split(log_sds, min(len(log_sds), batch_count))

    def log_likelihood(self, log_sds: Array) -> Array:
        """Laplace's log likelihood, (points,): the varying values are integrated out, and the rest at their best."""
        elimination = self._eliminate(log_sds)
        varying_count = log_sds.shape[1] - 1
        _, log_determinants = np.linalg.slogdet(elimination.local_precision[..., :varying_count, :varying_count])
        return np.asarray(-0.5 * (elimination.cost + log_determinants.sum(axis=1)))

    def log_posterior(self, log_sds: Array) -> Array:
        """The logarithm of the restricted (REML) likelihood times the prior, (points,).

        The prior is flat in ω up to the resolution, and flat in log ω above it. The factor on the noise is log-normal.
        """
        costs = []
        for batch in self._batches(log_sds):
            elimination = self._eliminate(batch)
            _, local_log_determinants = np.linalg.slogdet(elimination.local_precision)
            _, shared_log_determinant = np.linalg.slogdet(elimination.shared_precision)
            costs.append(elimination.cost + local_log_determinants.sum(axis=1) + shared_log_determinant)

        log_spreads = log_sds[:, :-1]
        spread_penalty = np.logaddexp(0, 2 * (np.log(self._resolution) - log_spreads)).sum(axis=1)
        spread_penalty += np.logaddexp(0, 4 * (log_spreads - np.log(_WIDEST_SPREAD * self.typical_size))).sum(axis=1)
        noise_penalty = (log_sds[:, -1] / 2) ** 2
        return np.asarray(-0.5 * (np.concatenate(costs) + spread_penalty + noise_penalty))

    def _all_steps(self, elimination: _Elimination, shared_steps: Array, deviations: Array | float = 0.0) -> Array:
        """The steps in all of z, (points, unknowns). The local ones are their conditional mean plus `deviations`."""
        augmented = np.column_stack([shared_steps, np.ones(len(shared_steps))])
        local_steps = deviations - np.einsum("penm,pm->pen", elimination.coupling, augmented)

        local_places = self.problem.layout.individual_index
        exists = local_places >= 0
        steps = np.zeros((len(shared_steps), len(self.x)))
        steps[:, self.shared] = shared_steps
        steps[:, local_places[exists]] = local_steps[:, exists]
        return steps

    def step(self, log_sds: Array) -> Array:
        """The Gauss–Newton step in z, (unknowns,), shortened to where the linear model may be valid."""
        elimination = self._eliminate(log_sds[None])
        longest = np.abs(elimination.shared_mean[0] * self._is_logarithmic[self.shared]).max()
        shared_steps = elimination.shared_mean / max(longest / _LONGEST_STEP, 1)
        step = self._all_steps(elimination, shared_steps)[0]
        return np.where(self._is_logarithmic, step.clip(-2 * _LONGEST_STEP, 2 * _LONGEST_STEP), step)

    def moved(self, steps: Array) -> Array:
        """x after these steps in z, (..., unknowns), within its bounds."""
        x = np.where(self._is_logarithmic, self.x * np.exp(steps.clip(-20, 20)), self.x + steps)
        return x.clip(self.problem.lower, self.problem.upper)

    def costs(self, x: Array, log_sds: Array) -> Array:
        """Each experiment's χ² in the nonlinear model, (points, E), for x, (points, unknowns).

        It includes the experiment's random effects, and its share of the priors.
        """
        problem = self.problem
        local_places = problem.layout.individual_index
        experiment_count = len(local_places)
        measurement_count = len(self.predictions)
        squares = self.likelihood.at(x) ** 2

        data_squares = np.minimum(squares[:, :measurement_count], 1e200) * self.informative
        costs = np.array([np.bincount(problem.experiment, row, experiment_count) for row in data_squares])

        prior_squares = np.zeros(x.shape)
        prior_squares[:, problem.priors.positions] = squares[:, measurement_count:]
        local_prior_costs = (prior_squares[:, local_places] * (local_places >= 0)).sum(axis=2)
        shared_prior_costs = prior_squares[:, self.shared].sum(axis=1, keepdims=True) / experiment_count
        costs += local_prior_costs + shared_prior_costs

        standardised_effects = self._random_effects(x) / np.exp(log_sds[:-1])
        return np.asarray(costs + np.sum(standardised_effects**2, axis=-1))

    def leverage(self, log_sds: Array) -> Array:
        """The diagonal of the hat matrix, (measurements,): the weight of each measurement in its own prediction."""
        elimination = self._eliminate(log_sds[None])
        experiment = self.problem.experiment
        local_count = elimination.local_precision.shape[-1]
        by_local, by_shared = np.split(self._rows[:, :-1], [local_count], axis=1)

        # A shared step also acts through the local steps that follow it.
        by_shared = by_shared - np.einsum("in,inm->im", by_local, elimination.coupling[0, experiment, :, :-1])
        local_covariances = np.linalg.inv(elimination.local_precision[0])[experiment]
        local_part = np.einsum("in,ink,ik->i", by_local, local_covariances, by_local)
        shared_part = np.sum(by_shared @ np.linalg.inv(elimination.shared_precision[0]) * by_shared, axis=1)
        return np.clip(local_part + shared_part, 0, 1)

    def draws(self, log_sds: Array, generator: np.random.Generator) -> Array:
        """One draw of x for each row of `log_sds`, (points, unknowns)."""
        steps = []
        for batch in self._batches(log_sds):
            elimination = self._eliminate(batch)
            shared_steps = elimination.shared_mean + _gaussian_deviations(elimination.shared_precision, generator)
            local_deviations = _gaussian_deviations(elimination.local_precision, generator)
            steps.append(self._all_steps(elimination, shared_steps, local_deviations))
        return self.moved(np.vstack(steps))


def _gaussian_deviations(precision: Array, generator: np.random.Generator) -> Array:
    """One draw from N(0, P⁻¹), (..., k), for each precision matrix P, (..., k, k)."""
    upper_factor = np.swapaxes(np.linalg.cholesky(precision), -1, -2)
    normals = generator.standard_normal((*precision.shape[:-1], 1))
    return np.asarray(np.linalg.solve(upper_factor, normals)[..., 0])

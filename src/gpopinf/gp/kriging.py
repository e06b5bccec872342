"""Kriging: Gaussian processes over the parameters μ of a study, with a kernel learned for each group of columns.

    y_c(μ) ~ GP(ȳ_c, σ_c² k),    k(μ, μ') = s(z) s(z') (1 + m(r)) + η [the same run]

z is a Box–Cox transform of μ, which runs from −1/2 to 1/2 over its range; r² = Σ wᵢ (zᵢ − zᵢ')²; m is the Matérn
correlation for ν = 5/2; and η is the nugget. The amplitude s = exp(b·z) lets a response, and so its error, grow towards
one side of the ranges. The hyperparameters θ = (log w, the Box–Cox powers, b, log η) maximise their posterior. With few
runs they overfit, so the variance here is too small until it has been calibrated on runs that were left out.

In the shapes, there are N runs, p parameters, C columns and G groups of columns.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array

_LEAST_RANGE_RATIO = 3.0  # the powers act as if each parameter's largest value were at least this many times its least
_JITTER = 1e-10
_FOURIER_FREQUENCIES = 128  # of which a smooth draw is made
_MOST_RUNS = 100  # to which the hyperparameters are fitted
_GAIN_TOLERANCE = 0.02  # in log posterior
_COLD_START_STEPS = 30  # from the prior
_WARM_START_STEPS = 8  # from the hyperparameters of similar data
_POWER_INCREMENT = 1e-5  # for the finite difference ∂z/∂power


class _Solved(NamedTuple):
    """The parts of a prediction that depend only on the runs. K = L Lᵀ is their Gram matrix."""

    runs: Array  # z at the runs, (G, N, p)
    whitener: Array  # L⁻¹, (G, N, N)
    weights: Array  # K⁻¹ (y − ȳ), (G, N, C), and zero for a column of another group
    variance: Array  # σ², (C,)


@dataclass(frozen=True)
class Kriging:
    """C functions, observed at `points`, (N, p), as `values`, (N, C). Column c has the kernel theta[group[c]]."""

    ranges: Array  # (2, p)
    points: Array
    values: Array
    group: Array  # (C,)
    theta: Array  # (G, 3p + 1)

    @cached_property
    def _solved(self) -> _Solved:
        runs = _scaled(self.points, self.ranges, self.theta)
        centred = self.values - self.values.mean(axis=0)
        gram, _ = _gram(self.theta, runs)
        whitener = np.linalg.inv(np.linalg.cholesky(gram))

        in_group = self.group == np.arange(len(runs))[:, None, None]
        whitened = (whitener @ centred) * in_group
        variance = np.sum(whitened**2, axis=(0, 1)) / max(len(centred) - 1, 1)
        weights = whitener.transpose(0, 2, 1) @ whitened
        return _Solved(runs, whitener, weights, variance)

    def _kernel(self, z: Array, other_z: Array) -> Array:
        """k without the nugget, (G, n, n'), between z, (G, n, p), and z', (G, n', p)."""
        root_w = np.exp(self.theta[:, None, : z.shape[2]] / 2)
        left = z * root_w
        right = (other_z * root_w).transpose(0, 2, 1)
        left_norms = np.sum(left**2, axis=2, keepdims=True)
        right_norms = np.sum(right**2, axis=1, keepdims=True)
        squared_distances = left_norms + right_norms - (2 * left) @ right

        amplitudes = _amplitude(self.theta, z)[:, :, None] * _amplitude(self.theta, other_z)[:, None]
        correlation = _matern(np.maximum(squared_distances, 0))[0]
        return np.asarray(amplitudes * (1 + correlation))

    def mean(self, points: Array) -> Array:
        """The posterior mean ȳ + k(points, runs) K⁻¹ (y − ȳ), (n, C), at `points`, (n, p)."""
        z = _scaled(points, self.ranges, self.theta)
        cross_covariance = self._kernel(z, self._solved.runs)
        return np.asarray(self.values.mean(axis=0) + np.sum(cross_covariance @ self._solved.weights, axis=0))

    def _whitened(self, points: Array) -> tuple[Array, Array]:
        """z, (G, n, p), and the whitened cross-covariance k(points, runs) L⁻ᵀ, (G, n, N)."""
        z = _scaled(points, self.ranges, self.theta)
        return z, self._kernel(z, self._solved.runs) @ self._solved.whitener.transpose(0, 2, 1)

    def variance(self, points: Array) -> Array:
        """The predictive variance of a new run at each of `points`, (n, C). It includes the nugget."""
        z, whitened = self._whitened(points)
        prior_variance = 2 * _amplitude(self.theta, z) ** 2
        posterior_variance = np.maximum(prior_variance - np.sum(whitened**2, axis=2), 0)
        nugget = np.exp(self.theta[:, -1:])
        return np.asarray((posterior_variance + nugget)[self.group].T * self._solved.variance)

    def covariance(self, one: Array, other: Array) -> Array:
        """The posterior covariance between two sets of points, (G, n, n'), without the nugget and for σ = 1."""
        z, whitened = self._whitened(one)
        other_z, other_whitened = self._whitened(other)
        return np.asarray(self._kernel(z, other_z) - whitened @ other_whitened.transpose(0, 2, 1))

    def with_constant_amplitude(self) -> "Kriging":
        """A copy whose amplitude is constant: b = 0."""
        p = self.points.shape[1]
        theta = self.theta.copy()
        theta[:, 2 * p : 3 * p] = 0
        return replace(self, theta=theta)

    def errors(self, points: Array, generator: np.random.Generator, draws: int) -> Array:
        """Standard normal numbers, (draws, n, C), that vary smoothly with the points, as the functions' errors do.

        A prior draw is φ(μ) @ ε, with random Fourier features φ. Its error after interpolation is ψ @ ε, where
        ψ = φ − k K⁻¹ φ(runs) (Wilson and others, 2020). The random numbers do not depend on `points`.
        """
        p = points.shape[1]

        # The Matérn spectrum has a long tail, in which all of an interpolant's error lies. So the frequencies are
        # spread evenly on a logarithmic scale, and weighted by the spectral density.
        directions = generator.standard_normal((p, _FOURIER_FREQUENCIES))
        frequencies = directions * np.geomspace(0.5, 12, _FOURIER_FREQUENCIES)
        magnitudes = np.linalg.norm(frequencies, axis=0)
        weights = np.sqrt(magnitudes**p * (5 + magnitudes**2) ** (-(5 + p) / 2))

        def features(z: Array) -> Array:
            root_w = np.exp(self.theta[:, None, :p] / 2)
            phase = (z * root_w) @ frequencies
            waves = np.concatenate([np.cos(phase) * weights, np.sin(phase) * weights], axis=2)
            return np.asarray(waves * _amplitude(self.theta, z)[:, :, None] / np.linalg.norm(weights))

        # ψ, with one more feature for the nugget, scaled to unit variance.
        z, whitened = self._whitened(points)
        residual = features(z) - whitened @ (self._solved.whitener @ features(self._solved.runs))
        nugget_sd = np.broadcast_to(np.exp(self.theta[:, -1, None, None] / 2), (*residual.shape[:2], 1))
        residual = np.concatenate([residual, nugget_sd], axis=2)
        residual /= np.linalg.norm(residual, axis=2, keepdims=True)

        normal = generator.standard_normal((draws, len(self.group), residual.shape[2]))
        columns = [normal[:, column] @ residual[group].T for column, group in enumerate(self.group.tolist())]
        return np.stack(columns, axis=2)


def _matern(squared_distances: Array) -> tuple[Array, Array]:
    """The Matérn correlation m = (1 + a + a²/3) exp(−a), where a = √5 r, and ∂m/∂r²."""
    a = np.sqrt(5 * squared_distances)
    decay = np.exp(-a)
    correlation = (1 + a + a**2 / 3) * decay
    derivative = -5 / 6 * (1 + a) * decay
    return correlation, derivative


def _range_ratios(ranges: Array) -> Array:
    """Each parameter's upper limit over its lower, (p,). It is the least ratio allowed if the lower is not positive."""
    low, high = ranges
    is_positive = low > 0
    ratios = np.where(is_positive, high / np.where(is_positive, low, 1), 0)
    return np.maximum(ratios, _LEAST_RANGE_RATIO)


def _scaled(points: Array, ranges: Array, theta: Array, nudge: float = 0.0) -> Array:
    """The Box–Cox transform z = (x^λ − 1) / (R^λ − 1) − 1/2, (G, n, p), of `points`, (n, p).

    x is the parameter, mapped linearly so that its range runs from 1 to its ratio R. The powers λ are those in
    `theta`, plus `nudge`. Below x = 0.3 the transform follows its tangent, so that it is defined everywhere.
    """
    p = points.shape[1]
    ratio = _range_ratios(ranges)
    x = 1 + (ratio - 1) * (points - ranges[0]) / (ranges[1] - ranges[0])
    clipped_x = np.maximum(x, 0.3)

    powers = theta[:, None, p : 2 * p] + nudge
    powers = np.where(np.abs(powers) < 1e-9, 1e-9, powers)
    transformed = np.expm1(powers * np.log(clipped_x))
    along_tangent = powers * (transformed + 1) * (x / clipped_x - 1)
    return np.asarray((transformed + along_tangent) / np.expm1(powers * np.log(ratio)) - 0.5)


def _amplitude(theta: Array, z: Array) -> Array:
    """s = exp(b·z), (G, n). It levels off about one range's width outside the ranges."""
    p = z.shape[2]
    b = theta[:, None, 2 * p : 3 * p]
    return np.asarray(np.exp(np.sum(b * np.clip(z, -1.5, 1.5), axis=2)))


def _gram(theta: Array, z: Array, by_power: Array | None = None) -> tuple[Array, Array]:
    """The Gram matrix K, (G, N, N), at z, (G, N, p), and its derivatives ∂K/∂θ, (G, 3p + 1, N, N).

    The derivatives need `by_power`, which is ∂z/∂power, (G, N, p). Without it they are an empty array.
    """
    _, count, p = z.shape
    identity = np.eye(count)
    w = np.exp(theta[:, :p, None, None])
    b = theta[:, 2 * p : 3 * p]
    nugget = np.exp(theta[:, -1, None, None])

    amplitude = _amplitude(theta, z)
    amplitudes = amplitude[:, :, None] * amplitude[:, None]
    coordinates = z.transpose(0, 2, 1)
    differences = coordinates[..., None] - coordinates[:, :, None]  # (G, p, N, N)
    distance_terms = w * differences**2
    correlation, correlation_derivative = _matern(distance_terms.sum(axis=1))
    signal = amplitudes * (1 + correlation)
    gram = signal + (nugget + _JITTER * amplitudes) * identity
    if by_power is None:
        return gram, np.zeros(0)

    d_squared_distance = (amplitudes * correlation_derivative)[:, None]
    d_log_w = d_squared_distance * distance_terms

    # A power moves z, which changes both the distance and the amplitude.
    shifts = by_power.transpose(0, 2, 1)
    d_powers = 2 * d_squared_distance * w * differences * (shifts[..., None] - shifts[:, :, None])
    d_powers += signal[:, None] * b[..., None, None] * (shifts[..., None] + shifts[:, :, None])

    d_b = signal[:, None] * (coordinates[..., None] + coordinates[:, :, None])
    d_log_nugget = (nugget * identity)[:, None]
    return gram, np.concatenate([d_log_w, d_powers, d_b, d_log_nugget], axis=1)


def _prior(ranges: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of the normal prior on θ, each (3p + 1,)."""
    p = ranges.shape[1]
    log_w = np.full(p, -0.25 - np.log(p))

    # A parameter with a wide range is likelier to act as its logarithm, which is the power zero.
    is_wide = _range_ratios(ranges) > _LEAST_RANGE_RATIO
    powers = np.where(is_wide, 0.4, 0.8)

    mean = np.concatenate([log_w, powers, np.zeros(p), [-12]])
    sd = np.append(np.repeat([1.75, 0.55, 0.5], p), 5)
    return mean, sd


class _FisherScoring:
    """Maximises the posterior of θ for every group at once, by damped Fisher scoring, with σ² profiled out.

    A group whose columns have the weights ω_c, with the sum Ω, has the log likelihood

        −(N − 1)/2 Σ_c ω_c log(y_cᵀ K⁻¹ y_c) − Ω/2 log |K|.

    With Aᵢ = K⁻¹ ∂K/∂θᵢ, its Fisher information is Ω/2 (tr AᵢAⱼ − tr Aᵢ tr Aⱼ / N).
    """

    def __init__(self, ranges: Array, points: Array, values: Array, group: Array) -> None:
        rows = np.random.default_rng(0).permutation(len(points))[:_MOST_RUNS]
        self.ranges = ranges
        self.points = points[rows]
        self.centred = values[rows] - values[rows].mean(axis=0)
        self.prior_mean, self.prior_sd = _prior(ranges)

        # ω, (G, C). The columns of a group are not independent, so k of them count as √k.
        in_group = group == np.arange(group.max() + 1)[:, None]
        self.column_weights = in_group / np.sqrt(in_group.sum(axis=1, keepdims=True))

    def log_posterior(self, theta: Array, column_weights: Array) -> Array:
        """Each group's log posterior, (G,), up to a constant."""
        gram, _ = _gram(theta, _scaled(self.points, self.ranges, theta))
        factor = np.linalg.cholesky(gram)
        quadratic_forms = np.sum(np.linalg.solve(factor, self.centred) ** 2, axis=1) + 1e-300

        data_term = (len(self.points) - 1) * np.sum(column_weights * np.log(quadratic_forms), axis=1)
        determinant_term = 2 * column_weights.sum(axis=1) * np.log(np.einsum("gnn->gn", factor)).sum(axis=1)
        prior_term = np.sum(((theta - self.prior_mean) / self.prior_sd) ** 2, axis=1)
        return np.asarray(-(data_term + determinant_term + prior_term) / 2)

    def next_theta(self, theta: Array, column_weights: Array, damping: Array) -> Array:
        """θ after one scoring step, which moves no entry by more than its prior standard deviation."""
        count = len(self.points)
        total_weight = column_weights.sum(axis=1)[:, None, None]
        z = _scaled(self.points, self.ranges, theta)
        nudged_z = _scaled(self.points, self.ranges, theta, _POWER_INCREMENT)
        gram, gram_derivatives = _gram(theta, z, (nudged_z - z) / _POWER_INCREMENT)

        # The gradient is ½ tr(M ∂K/∂θᵢ), where M = (N − 1) Σ_c ω_c α_c α_cᵀ / (y_cᵀα_c) − Ω K⁻¹ and α = K⁻¹y.
        inverse = np.linalg.inv(gram)
        alpha = inverse @ self.centred
        quadratic_forms = np.sum(alpha * self.centred, axis=1) + 1e-300
        precisions = (count - 1) * column_weights / quadratic_forms
        gram_gradient = (alpha * precisions[:, None]) @ alpha.transpose(0, 2, 1) - total_weight * inverse
        likelihood_gradient = np.einsum("gij,gkij->gk", gram_gradient, gram_derivatives) / 2
        gradient = likelihood_gradient - (theta - self.prior_mean) / self.prior_sd**2

        # The Fisher information, plus the prior's precision, which the damping increases.
        relative_derivatives = inverse[:, None] @ gram_derivatives  # Aᵢ
        traces = np.einsum("gkii->gk", relative_derivatives)
        flattened = relative_derivatives.reshape(*theta.shape, -1)
        flattened_transposes = relative_derivatives.transpose(0, 1, 3, 2).reshape(flattened.shape)
        product_traces = flattened @ flattened_transposes.transpose(0, 2, 1)
        information = total_weight / 2 * (product_traces - traces[:, :, None] * traces[:, None] / count)
        information += (1 + damping[:, None, None]) * np.diag(self.prior_sd**-2.0)

        step = np.linalg.solve(information, gradient[..., None])[..., 0]
        step /= np.maximum(np.abs(step / self.prior_sd).max(axis=1, keepdims=True), 1)
        lowest = self.prior_mean - 4 * self.prior_sd
        highest = self.prior_mean + 4 * self.prior_sd
        return np.asarray(np.clip(theta + step, lowest, highest))

    def maximise(self, start: Array, steps: int) -> tuple[Array, Array]:
        """θ, (G, 3p + 1), after at most `steps` steps from `start`, and each group's log posterior there."""
        theta = start.copy()
        active = np.arange(len(start))  # the groups that have not converged
        damping = np.ones(len(start))
        log_posterior = self.log_posterior(theta, self.column_weights)
        for _ in range(steps):
            trial = self.next_theta(theta[active], self.column_weights[active], damping[active])
            gain = self.log_posterior(trial, self.column_weights[active]) - log_posterior[active]

            improved = gain > 0
            theta[active[improved]] = trial[improved]
            log_posterior[active] = log_posterior[active] + np.maximum(gain, 0)
            damping[active] = np.where(improved, damping[active] / 3, 3 + 6 * damping[active])

            active = active[np.abs(gain) > _GAIN_TOLERANCE]
            if not len(active):
                break
        return theta, log_posterior


def fit_kriging(ranges: Array, points: Array, values: Array, group: Array, start: Array | None = None) -> Kriging:
    """Fit the hyperparameters of a `Kriging`, whose fields the other arguments are.

    The search begins at the hyperparameters `start`. Without them, each group takes the better of two searches, one
    from a smooth kernel and one from a rough kernel.
    """
    search = _FisherScoring(ranges, points, values, group)
    group_count = group.max() + 1
    if start is not None:
        rows = np.arange(group_count).clip(max=len(start) - 1)  # Further groups begin as the last one does.
        theta, _ = search.maximise(start[rows], _WARM_START_STEPS)
        return Kriging(ranges, points, values, group, theta)

    # The rough start has shorter length scales and a larger nugget.
    smooth_start = np.tile(search.prior_mean, (group_count, 1))
    rough_start = smooth_start + np.append(np.repeat([2, 0, 0], points.shape[1]), 8)
    smooth_theta, smooth_posterior = search.maximise(smooth_start, _COLD_START_STEPS)
    rough_theta, rough_posterior = search.maximise(rough_start, _COLD_START_STEPS)
    theta = np.where((smooth_posterior >= rough_posterior)[:, None], smooth_theta, rough_theta)
    return Kriging(ranges, points, values, group, theta)

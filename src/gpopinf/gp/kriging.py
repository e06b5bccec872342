"""Gaussian processes over the parameters of a study, with a kernel learned for each group of columns.

    y_c(μ) ~ GP(ȳ_c, σ_c² k),    k(μ, μ') = s(z) s(z') (1 + m(r)) + η [the same run]

z is μ on a power scale of its own, from −1/2 to 1/2; r² = Σ wᵢ (zᵢ − zᵢ')²; and m is Matérn's correlation for ν = 5/2.
The amplitude s = exp(b·z) lets a response, and so its error, grow towards one side of the ranges. The hyperparameters
θ = (log w, the powers, b, log η) maximise their posterior. Few runs let them overfit, so the variance here is too
small until runs that were left out have calibrated it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array

_LEAST_RATIO = 3.0  # the powers act as if each parameter's largest value were at least this many times its least
_JITTER = 1e-10
_FEATURES = 128  # frequencies, of which a smooth draw is made
_MOST_RUNS = 100  # to which the hyperparameters are fitted
_SETTLED = 0.02  # in log posterior
_STEPS, _FURTHER_STEPS = 30, 8  # from the prior, and from the hyperparameters of similar data


class _Solved(NamedTuple):
    runs: Array  # z at the runs, (G, N, p)
    whitener: Array  # K^(−1/2), (G, N, N)
    weights: Array  # K⁻¹ (y − ȳ), (G, N, C), and zero for a column of another group
    variance: Array  # σ², (C,)


@dataclass(frozen=True)
class Kriging:
    """C functions, seen at `points`, (N, p), as `values`, (N, C). Column c has the kernel theta[group[c]]."""

    ranges: Array  # (2, p)
    points: Array
    values: Array
    group: Array  # (C,)
    theta: Array  # (G, 3p + 1)

    @cached_property
    def _solved(self) -> _Solved:
        runs, centred = _scaled(self.points, self.ranges, self.theta), self.values - self.values.mean(axis=0)
        whitener = np.linalg.inv(np.linalg.cholesky(_gram(self.theta, runs)[0]))
        white = whitener @ centred * (self.group == np.arange(len(runs))[:, None, None])
        variance = np.sum(white**2, axis=(0, 1)) / max(len(centred) - 1, 1)
        return _Solved(runs, whitener, whitener.transpose(0, 2, 1) @ white, variance)

    def _between(self, one: Array, other: Array) -> Array:
        """k without η, (G, n, n'), for z, (G, n, p), and z', (G, n', p)."""
        root = np.exp(self.theta[:, None, : one.shape[2]] / 2)
        left, right = one * root, (other * root).transpose(0, 2, 1)
        squares = np.sum(left**2, axis=2, keepdims=True) + np.sum(right**2, axis=1, keepdims=True) - 2 * left @ right
        sizes = _amplitude(self.theta, one)[:, :, None] * _amplitude(self.theta, other)[:, None]
        return np.asarray(sizes * (1 + _matern(np.maximum(squares, 0))[0]))

    def mean(self, points: Array) -> Array:
        """At `points`, (n, p), as (n, C)."""
        cross = self._between(_scaled(points, self.ranges, self.theta), self._solved.runs)
        return np.asarray(self.values.mean(axis=0) + np.sum(cross @ self._solved.weights, axis=0))

    def _whitened(self, points: Array) -> tuple[Array, Array]:
        """z, (G, n, p), and k(points, runs) K^(−T/2), (G, n, N)."""
        z = _scaled(points, self.ranges, self.theta)
        return z, self._between(z, self._solved.runs) @ self._solved.whitener.transpose(0, 2, 1)

    def variance(self, points: Array) -> Array:
        """Of a new run, (n, C)."""
        z, white = self._whitened(points)
        left = 2 * _amplitude(self.theta, z) ** 2 - np.sum(white**2, axis=2)
        return np.asarray((np.maximum(left, 0) + np.exp(self.theta[:, -1:]))[self.group].T * self._solved.variance)

    def covariance(self, one: Array, other: Array) -> Array:
        """Between the functions at two sets of points, without η and for σ = 1: (G, n, n')."""
        (z, white), (other_z, other_white) = self._whitened(one), self._whitened(other)
        return np.asarray(self._between(z, other_z) - white @ other_white.transpose(0, 2, 1))

    def levelled(self) -> "Kriging":
        """With b = 0."""
        theta, p = self.theta.copy(), self.points.shape[1]
        theta[:, 2 * p : 3 * p] = 0
        return replace(self, theta=theta)

    def errors(self, points: Array, generator: np.random.Generator, draws: int) -> Array:
        """Standard normal numbers, (draws, n, C), that vary smoothly with the points, as the functions' errors do.

        A prior draw is φ(μ) @ ε, with random Fourier features φ. Its error after interpolation is ψ @ ε, where
        ψ = φ − k K⁻¹ φ(runs) (Wilson and others, 2020). The random numbers do not depend on `points`.
        """
        p, runs = points.shape[1], self._solved.runs
        frequencies = generator.standard_normal((p, _FEATURES)) * np.geomspace(0.5, 12, _FEATURES)
        # Matérn's spectrum has a long tail, in which all of an interpolant's error lies. So it is sampled evenly.
        length = np.linalg.norm(frequencies, axis=0)
        density = np.sqrt(length**p * (5 + length**2) ** (-(5 + p) / 2))

        def features(z: Array) -> Array:
            phase = z * np.exp(self.theta[:, None, :p] / 2) @ frequencies
            waves = np.concatenate([np.cos(phase) * density, np.sin(phase) * density], axis=2)
            return np.asarray(waves * _amplitude(self.theta, z)[:, :, None] / np.linalg.norm(density))

        z, white = self._whitened(points)
        residual = features(z) - white @ (self._solved.whitener @ features(runs))
        nugget = np.broadcast_to(np.exp(self.theta[:, -1, None, None] / 2), (*residual.shape[:2], 1))
        residual = np.concatenate([residual, nugget], axis=2)
        residual /= np.linalg.norm(residual, axis=2, keepdims=True)
        normal = generator.standard_normal((draws, len(self.group), residual.shape[2]))
        return np.stack([normal[:, c] @ residual[k].T for c, k in enumerate(self.group.tolist())], axis=2)


def _matern(squares: Array) -> tuple[Array, Array]:
    """m and ∂m/∂r², at r²."""
    a = np.sqrt(5 * squares)
    fade = np.exp(-a)
    return (1 + a + a**2 / 3) * fade, -5 / 6 * (1 + a) * fade


def _ratios(ranges: Array) -> Array:
    low, high = ranges
    return np.maximum(np.where(low > 0, high / np.where(low > 0, low, 1), 0), _LEAST_RATIO)


def _scaled(points: Array, ranges: Array, theta: Array, nudge: float = 0.0) -> Array:
    """z, (G, n, p): Box and Cox's transform of x, which runs from 1 to the range's ratio; near zero, its tangent."""
    ratio, p = _ratios(ranges), points.shape[1]
    x = 1 + (ratio - 1) * (points - ranges[0]) / (ranges[1] - ranges[0])
    safe, powers = np.maximum(x, 0.3), theta[:, None, p : 2 * p] + nudge
    powers = np.where(np.abs(powers) < 1e-9, 1e-9, powers)
    bent = np.expm1(powers * np.log(safe))
    return np.asarray((bent + powers * (bent + 1) * (x / safe - 1)) / np.expm1(powers * np.log(ratio)) - 0.5)


def _amplitude(theta: Array, z: Array) -> Array:
    """s, (G, n). It levels off a range or so outside the runs."""
    p = z.shape[2]
    return np.asarray(np.exp(np.sum(theta[:, None, 2 * p : 3 * p] * np.clip(z, -1.5, 1.5), axis=2)))


def _gram(theta: Array, z: Array, by_power: Array | None = None) -> tuple[Array, Array]:
    """K, (G, N, N); and, given ∂z/∂power, ∂K/∂θ, (G, 3p + 1, N, N)."""
    amplitude, z = _amplitude(theta, z), z.transpose(0, 2, 1)
    p, identity = z.shape[1], np.eye(z.shape[2])
    w, b, nugget = np.exp(theta[:, :p, None, None]), theta[:, 2 * p : 3 * p], np.exp(theta[:, -1, None, None])
    apart, sizes = z[..., None] - z[:, :, None], amplitude[:, :, None] * amplitude[:, None]
    squares = w * apart**2
    correlation, slope = _matern(squares.sum(axis=1))
    signal, slope = sizes * (1 + correlation), (sizes * slope)[:, None]
    gram = signal + (nugget + _JITTER * sizes) * identity
    if by_power is None:
        return gram, np.zeros(0)
    moved = by_power.transpose(0, 2, 1)
    by_powers = 2 * slope * w * apart * (moved[..., None] - moved[:, :, None])
    by_powers += signal[:, None] * b[..., None, None] * (moved[..., None] + moved[:, :, None])
    by_b = signal[:, None] * (z[..., None] + z[:, :, None])
    return gram, np.concatenate([slope * squares, by_powers, by_b, (nugget * identity)[:, None]], axis=1)


def _prior(ranges: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of θ. A parameter with a wide range is likelier to act as its logarithm."""
    p, wide = ranges.shape[1], _ratios(ranges) > _LEAST_RATIO
    mean = np.concatenate([np.full(p, -0.25 - np.log(p)), np.where(wide, 0.4, 0.8), np.zeros(p), [-12]])
    return mean, np.append(np.repeat([1.75, 0.55, 0.5], p), 5)


class _Search:
    """Fisher scoring of θ, with σ² profiled out.

    A group that counts as C columns has the log likelihood −(N − 1)/2 Σ log yᵀK⁻¹y − C/2 log |K|. With
    Aᵢ = K⁻¹ ∂K/∂θᵢ, its information is C/2 (tr AᵢAⱼ − tr Aᵢ tr Aⱼ / N).
    """

    def __init__(self, ranges: Array, points: Array, values: Array, group: Array) -> None:
        rows = np.random.default_rng(0).permutation(len(points))[:_MOST_RUNS]
        self.ranges, self.points, self.centred = ranges, points[rows], values[rows] - values[rows].mean(axis=0)
        self.mean, self.sd = _prior(ranges)
        member = group == np.arange(group.max() + 1)[:, None]
        self.say = member / np.sqrt(member.sum(axis=1, keepdims=True))  # columns of one group are not independent

    def posterior(self, theta: Array, say: Array) -> Array:
        """In logarithm, (G,)."""
        root = np.linalg.cholesky(_gram(theta, _scaled(self.points, self.ranges, theta))[0])
        squares = np.sum(np.linalg.solve(root, self.centred) ** 2, axis=1) + 1e-300
        misfit = (len(self.points) - 1) * np.sum(say * np.log(squares), axis=1)
        volume = 2 * say.sum(axis=1) * np.log(np.einsum("gnn->gn", root)).sum(axis=1)
        return np.asarray(-(misfit + volume + np.sum(((theta - self.mean) / self.sd) ** 2, axis=1)) / 2)

    def step(self, theta: Array, say: Array, damping: Array) -> Array:
        """The next θ, at most one prior standard deviation away."""
        count, size, z = len(self.points), say.sum(axis=1)[:, None, None], _scaled(self.points, self.ranges, theta)
        gram, slopes = _gram(theta, z, (_scaled(self.points, self.ranges, theta, 1e-5) - z) / 1e-5)
        inverse = np.linalg.inv(gram)
        weights = inverse @ self.centred
        share = (count - 1) * say / (np.sum(weights * self.centred, axis=1) + 1e-300)
        pull = (weights * share[:, None]) @ weights.transpose(0, 2, 1) - size * inverse
        gradient = np.einsum("gij,gkij->gk", pull, slopes) / 2 - (theta - self.mean) / self.sd**2

        turned = inverse[:, None] @ slopes
        traces, flat = np.einsum("gkii->gk", turned), turned.reshape(*theta.shape, -1)
        products = flat @ turned.transpose(0, 1, 3, 2).reshape(flat.shape).transpose(0, 2, 1)
        information = size / 2 * (products - traces[:, :, None] * traces[:, None] / count)
        information += (1 + damping[:, None, None]) * np.diag(self.sd**-2.0)
        step = np.linalg.solve(information, gradient[..., None])[..., 0]
        step /= np.maximum(np.abs(step / self.sd).max(axis=1, keepdims=True), 1)
        return np.asarray(np.clip(theta + step, self.mean - 4 * self.sd, self.mean + 4 * self.sd))

    def climb(self, start: Array, steps: int) -> tuple[Array, Array]:
        """θ, and each group's log posterior."""
        theta, active, damping = start.copy(), np.arange(len(start)), np.ones(len(start))
        best = self.posterior(theta, self.say)
        for _ in range(steps):
            trial = self.step(theta[active], self.say[active], damping[active])
            gain = self.posterior(trial, self.say[active]) - best[active]
            theta[active[gain > 0]], best[active] = trial[gain > 0], best[active] + np.maximum(gain, 0)
            damping[active] = np.where(gain > 0, damping[active] / 3, 3 + 6 * damping[active])
            if not len(active := active[np.abs(gain) > _SETTLED]):
                break
        return theta, best


def fit_kriging(ranges: Array, points: Array, values: Array, group: Array, start: Array | None = None) -> Kriging:
    """From the hyperparameters `start`; or else from the better of a smooth start and a rough one."""
    search, groups = _Search(ranges, points, values, group), group.max() + 1
    fitted = Kriging(ranges, points, values, group, np.tile(search.mean, (groups, 1)))
    if start is not None:
        return replace(fitted, theta=search.climb(start[np.arange(groups).clip(max=len(start) - 1)], _FURTHER_STEPS)[0])
    rough = fitted.theta + np.append(np.repeat([2, 0, 0], points.shape[1]), 8)
    (first, one), (second, other) = (search.climb(each, _STEPS) for each in (fitted.theta, rough))
    return replace(fitted, theta=np.where((one >= other)[:, None], first, second))

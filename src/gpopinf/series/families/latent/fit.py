"""A lag map fitted by the errors of its filter, from tight gains down to none, which is a free run.

Levenberg–Marquardt moves θ at fixed gains. A wrong model's errors hang together in time, so their likelihood is
divided by their correlation time τ before it meets the prior, whose precisions follow MacKay's updates:

    cost = ‖innovations‖² / τ + Σ α θ²
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import lapack

from gpopinf.runtime.arrays import Array
from gpopinf.runtime.threads import stop_if_abandoned
from gpopinf.series.families.latent.model import Filtered, GriddedRecord, LagModel, LagNoise

LEAST_VARIANCE = 1e-9  # of a prediction, beside the series' own
_SETTLED = 0.3  # a fall of the cost that changes nothing that matters
_SETTLED_SHARE = 2e-3  # the same, as a share of the cost
_PRECISIONS = (1e-2, 1e12)
_NOISE_STEPS = 800  # the latest, to which the noises are fitted


@dataclass(frozen=True)
class Prior:
    """Independent Gaussians about zero, on the P free entries of θ."""

    precision: Array
    group: Array  # entries of one group share a precision that is learned; that of group 0 is kept


@dataclass(frozen=True)
class LagFit:
    """The most probable map, and Laplace's approximation about it."""

    model: LagModel
    prior: Prior
    factor: Array  # (P, P): the covariance of θ's free entries is factor @ factor.T
    log_variance: float  # of a prediction, on average: −2 log likelihood / readings, less a constant
    correlation: float  # τ
    determined: float  # how many of the P entries the data determine
    occam: float  # −2 log of the evidence's Occam factor


def correlation_time(errors: Array) -> float:
    """1 + 2 Σ ρ(lag), up to where ρ first falls to chance, on average over the columns of `errors`, (m, r)."""
    count = len(errors)
    power = np.abs(np.fft.rfft(errors, 1 << (2 * count).bit_length(), axis=0)) ** 2
    covariance = np.fft.irfft(power.sum(axis=1))[: count // 8 + 2]
    rho = covariance[1:] / (covariance[0] + 1e-300)
    return float(1 + 2 * rho[: np.argmax(np.append(rho < 1 / np.sqrt(errors.size), True))].sum())


class Likelihood:
    """Of a map, along all the courses."""

    def __init__(self, courses: list[GriddedRecord]) -> None:
        self.courses = courses
        self.series = np.concatenate([np.abs(each.readings.rows).argmax(axis=1) for each in courses])
        self.counted = np.concatenate([each.readings.at > len(each.unknown) for each in courses])  # past the start
        self.counted |= self.counted.sum() < len(self.counted) / 2
        self.counts = np.maximum(np.bincount(self.series, self.counted, courses[0].readings.rows.shape[1]), 1)

    def passes(self, model: LagModel, derivatives: bool = False) -> list[Filtered]:
        """The filter along each course."""
        return [model.filter(each, derivatives=derivatives) for each in self.courses]

    def judged(self, passes: list[Filtered]) -> tuple[float, Array]:
        """`LagFit.log_variance`, if each series' noises are multiplied by the factor that is returned, (r,)."""
        errors = np.concatenate([each.innovations for each in passes])
        precision = np.concatenate([each.trace.precision for each in passes])
        with np.errstate(all="ignore"):
            factor = np.bincount(self.series, self.counted * errors**2, len(self.counts)) / self.counts
            usual = np.exp(-np.bincount(self.series, self.counted * np.log(precision), len(self.counts)) / self.counts)
            variance = factor * usual + LEAST_VARIANCE
            value = float(np.log(variance) @ self.counts / self.counts.sum())
        return (value, variance / usual) if np.isfinite(value) else (np.inf, np.ones(len(factor)))

    def correlation(self, errors: Array) -> float:
        """τ."""
        own = [errors[self.series == j] for j in range(len(self.counts))]
        shortest = min(map(len, own))
        return correlation_time(np.column_stack([each[:shortest] for each in own])) if shortest else 1.0

    def misfit(self, model: LagModel, passes: list[Filtered]) -> float:
        """The sum of another θ's squared innovations, at the gains of `passes`."""
        runs = [model.filter(each, gains=own.trace) for each, own in zip(self.courses, passes, strict=True)]
        with np.errstate(over="ignore", invalid="ignore"):
            return float(sum(each.innovations @ each.innovations for each in runs))


def _root(matrix: Array) -> Array:
    """The upper Cholesky factor, nudged if rounding spoils it."""
    for nudge in (1e-14, 1e-11, 1e-8, 1e-4, 1.0):
        root, failed = lapack.dpotrf(matrix + np.diag(nudge * matrix.diagonal()))
        if not failed:
            break
    return np.asarray(root)


def descend(likelihood: Likelihood, model: LagModel, prior: Prior, iterations: int, patience: int = 0) -> LagFit | None:
    """The best of the iterates from `model`, whose noises keep their proportions. None if it cannot be filtered."""
    best, damping, idle, learned = None, 1e-6, 0, prior.group > 0
    model = replace(model, noise=model.noise.times(likelihood.judged(likelihood.passes(model))[1]))
    for iteration in range(iterations + 1):
        stop_if_abandoned()
        passes = likelihood.passes(model, derivatives=True)
        log_variance, rescaling = likelihood.judged(passes)
        errors = np.concatenate([each.innovations for each in passes])
        jacobian = np.vstack([each.jacobian * np.sqrt(each.trace.precision)[:, None] for each in passes])
        if not np.isfinite(log_variance) or not np.abs(jacobian).max() < 1e100:
            break
        tau, values, alpha = likelihood.correlation(errors), model.theta[model.free], prior.precision
        weight = 1 / (tau * float(np.mean(rescaling)))
        curvature, gradient = weight * (jacobian.T @ jacobian), weight * (errors @ jacobian) - alpha * values
        root = _root(curvature + np.diag(alpha))
        factor = lapack.dtrtri(root)[0]
        determined = 1 - alpha * np.einsum("ij,ij->i", factor, factor)
        occam = alpha @ values**2 + 2 * np.log(root.diagonal()).sum() - np.log(alpha).sum()
        rescaled = replace(model, noise=model.noise.times(rescaling))
        fit = LagFit(rescaled, prior, factor, log_variance, tau, float(determined.sum()), float(occam))
        gain = np.inf if best is None else (best.log_variance - log_variance) * len(errors) / tau + best.occam - occam
        best = fit if gain > 0 else best
        idle = idle + 1 if gain < max(_SETTLED, _SETTLED_SHARE * len(errors) / tau) else 0
        if (idle >= 2 and iteration > patience) or iteration == iterations:
            break

        cost = weight * errors @ errors + alpha @ values**2
        for _ in range(8):
            damped = _root(curvature + np.diag(alpha + damping * curvature.diagonal()))
            theta = model.theta.copy()
            theta[model.free] = moved = values + lapack.dpotrs(damped, gradient)[0]
            if weight * likelihood.misfit(replace(model, theta=theta), passes) + alpha @ moved**2 < cost:
                damping /= 10
                break
            damping = max(10 * damping, 1e-10)
        else:
            break
        model = replace(rescaled, theta=theta)
        if learned.any() and iteration > patience:
            wanted = np.bincount(prior.group, determined) / (np.bincount(prior.group, moved**2) + 1e-300)
            wanted = np.clip(np.clip(wanted[prior.group], alpha / 10, alpha * 10), *_PRECISIONS)
            prior = replace(prior, precision=np.where(learned, wanted, alpha))
    return best


def _latest(course: GriddedRecord) -> GriddedRecord:
    first = len(course.table) - _NOISE_STEPS
    if first <= 0:
        return course
    kept = course.readings.at >= first
    readings = type(course.readings)(*(each[kept] for each in course.readings))
    return course._replace(
        table=course.table[first:],
        readings=readings._replace(at=readings.at - first),
        noise_scale=course.noise_scale[kept],
        unknown=course.unknown[:0],
    )


def fit_noise(likelihood: Likelihood, model: LagModel, sweeps: int) -> LagModel:
    """`model` with likelier noises, by a compass search on the logarithms of their proportions and of d's memory.

    A map that was fitted without d, and so with a loose filter or none, keeps that filter: w does not grow.
    """
    likelihood, start = Likelihood([_latest(each) for each in likelihood.courses[:4]]), model.noise
    longest, loose = max(len(each.table) for each in likelihood.courses), not start.red.any()
    total = start.white + start.process + start.red

    def at(point: Array) -> tuple[float, LagModel]:
        process, red, time = np.exp(point)
        unit = total / (1 + red + process * (not loose))
        noise = LagNoise(unit, start.process if loose else process * unit, red * unit, float(np.exp(-1 / time)))
        value, factor = likelihood.judged(likelihood.passes(trial := replace(model, noise=noise)))
        return value, replace(
            trial, noise=replace(noise.times(factor), process=start.process) if loose else noise.times(factor)
        )

    low, high = np.log([1e-10, 1e-3, 1.0]), np.log([1e3, 1e6, max(longest / 4, 2)])
    shares = np.mean(start.process / start.white), np.mean(start.red / start.white) + loose, -1 / np.log(start.memory)
    point, strides = np.clip(np.log(np.maximum(shares, 1e-300)), low, high), np.array([2.0, 2.0, 1.0])
    least, best = at(point)
    for _, axis in product(range(sweeps), range(loose, 3)):
        for stride in (strides[axis], -strides[axis]):
            moved = np.clip(point + stride * np.eye(3)[axis], low, high)
            if moved[axis] != point[axis] and (trial := at(moved))[0] < least:
                point, (least, best), strides[axis] = moved, trial, 1.3 * stride
                break
        else:
            strides[axis] /= 2
    return best

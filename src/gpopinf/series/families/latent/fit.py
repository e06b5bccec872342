"""The fit of a lag map by the prediction-error method, for any filter from a tight one to none, which is a free run.

The Levenberg–Marquardt method moves θ while the filter's gains are held fixed. A wrong model's innovations are
correlated in time, so their log likelihood is divided by their correlation time τ before the prior is added:

    cost = ‖innovations‖² / τ + Σ α θ²

The prior's precisions α follow MacKay's updates.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gpopinf.compiled.lags import Readings
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.threads import stop_if_abandoned
from gpopinf.series.families.latent.model import FilterPass, GriddedRecord, LagModel, LagNoise

LEAST_VARIANCE = 1e-9  # of a prediction, relative to the variance of the series
_COST_TOLERANCE = 0.3  # a fall of the cost that changes nothing that matters
_RELATIVE_COST_TOLERANCE = 2e-3  # the same, as a share of the cost
_LEAST_PRECISION = 1e-2
_MOST_PRECISION = 1e12
_MOST_NOISE_STEPS = 800  # the latest steps of a record, to which the noises are fitted
_MOST_NOISE_RECORDS = 4


@dataclass(frozen=True)
class Prior:
    """Independent Gaussians about zero, on the P free entries of θ."""

    precision: Array  # α, (P,)
    group: Array  # (P,): the entries of a group share a precision that is learned, but those of group 0 keep theirs


@dataclass(frozen=True)
class LagFit:
    """The most probable map, and Laplace's approximation about it."""

    model: LagModel
    prior: Prior
    factor: Array  # (P, P): the covariance of θ's free entries is factor @ factor.T
    log_variance: float  # of a prediction, on average: −2 log likelihood / readings, less a constant
    correlation: float  # τ
    determined: float  # the effective number of parameters: how many of the P entries the data determine
    occam: float  # −2 log of the evidence's Occam factor


def correlation_time(errors: Array) -> float:
    """The integrated autocorrelation time τ = 1 + 2 Σ ρ(lag), pooled over the columns of `errors`, (m, r).

    The sum stops where ρ first falls to the level of chance.
    """
    count = len(errors)
    fft_size = 1 << (2 * count).bit_length()
    power = np.abs(np.fft.rfft(errors, fft_size, axis=0)) ** 2
    autocovariance = np.fft.irfft(power.sum(axis=1))[: count // 8 + 2]
    rho = autocovariance[1:] / (autocovariance[0] + 1e-300)

    is_insignificant = rho < 1 / np.sqrt(errors.size)
    lag_count = np.argmax(np.append(is_insignificant, True))
    return float(1 + 2 * rho[:lag_count].sum())


class Likelihood:
    """The likelihood of a map along several records, from the innovations of its filter."""

    def __init__(self, records: list[GriddedRecord]) -> None:
        self.records = records

        # Which series each reading measures.
        self.series = np.concatenate([np.abs(record.readings.rows).argmax(axis=1) for record in records])

        # The readings at a record's start do not count, unless they are the majority.
        self._is_counted = np.concatenate([record.readings.at > len(record.unknown) for record in records])
        if self._is_counted.sum() < len(self._is_counted) / 2:
            self._is_counted[:] = True
        series_count = records[0].readings.rows.shape[1]
        self._counts = np.maximum(np.bincount(self.series, self._is_counted, series_count), 1)

    def passes(self, model: LagModel, derivatives: bool = False) -> list[FilterPass]:
        """Run the filter along each record."""
        return [model.filter(record, derivatives=derivatives) for record in self.records]

    def profile(self, passes: list[FilterPass]) -> tuple[float, Array]:
        """Maximise the likelihood over a factor on each series' noises.

        Returns `LagFit.log_variance` at the maximum, which is infinite if the filter diverged, and the factors, (r,).
        """
        innovations = np.concatenate([result.innovations for result in passes])
        precision = np.concatenate([result.trace.precision for result in passes])
        with np.errstate(all="ignore"):
            mean_squares = self._mean_by_series(innovations**2)
            predicted_variance = np.exp(-self._mean_by_series(np.log(precision)))
            variance = mean_squares * predicted_variance + LEAST_VARIANCE
            log_variance = float(np.log(variance) @ self._counts / self._counts.sum())
        if not np.isfinite(log_variance):
            return np.inf, np.ones(len(mean_squares))
        return log_variance, variance / predicted_variance

    def correlation(self, innovations: Array) -> float:
        """The correlation time τ of the `innovations` of all the readings."""
        by_series = [innovations[self.series == j] for j in range(len(self._counts))]
        shortest = min(len(values) for values in by_series)
        if not shortest:
            return 1.0
        return correlation_time(np.column_stack([values[:shortest] for values in by_series]))

    def misfit(self, model: LagModel, passes: list[FilterPass]) -> float:
        """The sum of the squared innovations of a `model` with another θ, at the gains of `passes`."""
        innovations = [
            model.filter(record, gains=earlier.trace).innovations
            for record, earlier in zip(self.records, passes, strict=True)
        ]
        with np.errstate(over="ignore", invalid="ignore"):
            return float(sum(values @ values for values in innovations))

    def _mean_by_series(self, values: Array) -> Array:
        """The mean of `values` over the readings that count, (r,)."""
        return np.asarray(np.bincount(self.series, self._is_counted * values, len(self._counts)) / self._counts)


class _Iterate(NamedTuple):
    """The Gauss–Newton approximation of the cost at one θ."""

    model: LagModel  # as it was filtered
    fit: LagFit  # its model has the noises rescaled
    passes: list[FilterPass]
    weight: float  # of the squared innovations in the cost
    cost: float
    curvature: Array  # (P, P), of the data's term alone
    gradient: Array  # (P,), of −cost / 2
    determined: Array  # (P,), how far the data determine each entry, from 0 to 1


def fit_map(likelihood: Likelihood, model: LagModel, prior: Prior, iterations: int, patience: int = 0) -> LagFit | None:
    """Minimise the cost from `model`, and return the iterate with the most evidence. None if it cannot be filtered.

    Each series' noises are rescaled, but keep their proportions. Up to the iteration `patience`, the prior is not
    updated and the search does not stop for lack of progress.
    """
    _, rescaling = likelihood.profile(likelihood.passes(model))
    model = replace(model, noise=model.noise.scaled(rescaling))
    reading_count = len(likelihood.series)
    best: LagFit | None = None
    damping = 1e-6
    stalled = 0
    for iteration in range(iterations + 1):
        stop_if_abandoned()
        iterate = _linearise(likelihood, model, prior)
        if iterate is None:
            break

        # The gain is the fall in −2 log evidence.
        fit = iterate.fit
        gain = np.inf
        if best is not None:
            gain = (best.log_variance - fit.log_variance) * reading_count / fit.correlation + best.occam - fit.occam
        if gain > 0:
            best = fit
        tolerance = max(_COST_TOLERANCE, _RELATIVE_COST_TOLERANCE * reading_count / fit.correlation)
        stalled = stalled + 1 if gain < tolerance else 0
        if (stalled >= 2 and iteration > patience) or iteration == iterations:
            break

        theta, damping = _damped_step(likelihood, iterate, damping)
        if theta is None:
            break
        model = replace(fit.model, theta=theta)
        if iteration > patience:
            prior = _reestimated(prior, iterate.determined, theta[model.free])
    return best


def _linearise(likelihood: Likelihood, model: LagModel, prior: Prior) -> _Iterate | None:
    """The normal equations and Laplace's approximation at `model`. None if its filter diverges."""
    passes = likelihood.passes(model, derivatives=True)
    log_variance, rescaling = likelihood.profile(passes)
    innovations = np.concatenate([result.innovations for result in passes])
    jacobian = np.vstack([result.jacobian * np.sqrt(result.trace.precision)[:, None] for result in passes])
    if not np.isfinite(log_variance) or not np.abs(jacobian).max() < 1e100:
        return None

    tau = likelihood.correlation(innovations)
    weight = 1 / (tau * float(np.mean(rescaling)))
    values = model.theta[model.free]
    alpha = prior.precision
    curvature = weight * (jacobian.T @ jacobian)
    gradient = weight * (innovations @ jacobian) - alpha * values

    root = _cholesky(curvature + np.diag(alpha))
    factor = lapack.dtrtri(root)[0]
    determined = 1 - alpha * np.einsum("ij,ij->i", factor, factor)
    prior_cost = alpha @ values**2
    occam = prior_cost + 2 * np.log(root.diagonal()).sum() - np.log(alpha).sum()

    fit = LagFit(
        model=replace(model, noise=model.noise.scaled(rescaling)),
        prior=prior,
        factor=factor,
        log_variance=log_variance,
        correlation=tau,
        determined=float(determined.sum()),
        occam=float(occam),
    )
    return _Iterate(
        model=model,
        fit=fit,
        passes=passes,
        weight=weight,
        cost=(weight * innovations) @ innovations + prior_cost,
        curvature=curvature,
        gradient=gradient,
        determined=determined,
    )


def _damped_step(likelihood: Likelihood, iterate: _Iterate, damping: float) -> tuple[Array | None, float]:
    """A θ of lower cost by a Levenberg–Marquardt step, or None if none is found, and the damping for the next step."""
    model = iterate.model
    alpha = iterate.fit.prior.precision
    for _ in range(8):
        root = _cholesky(iterate.curvature + np.diag(alpha + damping * iterate.curvature.diagonal()))
        values = model.theta[model.free] + lapack.dpotrs(root, iterate.gradient)[0]
        theta = model.theta.copy()
        theta[model.free] = values

        misfit = likelihood.misfit(replace(model, theta=theta), iterate.passes)
        if iterate.weight * misfit + alpha @ values**2 < iterate.cost:
            return theta, damping / 10
        damping = max(10 * damping, 1e-10)
    return None, damping


def _reestimated(prior: Prior, determined: Array, values: Array) -> Prior:
    """`prior` after MacKay's update α = Σ determined / Σ θ² in each learned group, limited to a factor of ten."""
    is_learned = prior.group > 0
    if not is_learned.any():
        return prior
    by_group = np.bincount(prior.group, determined) / (np.bincount(prior.group, values**2) + 1e-300)
    precision = np.clip(by_group[prior.group], prior.precision / 10, prior.precision * 10)
    precision = np.clip(precision, _LEAST_PRECISION, _MOST_PRECISION)
    return replace(prior, precision=np.where(is_learned, precision, prior.precision))


def _cholesky(matrix: Array) -> Array:
    """The upper Cholesky factor, with as much jitter on the diagonal as rounding makes necessary."""
    for jitter in (1e-14, 1e-11, 1e-8, 1e-4, 1.0):
        root, failed = lapack.dpotrf(matrix + np.diag(jitter * matrix.diagonal()))
        if not failed:
            break
    return np.asarray(root)


def fit_noise(likelihood: Likelihood, model: LagModel, sweeps: int) -> LagModel:
    """`model` with likelier noises, found by a compass search.

    Its three axes are the logarithms of var w / var v, of var d / var v, and of the correlation time of d in steps.
    A map that was fitted without d, and so with a loose filter or none, keeps that filter: w does not grow.
    """
    recent = Likelihood([_latest_steps(record) for record in likelihood.records[:_MOST_NOISE_RECORDS]])
    start = model.noise
    keeps_process_noise = not start.red.any()
    total_variance = start.white + start.process + start.red

    def evaluate(point: Array) -> tuple[float, LagModel]:
        """The log variance at `point`, and the model with those noises at their likeliest scale."""
        process_ratio, red_ratio, memory_steps = np.exp(point)
        if keeps_process_noise:
            white = total_variance / (1 + red_ratio)
            process = start.process
        else:
            white = total_variance / (1 + red_ratio + process_ratio)
            process = process_ratio * white
        noise = LagNoise(white=white, process=process, red=red_ratio * white, memory=float(np.exp(-1 / memory_steps)))

        log_variance, rescaling = recent.profile(recent.passes(replace(model, noise=noise)))
        noise = noise.scaled(rescaling)
        if keeps_process_noise:
            noise = replace(noise, process=start.process)
        return log_variance, replace(model, noise=noise)

    most_steps = max(len(record.table) for record in recent.records)
    lower = np.log([1e-10, 1e-3, 1.0])
    upper = np.log([1e3, 1e6, max(most_steps / 4, 2)])
    start_red_ratio = 1.0 if keeps_process_noise else np.mean(start.red / start.white)
    start_values = np.array([np.mean(start.process / start.white), start_red_ratio, -1 / np.log(start.memory)])
    point = np.clip(np.log(np.maximum(start_values, 1e-300)), lower, upper)
    least_log_variance, best = evaluate(point)

    axes = (1, 2) if keeps_process_noise else (0, 1, 2)
    strides = np.array([2.0, 2.0, 1.0])
    for _, axis in product(range(sweeps), axes):
        for stride in (strides[axis], -strides[axis]):
            trial_point = np.clip(point + stride * np.eye(3)[axis], lower, upper)
            if trial_point[axis] == point[axis]:
                continue
            log_variance, trial = evaluate(trial_point)
            if log_variance < least_log_variance:
                point = trial_point
                least_log_variance = log_variance
                best = trial
                strides[axis] = 1.3 * stride
                break
        else:
            strides[axis] /= 2
    return best


def _latest_steps(record: GriddedRecord) -> GriddedRecord:
    """The end of a long `record`, to which the noises are fitted."""
    first_step = len(record.table) - _MOST_NOISE_STEPS
    if first_step <= 0:
        return record
    readings = record.readings
    is_kept = readings.at >= first_step
    kept_readings = Readings(
        at=readings.at[is_kept] - first_step,
        weights=readings.weights[is_kept],
        rows=readings.rows[is_kept],
        targets=readings.targets[is_kept],
    )
    return record._replace(
        table=record.table[first_step:],
        readings=kept_readings,
        noise_scale=record.noise_scale[is_kept],
        unknown=record.unknown[:0],
    )

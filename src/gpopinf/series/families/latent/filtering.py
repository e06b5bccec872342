"""The filter of a lag map along later measurements, with the uncertainty of θ taken into account.

The fit's posterior is θ = θ̂ + factor ξ with ξ ~ N(0, I). To first order, the whitened innovations are e − J ξ.
"""

from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent.model import FilterPass, LagModel
from gpopinf.series.families.latent.paths import Forecaster
from gpopinf.statespace.extended import Filtered

_NATURAL_STEPS = 10  # in which added process noise builds up its share of the variance


class Innovations(NamedTuple):
    """What the filter makes of the M later readings."""

    values: Array  # e, (M,)
    precision: Array  # (M,), by whose root they were whitened
    jacobian: Array  # J, (M, P)
    filter_pass: FilterPass  # along all the readings, the earlier ones included


def later_innovations(forecaster: Forecaster, count: int, factor: Array) -> Innovations:
    """Filter all that `forecaster` knows, and return the innovations of its last `count` readings."""
    result = forecaster.model.filter(forecaster.record(forecaster.known), derivatives=True)
    later = slice(-count, None)
    precision = result.trace.precision[later]
    jacobian = (result.jacobian[later] @ factor) * np.sqrt(precision)[:, None]
    return Innovations(result.innovations[later], precision, jacobian, result)


def marginalised(innovations: Innovations, time_index: Array, time_count: int) -> Filtered:
    """The pass as `statespace.tuning.tune` takes it, with ξ integrated out so that θ's error is not taken for noise.

    With H = JᵀJ + I and ξ̂ = H⁻¹Jᵀe, and up to a constant,

        −2 log likelihood = ‖e − J ξ̂‖² + ‖ξ̂‖² + log det H − Σ log precision.

    `time_index`, (M,), gives each reading's time. The terms of ξ̂ and H are shared equally by the `time_count` times.
    """
    values, precision, jacobian, filter_pass = innovations
    if not np.isfinite(jacobian).all() or not np.isfinite(values).all():  # the filter diverged
        values = np.full(len(values), 1e6)
        precision = np.ones(len(values))
        jacobian = np.zeros(jacobian.shape)

    curvature = jacobian.T @ jacobian + np.eye(jacobian.shape[1])
    unknowns = np.linalg.solve(curvature, values @ jacobian)
    residuals = values - jacobian @ unknowns
    squares = np.bincount(time_index, residuals**2, time_count) + unknowns @ unknowns / time_count
    log_precisions = np.bincount(time_index, np.log(precision), time_count)
    log_determinants = np.linalg.slogdet(curvature)[1] / time_count - log_precisions

    sums = np.bincount(time_index, residuals, time_count)
    lag_one_correlation = float(sums[1:] @ sums[:-1] / (sums @ sums + 1e-300))
    return Filtered(
        filter_pass.state, filter_pass.covariance, squares, -(squares + log_determinants) / 2, lag_one_correlation, []
    )


def noise_gain(model: LagModel) -> Array:
    """The variance that unit process noise in each series, (r,), builds up in `_NATURAL_STEPS` of the linear part."""
    rank = model.form.outputs
    companion = model.companion
    impulse_responses = [np.linalg.matrix_power(companion, step)[:rank, :rank] for step in range(_NATURAL_STEPS)]
    return np.asarray(np.sum(np.square(impulse_responses), axis=(0, 1)))

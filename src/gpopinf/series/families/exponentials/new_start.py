"""What the first snapshots of a new trajectory imply about a sum of exponentials: its amplitudes, or its phase."""

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.series.families.exponentials.terms import Design

_PRIOR_WIDENING = 1.5  # the size of a new trajectory's amplitudes, relative to the RMS of those in training
_MOST_ORBIT_MISFIT = 3.0  # the mean square residual of a start that lies on the orbit, relative to the noise


def free_amplitude_prior(amplitudes: Array, training_design: Design, runs: int) -> Array:
    """The factor L, (R, k, n), such that a new run's free amplitudes are L z with z ~ N(0, I), in run 0's columns.

    Each term keeps the mode shapes that it had in any run or under any input, at any phase.
    `amplitudes`, (R, k), are the fitted ones, and `training_design` is the design of one training run.
    """
    term_of = training_design.term
    channel_of = training_design.channel
    factors = []
    for term in range(term_of.max() + 1):
        new_columns = np.flatnonzero((term_of == term) & (channel_of == 0))
        for channel in range(channel_of.max() + 1):
            columns = np.flatnonzero((term_of == term) & (channel_of == channel))
            if channel >= runs:  # the RMS of the response to an input
                size = np.sqrt(np.mean(np.sum(training_design.values[:, columns] ** 2, axis=1)))
            else:
                size = runs**-0.5
            shape = _PRIOR_WIDENING * size * amplitudes[:, columns]

            # An oscillation has two columns. It shares its variance with a copy that is a quarter period apart.
            shapes = [shape]
            if len(new_columns) != 1:
                shapes = [shape / 2**0.5, shape[:, ::-1] * [-1, 1] / 2**0.5]
            for phased_shape in shapes:
                factor = np.zeros_like(amplitudes)
                factor[:, new_columns] = phased_shape
                factors.append(factor)

    if not factors:
        return np.zeros((*amplitudes.shape, 0))
    return np.stack(factors, axis=-1)


def free_amplitude_posterior(prior_factor: Array, functions: Array, values: Array, sd: Array) -> tuple[Array, Array]:
    """The posterior mean, (R, k), and covariance factor, (R, k, n), of the amplitudes L z, by linear regression.

    L is the `prior_factor`, `functions`, (m, k), is the design matrix F, and `values` y and `sd` are (m, R).
    With A = F L / sd, the posterior of z has the covariance C = (I + AᵀA)⁻¹ and the mean C Aᵀ (y / sd).
    """
    whitened_design = ((functions @ prior_factor) / sd.T[:, :, None]).reshape(values.size, -1)
    whitened_values = (values / sd).T.ravel()
    eigenvalues, eigenvectors = np.linalg.eigh(whitened_design.T @ whitened_design)
    root = eigenvectors / np.sqrt(1 + np.maximum(eigenvalues, 0))
    mean = root @ (root.T @ (whitened_design.T @ whitened_values))
    return prior_factor @ mean, prior_factor @ root


def phase_weights(orbit: Array, values: Array, sd: Array) -> Array | None:
    """The posterior probability of each phase of `orbit`, (phases, m, R), given `values` ± `sd`, each (m, R).

    Returns None if no phase fits.
    """
    grid_variance = np.mean(np.diff(orbit, axis=0) ** 2, axis=0)  # the grid of phases has an error of its own
    variance = sd**2 + grid_variance
    misfit = np.sum((orbit - values) ** 2 / variance, axis=(1, 2))
    if misfit.min() > _MOST_ORBIT_MISFIT * (values.size + 2):
        return None
    weights = np.exp((misfit.min() - misfit) / 2)
    return np.asarray(weights / weights.sum())

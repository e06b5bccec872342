"""The paper's optimiser, scikit-learn's L-BFGS-B, from 100 random starts. `gp.search` is tested against it."""

import warnings

import numpy as np

from gpopinf.gp.kernel import NOISE_FLOOR, Hyperparameters
from gpopinf.gp.search import Bounds
from gpopinf.runtime.arrays import Array

RESTARTS = 100


def fit_with_restarts(
    times: Array, values: Array, bounds: Bounds, seed: int, restarts: int = RESTARTS
) -> Hyperparameters:
    """Maximise the marginal likelihood of one series, (m,), by L-BFGS-B with random restarts."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    # The first start is the geometric mean of each pair of limits.
    limits = bounds.around(times, values)
    first_variance, first_length, first_noise = np.sqrt(limits.prod(axis=1))
    kernel = kernels.ConstantKernel(first_variance, limits[0]) * kernels.RBF(first_length, limits[1])
    kernel += kernels.WhiteKernel(first_noise, limits[2])

    process = GaussianProcessRegressor(kernel, alpha=0, n_restarts_optimizer=restarts, random_state=seed % 2**32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Most random starts end on a bound.
        process.fit(times[:, None], values)

    variance, length, noise = np.exp(process.kernel_.theta)
    noise = max(noise, NOISE_FLOOR * variance)
    return Hyperparameters(variance, length, noise, process.log_marginal_likelihood_value_)

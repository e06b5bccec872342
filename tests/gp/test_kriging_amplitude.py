"""Kriging with an amplitude that varies over the parameters, against a dense Gaussian."""

import numpy as np
from helpers import relative
from sklearn.gaussian_process.kernels import Matern

from gpopinf.gp.kriging import Kriging

WEIGHTS, SLOPES, NUGGET = np.array([2.0, 0.5]), np.array([0.8, -0.5]), 1e-3


def kernel(one, other):
    """Return s(z) s(z') (1 + m(r)) for points in the unit square, on straight scales."""
    amplitudes = np.outer(np.exp((one - 0.5) @ SLOPES), np.exp((other - 0.5) @ SLOPES))
    return amplitudes * (1 + Matern(WEIGHTS**-0.5, nu=2.5)(one, other))


def test_the_mean_and_the_variance_are_those_of_the_dense_gaussian():
    generator = np.random.default_rng(0)
    points, wanted = generator.random((12, 2)), generator.random((6, 2))
    values = np.exp(points[:, 0]) * np.sin(3 * points[:, 1])
    theta = np.concatenate([np.log(WEIGHTS), [1, 1], SLOPES, [np.log(NUGGET)]])
    kriging = Kriging(np.array([[0.0, 0], [1, 1]]), points, values[:, None], np.zeros(1, dtype=int), theta[None])

    centred = values - values.mean()
    precision = np.linalg.inv(kernel(points, points) + NUGGET * np.eye(12))
    cross = kernel(wanted, points)
    size = centred @ precision @ centred / 11
    variance = size * (np.diag(kernel(wanted, wanted) - cross @ precision @ cross.T) + NUGGET)

    assert relative(kriging.mean(wanted)[:, 0], values.mean() + cross @ precision @ centred) < 1e-6
    assert relative(kriging.variance(wanted)[:, 0], variance) < 1e-5

"""The Gaussian process over the parameters, against scikit-learn and finite differences."""

import numpy as np
import pytest
from helpers import relative
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from gpopinf.gp import kriging
from gpopinf.studies.emulator import fit_emulator

RANGES, GENERATOR = np.array([[1.0, 1], [2, 8]]), np.random.default_rng(0)
POINTS, WANTED = (qmc.scale(GENERATOR.random((count, 2)), *RANGES) for count in (12, 6))


def response(points):
    return (points[:, 0] * np.sin(np.log(points[:, 1])) + np.abs(points[:, 0] - 1.4) ** 1.5)[:, None]


def plain():
    """With straight scales and no amplitude, it is Matérn's kernel and a constant."""
    theta = np.array([[np.log(2), np.log(0.5), 1, 1, 0, 0, np.log(1e-4)]])
    return kriging.Kriging(RANGES, POINTS, response(POINTS), np.zeros(1, dtype=int), theta)


def test_mean_and_variance():
    values = response(POINTS)[:, 0]
    kernel = ConstantKernel(1) + Matern(np.ptp(RANGES, axis=0) / np.sqrt([2, 0.5]), nu=2.5) + WhiteKernel(1e-4)
    peer = GaussianProcessRegressor(kernel, optimizer=None).fit(POINTS, values - values.mean())
    mean, sd = peer.predict(WANTED, return_std=True)
    assert relative(plain().mean(WANTED)[:, 0], mean + values.mean()) < 1e-6
    assert relative(plain().variance(WANTED)[:, 0], sd**2 * ((values - values.mean()) @ peer.alpha_) / 11) < 1e-4


def test_the_derivatives_of_the_kernel():
    theta = np.array([[0.3, -0.5, 0.7, 0.1, 0.4, -0.6, -3]])

    def gram(at):
        z = kriging._scaled(POINTS, RANGES, at)
        return kriging._gram(at, z, (kriging._scaled(POINTS, RANGES, at, 1e-6) - z) / 1e-6)

    differences = [(gram(theta + step)[0] - gram(theta - step)[0])[0] / 2e-5 for step in 1e-5 * np.eye(7)]
    assert relative(gram(theta)[1][0], differences) < 1e-4


def test_errors_are_correlated_as_the_posterior_is():
    near = np.vstack([WANTED, WANTED + [0.03, 0.2]])
    errors = plain().errors(near, np.random.default_rng(0), 4000)[:, :, 0]
    covariance = plain().covariance(near, near)[0] + 1e-4
    expected = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert errors.std(axis=0) == pytest.approx(1, abs=0.05) and np.abs(np.corrcoef(errors.T) - expected).mean() < 0.12


def test_an_emulators_intervals_hold_over_designs():
    held, wanted = [], qmc.scale(GENERATOR.random((100, 2)), *RANGES)
    for seed in range(12):
        points = qmc.scale(qmc.LatinHypercube(2, rng=seed).random(10), *RANGES)
        lower, upper = np.quantile(
            fit_emulator(RANGES, points, response(points)).sample(wanted, 400, 0), [0.025, 0.975], axis=0
        )
        held.append(np.mean((lower <= response(wanted)) & (response(wanted) <= upper)))
    assert 0.9 < np.mean(held) < 0.995

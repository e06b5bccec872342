import numpy as np
import pytest
from helpers import relative, uneven
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from gpopinf.gp.kernel import correlation
from gpopinf.gp.restarts import fit_with_restarts
from gpopinf.gp.search import Bounds, fit_hyperparameters


def series(count, seed, noise=0.1):
    times = uneven(count, count / 4, seed)
    return times, np.sin(times) + 0.4 * np.cos(2.3 * times) + noise * np.random.default_rng(seed).standard_normal(count)


@pytest.mark.parametrize(("count", "noise"), [(12, 0.3), (30, 0.01), (50, 0.1), (40, 1.0)])
def test_reaches_the_likelihood_of_scikit_learn(count, noise):
    times, values = series(count, count, noise)
    (fast,) = fit_hyperparameters(times, values[:, None], Bounds(), polished=1)
    assert fast.log_likelihood >= fit_with_restarts(times, values, Bounds(), 0, restarts=25).log_likelihood - 0.01


def test_reports_the_likelihood_of_its_own_hyperparameters():
    times, values = series(40, 1)
    for polished in (0, 1):
        (fit,) = fit_hyperparameters(times, values[:, None], Bounds(), polished)
        kernel = fit.variance * kernels.RBF(fit.length_scale) + kernels.WhiteKernel(fit.noise)
        oracle = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(times[:, None], values)
        assert fit.log_likelihood == pytest.approx(oracle.log_marginal_likelihood_value_, abs=1e-6)


def test_keeps_to_its_bounds():
    times, values = series(40, 2)
    (fit,) = fit_hyperparameters(times, values[:, None], Bounds((2, 3), (0.1, 0.5), (0.2, 0.3)), 1)
    assert fit[:3] == pytest.approx((2, 0.5, 0.2))


def test_follows_a_change_of_units():
    times, values = series(40, 3)
    (plain,) = fit_hyperparameters(times, values[:, None], Bounds(), 1)
    (scaled,) = fit_hyperparameters(1e6 + 1e4 * times, 1e-7 * values[:, None], Bounds(), 1)
    assert np.array(scaled[:3]) / [1e-14, 1e4, 1e-14] == pytest.approx(plain[:3], rel=1e-3)


def test_the_composite_likelihood_agrees_with_the_exact_one(monkeypatch):
    times, values = series(900, 4)
    (approximate,) = fit_hyperparameters(times, values[:, None], Bounds(), 1)
    monkeypatch.setattr("gpopinf.gp.blocks.EXACT_UP_TO", 900)
    (exact,) = fit_hyperparameters(times, values[:, None], Bounds(), 1)
    assert relative(approximate.length_scale, exact.length_scale) < 0.1
    assert relative(approximate.noise, exact.noise) < 0.15


def test_kernel_matrices_and_their_factors_hold_no_subnormal_numbers():
    times = np.arange(300.0)
    factor = np.linalg.cholesky(correlation(times[:, None] - times, 1.0) + 0.01 * np.eye(300))
    for matrix in (factor, np.linalg.inv(factor)):
        assert np.abs(matrix[matrix != 0]).min() > np.finfo(float).tiny

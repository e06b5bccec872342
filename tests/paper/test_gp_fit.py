import numpy as np
import pytest
from helpers import relative, uneven
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from gpopinf.gp.kernel import Hyperparameters
from gpopinf.paper.gp_fit import exact_estimate
from gpopinf.paper.long_records import windowed_estimate

GP = Hyperparameters(1.5, 1.2, 0.01)


def observed(count, end):
    times = uneven(count, end)
    return times, np.sin(times) + 0.1 * np.random.default_rng(0).standard_normal(count)


def test_states_and_slopes_match_scikit_learn_and_its_differences():
    (times, values), points, h = observed(30, 10), np.linspace(0, 10, 21), 1e-3
    oracle = GaussianProcessRegressor(GP.variance * kernels.RBF(GP.length_scale), alpha=GP.noise, optimizer=None)
    mean, covariance = oracle.fit(times[:, None], values).predict(
        np.append(points - h, points + h)[:, None], return_cov=True
    )
    difference = np.hstack([-np.eye(21), np.eye(21)]) / (2 * h)
    found = exact_estimate(times, values, GP, points)
    assert relative([found.states, found.state_sd], oracle.predict(points[:, None], return_std=True)) < 1e-9
    assert relative(found.derivatives, difference @ mean) < 1e-5
    assert relative(found.derivative_covariances[0], difference @ covariance @ difference.T) < 1e-4


def test_whitening_applies_the_weight_matrix():
    found = exact_estimate(*observed(30, 10), GP, np.linspace(0, 10, 25))
    root = found.whiten(np.eye(25), 1e-4)
    assert relative(root.T @ root, np.linalg.inv(found.derivative_covariances[0] + 1e-4 * np.eye(25))) < 1e-8


@pytest.mark.parametrize("count", [250, 1500])  # sparse windows are solved exactly, dense ones at low rank
def test_windows_agree_with_the_exact_estimate(count):
    data, points = observed(count, 150), np.linspace(0, 150, 500)
    exact, windowed = (solver(*data, GP, points) for solver in (exact_estimate, windowed_estimate))
    assert len(windowed.derivative_covariances) > 1
    for name in ("states", "derivatives", "state_sd", "derivative_sd"):
        assert relative(getattr(windowed, name), getattr(exact, name)) < 2e-3

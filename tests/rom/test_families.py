import numpy as np
import pytest
from helpers import relative, uneven, waves
from scipy.stats import multivariate_normal

import gpopinf
from gpopinf.rom.red_noise import RedNoise


def test_one_noisy_sensor_of_a_damped_oscillator():
    times, future = uneven(100, 30), np.linspace(30, 45, 31)
    signal = np.exp(-times / 40) * np.cos(times) + 0.05 * np.random.default_rng(0).standard_normal(100)
    model = gpopinf.fit({"t": times, "y": signal})
    assert relative(gpopinf.predict(model, future)["y"], np.exp(-future / 40) * np.cos(future)) < 0.15
    assert "period 6.2" in gpopinf.summary(model)["members"][0]["found"]


def test_wild_values_are_counted():
    data = waves(uneven(60, 15), 0.05)
    data["u"].values[[5, 20, 41], [3, 17, 30]] += 20
    with pytest.warns(gpopinf.ModelWarning, match="3 wild value"):
        assert gpopinf.summary(gpopinf.fit(data))["outliers"] == 3


def test_red_noise_against_the_dense_matern_process():
    times, y = uneven(12, 5), np.random.default_rng(0).standard_normal((12, 1))
    lags, process = 1.3 * np.abs(times[:, None] - times), RedNoise(1.3, 1.0, 0.1, 2.0)
    signal = 2 * (1 + lags) * np.exp(-lags)
    covariance = signal + 0.2 * np.eye(12)
    mean, _, variance = process.smooth(times, np.ones(12), y, times)
    assert relative(mean, signal @ np.linalg.solve(covariance, y)) < 1e-6
    assert relative(variance, np.diag(signal - signal @ np.linalg.solve(covariance, signal))) < 1e-6
    density = multivariate_normal(cov=covariance)
    squares = np.sum(process.whiten(times, np.ones(12), y) ** 2)
    assert squares == pytest.approx(2 * (density.logpdf(np.zeros(12)) - density.logpdf(y[:, 0])))

"""The posterior of a lag map's coefficients, against linear regression."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import relative
from scipy.signal import lfilter

from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.series.families.latent.fit import Likelihood, fit_map
from gpopinf.series.families.latent.forms import bare_form, linear_form, linear_start
from gpopinf.series.families.latent.model import LagNoise
from gpopinf.series.families.latent.records import Records


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_the_covariance_is_that_of_least_squares_times_the_residuals_correlation_time(correlation):
    """Without measurement noise, z[k] = 0.5 z[k−1] + 0.2 + e[k] is a regression. The residuals e are AR(1)."""
    count = 20_000
    residuals = lfilter([0.3], [1, -correlation], np.random.default_rng(0).standard_normal(count))
    series = lfilter([1], [1, -0.5], 0.2 + residuals)
    records = Records([Trajectory(np.arange(float(count)), series[:, None], Signal.none())], 1.0, True)
    form = linear_form(bare_form(records), 1, np.zeros(0, dtype=int), 0)
    model, prior = linear_start(records, form)
    noise = LagNoise(white=np.full(1, 1e-9), process=np.ones(1), red=np.zeros(1), memory=0.5)
    model = replace(model, theta=np.array([0.5, 0.2]), noise=noise)
    fit = fit_map(Likelihood(records.gridded(form)), model, prior, iterations=0)

    assert fit.correlation == pytest.approx((1 + correlation) / (1 - correlation), rel=0.15)
    design = np.column_stack([series[:-1], np.ones(count - 1)])
    least_squares = np.mean(residuals**2) * np.linalg.inv(design.T @ design)
    assert relative(fit.factor @ fit.factor.T, fit.correlation * least_squares) < 0.01

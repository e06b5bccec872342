"""A study's uncertainty about a measured run, against least squares for runs that are linear in their parameters."""

import numpy as np
import pytest
from scipy import stats

import gpopinf


def design_at(times):
    return np.column_stack([np.exp(-times / 2), np.sin(times)])


@pytest.fixture(scope="module")
def study():
    times = np.linspace(0, 6, 41)
    cases = 1 + stats.qmc.LatinHypercube(2, rng=0).random(16)
    runs = [{"time": times, "y": design_at(times) @ case} for case in cases]
    return gpopinf.fit(runs, parameters={"a": cases[:, 0], "b": cases[:, 1]}, families="fallback")


@pytest.mark.parametrize("noise_sd", [0.03, 0.12])
def test_a_measured_run_has_the_posterior_of_linear_regression(study, noise_sd):
    """The study's own error is negligible, and the prior is flat in the parameters and in the noise's logarithm."""
    times = np.linspace(0, 6, 41)
    design = design_at(times)
    values = design @ [1.4, 1.6] + noise_sd * np.random.default_rng(0).standard_normal(41)
    updated = gpopinf.update(study, {"time": times, "y": values})

    estimates, (squared_error,), *_ = np.linalg.lstsq(design, values)
    scale = squared_error / 39 * np.linalg.inv(design.T @ design)
    student = stats.t(39)
    found = gpopinf.summary(updated)["parameters"]
    for name, estimate, sd in zip("ab", estimates, student.std() * np.sqrt(scale.diagonal()), strict=True):
        assert found[name]["mean"] == pytest.approx(estimate, abs=0.25 * sd)
        assert found[name]["sd"] == pytest.approx(sd, rel=0.15)

    forecast = gpopinf.predict(updated, times, draws=1000)
    width = 2 * student.ppf(0.975) * np.sqrt(np.diag(design @ scale @ design.T))
    np.testing.assert_allclose(forecast["y_upper"] - forecast["y_lower"], width, rtol=0.2)

"""An ODE's uncertainty after an update, against least squares for equations that are linear in their parameters."""

import numpy as np
import pytest
from scipy import stats

import gpopinf

NOISE_SD = 0.2
PARABOLA = {"equations": {"y": "a + b*t"}, "parameters": ["a", "b"], "initial": {"time": 0, "y": 0}}


def design_at(times):
    return np.column_stack([times, times**2 / 2])


@pytest.mark.parametrize("noise_is_known", [True, False])
def test_an_update_gives_the_covariance_of_least_squares_on_all_the_data(noise_is_known):
    times = np.linspace(0.1, 6, 60)
    design = design_at(times)
    values = design @ [1.5, -0.4] + NOISE_SD * np.random.default_rng(0).standard_normal(60)
    noise = {"y": {"sd": NOISE_SD}} if noise_is_known else "constant"
    early = gpopinf.estimate({"time": times[:30], "y": values[:30]}, PARABOLA | {"noise": noise})
    updated = gpopinf.update(early, {"time": times[30:], "y": values[30:]})

    estimates, (squared_error,), *_ = np.linalg.lstsq(design, values)
    noise_variance = NOISE_SD**2 if noise_is_known else squared_error / 58
    covariance = noise_variance * np.linalg.inv(design.T @ design)
    quantile = stats.norm.ppf(0.975) if noise_is_known else stats.t(58).ppf(0.975)
    found = gpopinf.summary(updated)["parameters"]
    for name, estimate, sd in zip("ab", estimates, np.sqrt(covariance.diagonal()), strict=True):
        assert found[name]["mean"] == pytest.approx(estimate, abs=0.05 * sd)
        assert found[name]["sd"] == pytest.approx(sd, rel=0.05)
        assert found[name]["upper"] - found[name]["lower"] == pytest.approx(2 * quantile * sd, rel=0.05)

    wanted = np.array([2.0, 6.0, 8.0])
    forecast = gpopinf.predict(updated, wanted, draws=4000)
    forecast_sd = np.sqrt(np.diag(design_at(wanted) @ covariance @ design_at(wanted).T))
    np.testing.assert_allclose(forecast["y_upper"] - forecast["y_lower"], 2 * quantile * forecast_sd, rtol=0.1)

"""Populations and process noise, against the exact results for linear models."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import gpopinf
from gpopinf import InputError

T = np.arange(1.0, 7)
SLOPES = {
    "equations": {"y": "a"},
    "parameters": {"a": {"varies": True}},
    "initial": {"time": 0, "y": 0},
    "noise": "constant",
    "group": "id",
}


def table_of(values):
    return pd.DataFrame(
        {"id": np.repeat(range(len(values)), len(T)), "t": np.tile(T, len(values)), "y": values.ravel()}
    )


def limits(row):
    return np.array([row["lower"], row["upper"]])


def band(forecast):
    return np.array([forecast["y_lower"], forecast["y_upper"]])


def test_well_measured_subjects_give_students_and_chi_square_intervals(tmp_path):
    generator = np.random.default_rng(0)
    logs = np.log(0.2) + 0.3 * generator.standard_normal(7)
    values = np.exp(-np.exp(logs)[:, None] * T) + 1e-3 * generator.standard_normal((7, len(T)))
    decay = {
        "equations": {"y": "-a * y"},
        "parameters": {"a": {"min": 0, "varies": True}},
        "initial": {"time": 0, "y": 1},
    }
    gpopinf.save(gpopinf.estimate(table_of(values), SLOPES | decay), tmp_path / "model.nc")
    model = gpopinf.load(tmp_path / "model.nc")
    summary, sd, reach = gpopinf.summary(model), logs.std(ddof=1), stats.t(6).ppf([0.025, 0.975])
    assert np.log(limits(summary["parameters"]["a"])) - logs.mean() == pytest.approx(reach * sd / 7**0.5, rel=0.12)
    assert limits(summary["spreads"]["a"]) == pytest.approx(
        sd * np.sqrt(6 / stats.chi2(6).ppf([0.975, 0.025])), rel=0.1
    )

    unseen = band(gpopinf.predict(model, [1.0], new_experiment=True, draws=1000))[::-1, 0]
    assert np.log(-np.log(unseen)) - logs.mean() == pytest.approx(reach * sd * (8 / 7) ** 0.5, rel=0.15)
    assert band(gpopinf.predict(model, [1.0], experiment=3)) == pytest.approx(np.exp(-np.exp(logs[3])), rel=2e-3)
    assert band(gpopinf.predict(model, [1.0], parameters={"a": 1})) == pytest.approx(np.exp(-1))
    assert len(gpopinf.plot(model).axes) >= 7

    later = pd.DataFrame({"id": [3], "t": [9.0], "y": np.exp(-9 * np.exp(logs[3]))})
    renewed = gpopinf.summary(gpopinf.update(model, later))
    assert renewed["spreads"]["a"]["mean"] == pytest.approx(summary["spreads"]["a"]["mean"], rel=0.05)


def test_a_populations_likelihood_is_the_marginal_one():
    generator = np.random.default_rng(1)
    values = (2 + 0.3 * generator.standard_normal((10, 1))) * T + generator.standard_normal((10, len(T)))

    def cost(p):
        covariance = np.exp(2 * p[1]) * np.outer(T, T) + np.exp(2 * p[2]) * np.eye(len(T))
        return -stats.multivariate_normal(p[0] * T, covariance).logpdf(values).sum()

    best, summary = optimize.minimize(cost, [2, -1, 0]), gpopinf.summary(gpopinf.estimate(table_of(values), SLOPES))
    assert summary["aic"] == pytest.approx(2 * best.fun + 6, abs=0.01)
    assert summary["parameters"]["a"]["mean"] == pytest.approx(best.x[0], rel=1e-3)


def test_what_needs_a_population_says_so():
    data = {"t": T, "y": T + np.sin(9 * T)}
    with pytest.raises(InputError, match="only one"):
        gpopinf.estimate(data, SLOPES | {"group": False})
    with pytest.raises(InputError, match="varies: true"):
        gpopinf.predict(gpopinf.estimate(data, SLOPES | {"group": False, "parameters": ["a"]}), new_experiment=True)


def test_a_drifting_random_walk_has_the_intervals_of_its_increments(tmp_path):
    times, steps = np.arange(1.0, 17), 0.3 + np.random.default_rng(2).standard_normal(16)
    equations = SLOPES | {"parameters": ["a"], "group": False, "noise": {"y": {"sd": 1e-3}}, "process_noise": ["y"]}
    gpopinf.save(gpopinf.estimate({"t": times, "y": steps.cumsum()}, equations), tmp_path / "model.nc")
    model = gpopinf.load(tmp_path / "model.nc")
    summary, sd, reach = gpopinf.summary(model), steps.std(ddof=1), stats.t(15).ppf([0.025, 0.975])
    assert limits(summary["parameters"]["a"]) - steps.mean() == pytest.approx(reach * sd / 4, rel=0.2)
    assert summary["process_noise"]["y"]["mean"] == pytest.approx(sd, rel=0.15)
    assert summary["log_likelihood"] == pytest.approx(
        stats.norm(steps.mean(), steps.std()).logpdf(steps).sum(), abs=0.5
    )
    widths = np.ptp(band(gpopinf.predict(model, [8, 8.5, 17], draws=1000)), axis=0)
    assert widths == pytest.approx([3.92e-3, reach[1] * sd, 2 * reach[1] * sd * (17 / 16) ** 0.5], rel=0.25)

"""Intervals against profiles that SciPy finds from closed forms."""

import re

import numpy as np
import pytest
from helpers import DECAY, solution
from scipy import stats
from scipy.optimize import brentq, least_squares, minimize_scalar

import gpopinf
from gpopinf.cli.main import main
from gpopinf.runtime import threads

POSITIVE = {"min": 0}
DAYS = np.arange(1.0, 13)
LOGISTIC = {
    "equations": {"y": "r*y*(1 - y/K)"},
    "parameters": {"r": POSITIVE, "K": POSITIVE},
    "initial": {"time": 0, "y": 5},
    "noise": "log-normal",
}


def logistic(r, inverse_capacity, times=DAYS):
    return 1 / (inverse_capacity + (0.2 - inverse_capacity) * np.exp(-r * times))


def least(function, low, high):
    return minimize_scalar(function, bounds=(low, high), method="bounded", options={"xatol": 1e-10})


@pytest.fixture(scope="module")
def early_growth():
    y = logistic(0.3, 1e-4) * np.random.default_rng(0).lognormal(0, 0.08, len(DAYS))
    with pytest.warns(gpopinf.ModelWarning, match="no upper limit on K"):
        model = gpopinf.estimate({"t": DAYS, "y": y}, LOGISTIC | {"report": {"crowding": "1/K"}})

    def profile(inverse):
        return least(lambda r: np.sum(np.log(logistic(r, inverse) / y) ** 2), 0.1, 0.6).fun

    best = least(profile, 0, 0.01)
    return model, brentq(lambda c: profile(c) - best.fun * (1 + stats.t.ppf(0.975, 10) ** 2 / 10), best.x, 0.01)


def test_an_open_interval_and_a_quantity_derived_from_it(early_growth):
    model, crowding = early_growth
    summary = gpopinf.summary(model)
    assert summary["parameters"]["K"]["upper"] is None
    assert summary["parameters"]["K"]["lower"] == pytest.approx(1 / crowding, rel=0.03)
    limits = [summary["derived"]["crowding"][end] for end in ("lower", "upper")]
    assert limits == pytest.approx([0, crowding], abs=0.03 * crowding)


def test_the_band_follows_the_open_interval(early_growth, tmp_path, capsys):
    model, crowding = early_growth
    gpopinf.save(model, path := tmp_path / "model.nc")
    with pytest.warns(gpopinf.ModelWarning, match="no upper limit"):
        band = gpopinf.predict(gpopinf.load(path), [40.0])
    assert band["y_lower"].item() == pytest.approx(1 / crowding, rel=0.3)
    assert band["y_upper"].item() > 1e5  # growth that never slows
    with pytest.raises(gpopinf.InputError, match="no 'posterior_sample'"):
        gpopinf.predict(model.drop_vars("posterior_sample"))
    assert main(["show", str(path)]) == 0 and " open" in capsys.readouterr().out
    assert main(["plot", str(path), "-o", str(tmp_path / "model.png")]) == 0


def test_only_a_difference_is_determined():
    y = np.random.default_rng(0).poisson(10 * np.exp(0.2 * DAYS))
    equations = {"equations": {"y": "(b - d)*y"}, "parameters": {"b": POSITIVE, "d": POSITIVE}, "noise": "poisson"}
    with pytest.warns(gpopinf.ModelWarning, match=r"cannot separate b, d: only b - d is determined, as 0\.(19|20)"):
        found = gpopinf.summary(gpopinf.estimate({"t": DAYS, "y": y}, equations | {"initial": {"time": 0, "y": 10}}))
    assert (found["parameters"]["d"]["lower"], found["parameters"]["d"]["upper"]) == (0, None)


def test_a_mirror_optimum_is_listed_when_every_state_is_measured():
    y = 10 * (np.exp(-0.2 * DAYS) - np.exp(-DAYS)) + np.random.default_rng(0).normal(0, 0.03, len(DAYS))
    equations = {"equations": {"y": "A*exp(-a*t) - b*y"}, "parameters": "A, a, b", "initial": {"time": 0, "y": 0}}
    with pytest.warns(gpopinf.ModelWarning, match="this solution from another"):
        summary = gpopinf.summary(gpopinf.estimate({"t": DAYS, "y": y}, equations))
    slow, fast = sorted((each["parameters"]["a"] for each in summary["optima"]), key=lambda entry: entry["mean"])
    assert (slow["mean"], fast["mean"]) == pytest.approx((0.2, 1), rel=0.05) and slow["upper"] < fast["lower"]
    assert (summary["parameters"]["a"]["lower"], summary["parameters"]["a"]["upper"]) == (slow["lower"], fast["upper"])


def test_a_determined_combination_reaches_over_the_mirror_optimum():
    y = 10 * (np.exp(-0.2 * DAYS) - np.exp(-DAYS)) + np.random.default_rng(0).normal(0, 0.03, len(DAYS))
    equations = {"equations": {"y": "a*F/V*exp(-a*t) - b*y"}, "parameters": "F, V, a, b"}
    equations["initial"] = {"time": 0, "y": 0}
    with pytest.warns(gpopinf.ModelWarning) as caught:
        gpopinf.estimate({"t": DAYS, "y": y}, equations)
    limits = re.search(r"F / V is determined, as \S+ \[(\S+), (\S+)\]", " ".join(str(w.message) for w in caught))
    assert [float(each) for each in limits.groups()] == pytest.approx([8, 40], rel=0.1)


def test_a_profile_leaves_the_plateau_of_another_parameter():
    """Far below saturation a dose's effect is a power law, but a steeper curve that saturates may fit as well."""
    dose, times = np.repeat([0, 0.3, 1, 3, 10], 4), np.tile([12.0, 24], 10)

    def cells(r, most, half, h):
        return 100 * np.exp((r - most * dose**h / (dose**h + half**h)) * times)

    y = cells(0.05, 50, 2500, 1.5) + np.random.default_rng(0).normal(0, 2, len(dose))
    equations = {"equations": {"y": "(r - most*dose^h/(dose^h + half^h))*y"}, "initial": {"time": 0, "y": 100}}
    equations["parameters"] = {"r": {}, "most": POSITIVE, "half": POSITIVE, "h": {"min": 0.2, "max": 6}}
    with pytest.warns(gpopinf.ModelWarning, match="no upper limit on (most|half)"):
        model = gpopinf.estimate({"t": times, "dose": dose, "y": y}, equations | {"group": "dose", "noise": "constant"})

    def profile(h):
        starts = np.log([[0.05, 0.02, 7], [0.05, 0.013 * 100**h, 1e3]])
        return min(least_squares(lambda z: cells(*np.exp(z), h) - y, start, max_nfev=50).cost for start in starts)

    best = least(profile, 0.8, 3)
    level = best.fun * (1 + stats.t.ppf(0.975, 16) ** 2 / 16)
    upper = 6 if profile(6) < level else brentq(lambda h: profile(h) - level, best.x, 6, xtol=0.01)
    assert gpopinf.summary(model)["parameters"]["h"]["upper"] == pytest.approx(upper, rel=0.1)


def test_a_derived_interval_is_the_image_of_the_parameters():
    y = 5 * np.exp(-0.3 * DAYS) + np.random.default_rng(0).normal(0, 0.4, len(DAYS))
    report = {"half_life": "log(2)/k", "loss": "k*y"}
    model = gpopinf.estimate({"t": DAYS, "y": y}, DECAY | {"report": report, "noise": "constant"})
    k, half_life = gpopinf.summary(model)["parameters"]["k"], gpopinf.summary(model)["derived"]["half_life"]
    assert [half_life["upper"], half_life["lower"]] == pytest.approx(
        np.log(2) / np.array([k["lower"], k["upper"]]), rel=0.01
    )
    forecast = gpopinf.predict(model, [2.0])
    assert forecast["loss"].item() == pytest.approx(k["mean"] * forecast["y"].item(), rel=0.05)


def test_a_chaotic_record_is_fitted_in_pieces():
    times = np.arange(0, 20, 0.1)
    truth = solution(
        lambda _, q: [10 * (q[1] - q[0]), q[0] * (28 - q[2]) - q[1], q[0] * q[1] - 8 / 3 * q[2]], [-5, -7, 20], times
    )
    data = dict(zip("xyz", (truth + np.random.default_rng(0).normal(0, 0.3, truth.shape)).T, strict=True))
    equations = {"equations": {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"}, "parameters": "s, r, b"}
    model = gpopinf.estimate(data | {"t": times}, equations)
    summary = gpopinf.summary(model)
    assert any("chaotic" in choice for choice in summary["choices"])
    assert [entry["mean"] for entry in summary["parameters"].values()] == pytest.approx([10, 28, 8 / 3], rel=0.02)
    assert gpopinf.predict(model, times[-5:], draws=50)["z"].values == pytest.approx(truth[-5:, 2], abs=0.6)


def test_profiles_do_not_depend_on_the_threads(monkeypatch):
    y, models = logistic(0.3, 1e-4) * np.random.default_rng(0).lognormal(0, 0.08, len(DAYS)), []
    monkeypatch.setattr(threads, "WORTH_THREADS", 0)
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        with pytest.warns(gpopinf.ModelWarning, match="no upper limit on K"):
            models.append(gpopinf.estimate({"t": DAYS, "y": y}, LOGISTIC))
    assert models[0].identical(models[1])

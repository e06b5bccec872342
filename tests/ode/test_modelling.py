"""Dosing records, pulses, mirrors, priors, steady starts, delays and likelihoods, against closed forms."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
from helpers import CORRELATED, allow_warnings
from scipy import integrate, optimize, stats

import gpopinf
from gpopinf import InputError, ModelWarning
from gpopinf.cli.commands import show

T = np.linspace(0.5, 12, 24)
DECAY = {"equations": {"y": "-k * y"}, "parameters": {"k": {"min": 0}}}
BOLUS = {
    "equations": {"A": "-k * A"},
    "parameters": {"k": {"min": 0}, "V": {"min": 0}},
    "initial": {"time": 0, "A": 0},
    "observe": {"DV": "A / V"},
    "doses": {"A": "AMT"},
}
LINE = {"equations": {"y": "a"}, "parameters": ["a"], "initial": {"time": 0, "y": 0}, "noise": "constant"}


def noisy(values, size=0.01, seed=0):
    return values + size * np.random.default_rng(seed).standard_normal(np.shape(values))


def summary_of(data, equations, **settings):
    return gpopinf.summary(gpopinf.estimate(data, equations, **settings))


def means(summary):
    return {name: row["mean"] for name, row in summary["parameters"].items()}


def infused(times, start, duration):
    """100 units into 20 litres, lost at the rate 0.3."""
    on = np.clip(times - start, 0, duration)
    return 5 / duration / 0.3 * -np.expm1(-0.3 * on) * np.exp(-0.3 * np.maximum(times - start - duration, 0))


def records():
    doses = pd.DataFrame({"TIME": [0.0], "DV": 0.0, "AMT": 100, "RATE": 50, "ADDL": 1, "II": 5.2, "EVID": 1, "MDV": 1})
    seen = pd.DataFrame({"TIME": T, "DV": noisy(infused(T, 0, 2) + infused(T, 5.2, 2), 1e-3)})
    others = pd.DataFrame({"TIME": [3.1, 3.2], "DV": 99.0, "AMT": [50, 0], "EVID": [2, 0], "MDV": [0, 1]})
    return pd.concat([doses, seen, others]).fillna(0).sort_values("TIME").reset_index(drop=True)


def test_one_table_holds_infusions_repeats_and_measurements():
    model = gpopinf.estimate(records(), BOLUS)
    assert means(gpopinf.summary(model)) == pytest.approx({"k": 0.3, "V": 20}, rel=1e-3)
    regimen = pd.DataFrame({"TIME": [0.0], "AMT": 100, "ADDL": 2, "II": 4.0, "route": "iv"})
    with pytest.warns(UserWarning, match="do not use the column.*route"):
        forecast = gpopinf.predict(model, [9.0], doses=regimen)
    assert forecast["DV"].item() == pytest.approx(5 * np.exp(-0.3 * np.array([9, 5, 1])).sum(), rel=2e-3)


@pytest.mark.parametrize(("change", "words"), [({"SS": 1}, "steady state"), ({"RATE": -2}, "RATE"), ({"II": 0}, "II")])
def test_doses_that_cannot_be_followed_are_refused(change, words):
    with pytest.raises(InputError, match=words):
        gpopinf.estimate(records().assign(**change), BOLUS)


@pytest.mark.parametrize("integrator", ["auto", "stiff"])
@pytest.mark.parametrize(
    ("pump", "starts"),
    [("step(-cos(2*pi*t/24) - cos(pi*0.1/24))", 11.95 + 24 * np.arange(4)), ("step(0.05 - abs(t - 33.25))", [33.2])],
)
def test_no_pulse_is_missed(pump, starts, integrator):
    times = np.arange(0.0, 97, 8)
    since = times[:, None] - np.array(starts) - 0.1
    values = 50 * np.exp(-0.05 * times) + np.sum((since > 0) * 4000 * -np.expm1(-0.005) * np.exp(-0.05 * since), axis=1)
    equations = {"equations": {"A": f"200 * {pump} - k * A"}, "parameters": {"k": {"min": 0, "guess": 0.1}}}
    found = summary_of({"t": times, "A": noisy(values)}, equations, integrator=integrator)
    assert means(found)["k"] == pytest.approx(0.05, rel=2e-3)


@pytest.mark.parametrize(("guesses", "leads"), [((1.5, 3, 30), 1.5), ((0.1, 3, 2), 0.09)])
def test_the_optimum_nearest_the_guesses_leads_and_its_mirror_is_named(guesses, leads):
    times = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 9, 12, 24])
    equations = {
        "equations": {"gut": "-ka * gut", "A": "ka * gut - CL / V * A"},
        "parameters": {
            name: {"min": 0, "guess": guess} for name, guess in zip(["ka", "CL", "V"], guesses, strict=True)
        },
        "initial": {"time": 0, "gut": 320, "A": 0},
        "observe": {"conc": "A / V"},
    }
    curve = 320 / 30 * 1.5 / 1.41 * (np.exp(-0.09 * times) - np.exp(-1.5 * times))
    for seed in range(2):
        with pytest.warns(ModelWarning, match="cannot separate this solution from another"):
            found = summary_of({"t": times, "conc": noisy(curve, 0.2, seed)}, equations)
        assert [each["parameters"]["ka"]["mean"] for each in found["optima"]] == pytest.approx(
            [leads, 1.59 - leads], rel=0.2
        )


def test_flasks_that_differ_are_named_and_a_total_is_no_flask():
    rates = {"a": 0.2, "b": 0.25, "c": 0.32, "Total": 0.01}
    rows = [pd.DataFrame({"flask": name, "t": T, "y": np.exp(-k * T)}) for name, k in rates.items()]
    table = pd.concat(rows, ignore_index=True)
    with (
        pytest.warns(ModelWarning, match="'Total' are left out"),
        pytest.warns(ModelWarning, match="experiments differ"),
    ):
        found = summary_of(table.assign(y=noisy(table["y"])), DECAY, group="flask")
    assert len(found["experiments"]) == 3
    assert any("Give k `varies: true`" in text for text in found["warnings"])
    assert found["parameters"]["k"]["lower"] < 0.2 and found["parameters"]["k"]["upper"] > 0.32
    alike = table[:72].assign(y=noisy(np.exp(-0.25 * table["t"][:72])))
    assert not summary_of(alike, DECAY, group="flask")["warnings"]


def test_a_running_total_of_counts_is_named():
    weeks = np.arange(17.0)
    equations = {
        "equations": {"found": "k * (N - found)"},
        "parameters": ["k", "N"],
        "initial": {"time": 0, "found": 0},
    }
    for seed in range(5):
        counts = np.random.default_rng(seed).poisson(np.diff(-2000 * np.exp(-0.2 * weeks)))
        with pytest.warns(ModelWarning, match="looks cumulative"):
            found = summary_of({"week": weeks[1:], "found": counts.cumsum()}, equations, intervals="quick")
        assert any("looks cumulative" in text for text in found["warnings"])


def test_a_stray_time_is_refused():
    with pytest.raises(InputError, match="as far from the others"):
        gpopinf.estimate({"t": np.append(T, 1.7e9), "y": np.append(np.exp(-T), 0)}, DECAY)


def test_a_prior_gives_the_conjugate_posterior():
    values = noisy(2 * T, 3.0)
    equations = LINE | {"parameters": {"a": {"prior": "normal(1.8, 0.1)"}}, "noise": {"y": {"sd": 3.0}}}
    row, precision = summary_of({"t": T, "y": values}, equations)["parameters"]["a"], T @ T / 9 + 100
    mean = (T @ values / 9 + 180) / precision
    expected = stats.norm(mean, precision**-0.5).interval(0.95)
    assert [row["mean"], row["lower"], row["upper"]] == pytest.approx([mean, *expected], rel=1e-3)


def test_a_prior_settles_what_the_data_cannot():
    equations = LINE | {"equations": {"y": "a * b"}, "parameters": {"a": {"prior": "lognormal(4, 0.2)"}, "b": {}}}
    row = summary_of({"t": T, "y": noisy(2 * T)}, equations)["parameters"]["b"]
    assert [row["lower"], row["upper"]] == pytest.approx(0.5 * np.exp([-0.392, 0.392]), rel=0.02)
    with pytest.raises(InputError, match="the prior: .* is not one of uniform"):
        gpopinf.estimate({"t": T, "y": T}, LINE | {"parameters": {"a": {"prior": "gamma(1, 2)"}}})


@pytest.mark.parametrize("kind", ["constant", "proportional", "log-normal", "poisson"])
@allow_warnings("times as much as Poisson counts do")
def test_the_likelihood_is_the_maximum_with_all_constants(kind):
    values = np.round(20 * T * np.exp(noisy(0 * T, 0.2)))
    densities = {
        "constant": lambda mean, sd: stats.norm.logpdf(values, mean, sd),
        "proportional": lambda mean, sd: stats.norm.logpdf(values, mean, sd * mean),
        "log-normal": lambda mean, sd: stats.lognorm.logpdf(values, sd, scale=mean),
        "poisson": lambda mean, sd: stats.poisson.logpmf(values, mean),
    }
    cost = optimize.minimize(
        lambda p: -densities[kind](np.exp(p[0]) * T, np.exp(p[1])).sum(), [3, 0], method="Nelder-Mead"
    ).fun
    found, count = summary_of({"t": T, "y": values}, LINE | {"noise": kind}), 1 + (kind != "poisson")
    expected = [-cost, 2 * cost + 2 * count, 2 * cost + count * np.log(len(T))]
    assert [found[key] for key in ("log_likelihood", "aic", "bic")] == pytest.approx(expected, abs=5e-3)


@allow_warnings(CORRELATED)  # a line is fitted to a decay
def test_models_of_the_same_data_are_ranked(tmp_path):
    files = [str(tmp_path / f"{name}.nc") for name in ("line", "decay", "other")]
    for file, equations, seed in zip(files, [LINE | {"initial": {}}, DECAY, DECAY], [0, 0, 1], strict=True):
        gpopinf.save(gpopinf.estimate({"t": T, "y": noisy(np.exp(-0.2 * T), seed=seed)}, equations), file)
    assert [row["model"] for row in json.loads(show(files[:2], json=True))] == [files[1], files[0]]
    assert "AIC" in show(files[:2], json=False)
    with pytest.raises(InputError, match="different measurements"):
        show(files[1:], json=False)


def test_quick_intervals_say_so_and_otherwise_the_best_fit_comes_first(caplog):
    data = {"t": T, "y": noisy(np.exp(-0.4321 * T), 1e-5)}
    with caplog.at_level(logging.INFO, "gpopinf"):
        slow = summary_of(data, DECAY)
    assert "Best fit so far: k = 0.4321" in caplog.text
    quick = summary_of(data, DECAY, intervals="quick")
    assert any("Gaussian approximation" in text for text in quick["choices"])
    widths = [each["parameters"]["k"]["upper"] - each["parameters"]["k"]["lower"] for each in (slow, quick)]
    assert widths[1] == pytest.approx(widths[0], rel=0.05)


def test_a_steady_start_settles_before_a_switch_at_the_start():
    equations = {
        "equations": {"y": "s * (1 + 2 * step(t)) - k * y"},
        "parameters": {"s": {"min": 0}, "k": {"min": 0}},
        "initial": {"time": 0},
        "steady_start": True,
    }
    model = gpopinf.estimate({"t": T, "y": noisy(4 * (3 - 2 * np.exp(-0.5 * T)))}, equations)
    assert means(gpopinf.summary(model)) == pytest.approx({"s": 2, "k": 0.5}, rel=5e-3)
    assert gpopinf.predict(model, [0.0, 1], parameters={"s": 3, "k": 1})["y"][0] == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("drive", ["delay(u, lag)", "delay(step(t - 2), lag)"])
def test_a_lag_is_estimated(drive):
    inputs = pd.DataFrame({"t": [0, 2, 2, 20], "u": [0, 0, 1, 1.0]})
    equations = {
        "equations": {"y": f"{drive} - k * y"},
        "parameters": {"k": {"min": 0}, "lag": {"min": 0}},
        "initial": {"time": 0, "y": 0},
    }
    data = {"t": T, "y": noisy(-2 * np.expm1(-0.5 * np.maximum(T - 3.3, 0)), 1e-3)}
    assert means(summary_of(data, equations, inputs=inputs)) == pytest.approx({"k": 0.5, "lag": 1.3}, rel=3e-3)
    with pytest.raises(InputError, match="'y' is a state"):
        gpopinf.estimate(data, equations | {"equations": {"y": "-k * delay(y, lag)"}})


def test_a_rise_between_two_samples_does_not_crash():
    times = np.linspace(0, 10, 21)
    equations = {"equations": {"y": "r * y * (1 - y / K)"}, "parameters": ["r", "K"]}
    with (
        pytest.warns(ModelWarning, match="no upper limit on r"),
        pytest.warns(ModelWarning, match="no lower limit on y"),
    ):
        found = summary_of({"t": times, "y": (times > 5) * noisy(np.ones(21), 0.02)}, equations)
    assert means(found)["K"] == pytest.approx(1, rel=0.03) and found["warnings"]


def test_sparse_chaos_is_followed_to_its_true_optimum():
    def rates(_, q):
        return [5 * q[0] - q[1] * q[2], -10 * q[1] + q[0] * q[2], -3.8 * q[2] + q[0] * q[1] / 3]

    times = np.linspace(0, 6, 31)
    path = integrate.solve_ivp(rates, (0, 6), [15, -15, -15], t_eval=times, rtol=1e-9).y
    equations = {"x": "a * x - y * z", "y": "b * y + x * z", "z": "c * z + x * y / d"}
    data = {"t": times} | dict(zip("xyz", path * noisy(np.ones(path.shape), 0.05), strict=True))
    found = summary_of(data, {"equations": equations, "parameters": list("abcd")}, intervals="quick")
    assert means(found) == pytest.approx({"a": 5, "b": -10, "c": -3.8, "d": 3}, rel=0.05)


def test_subjects_that_share_nothing_take_the_same_one_of_two_mirror_optima():
    random, t = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])
    ka, k = (size * random.lognormal(0, 0.3, (6, 1)) for size in (1.5, 0.1))
    y = 10 * ka / (ka - k) * (np.exp(-k * t) - np.exp(-ka * t)) * random.lognormal(0, 0.04, (6, 8))
    equations = {
        "equations": {"gut": "-ka * gut", "A": "ka * gut - k * A"},
        "parameters": {name: {"min": 0, "each": True} for name in ("ka", "k", "V")},
        "initial": {"time": 0, "gut": 320, "A": 0},
        "observe": {"y": "A / V"},
        "group": "id",
    }
    with pytest.warns(ModelWarning, match="cannot separate this solution from another"):
        found = summary_of({"id": np.repeat(range(6), 8), "t": np.tile(t, 6), "y": y.ravel()}, equations)
    assert [found["parameters"][f"ka in id {n}"]["mean"] for n in range(6)] == pytest.approx(ka.ravel(), rel=0.15)
    assert sum("cannot separate this solution from another" in text for text in found["warnings"]) == 1

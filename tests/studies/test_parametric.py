"""Runs at several parameters: forecasts between them, honest bands, and the next run."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import NO_SKILL, allow_warnings, assert_calibrated, band

import gpopinf
from gpopinf import InputError, ModelWarning
from gpopinf.cli.main import main
from gpopinf.models import cases

X, TIMES, AHEAD = np.linspace(0, 1, 14)[1:-1], np.linspace(0, 6, 30), np.linspace(0, 9, 31)
SINES = np.sin(np.pi * np.outer([1, 2], X))


def string(times, k):
    """Its velocity is hidden, its frequencies go as the root of k, and so does its start."""
    return (np.cos(np.outer(times, np.sqrt(k) * np.array([1, 2]))) * [1, 0.3 * np.sqrt(k)]) @ SINES


def diffusion(times, Re):
    return np.exp(-np.outer(times, [2, 8]) / Re) @ SINES


def runs_of(system, values, times=TIMES):
    generator = np.random.default_rng(0)
    fields = [system(times, value) for value in values]
    noisy = [each + 0.03 * each.std() * generator.standard_normal(each.shape) for each in fields]
    return [xr.Dataset({"u": (("time", "x"), each)}, {"time": times}) for each in noisy]


def error(forecast, truth):
    return np.linalg.norm(forecast["u"] - truth) / np.linalg.norm(truth - truth.mean(axis=0))


def width(forecast):
    return float((forecast["u_upper"] - forecast["u_lower"]).mean())


@pytest.fixture(scope="module")
def model():
    values = [1, 1.2, 1.4, 1.6, 2.8, 3]
    return gpopinf.fit(runs_of(string, values), parameters=[{"k": k} for k in values], until=9)


def test_hidden_states_and_the_start_follow_the_parameter(model):
    forecast, truth = gpopinf.predict(model, AHEAD, parameters={"k": 2.2}), string(AHEAD, 2.2)
    assert error(forecast, truth) < 0.06
    assert_calibrated(band(forecast, "u", truth), coverage=0.88, width=6)


def test_the_scale_of_a_parameter_is_found():
    values = [4, 6, 10, 18, 30]
    fitted = gpopinf.fit(runs_of(diffusion, values), parameters=pd.DataFrame({"Re": values}), families="polynomial")
    assert "affine in 1/Re" in gpopinf.summary(fitted)["members"][0]["found"]
    forecast, truth = gpopinf.predict(fitted, AHEAD, parameters="Re=7.5"), diffusion(AHEAD, 7.5)
    assert error(forecast, truth) < 0.05
    assert_calibrated(band(forecast, "u", truth), coverage=0.88, width=4)
    started = gpopinf.predict(fitted, AHEAD, parameters="Re=7.5", start=runs_of(diffusion, [7.5])[0] * 0.8)
    assert error(started, 0.8 * truth) < 0.15


def test_inputs_go_with_parameters():
    fine = np.linspace(0, 9, 181)

    def driven(times, rate, w):
        state = (rate * np.sin(w * times) - w * np.cos(w * times) + w * np.exp(-rate * times)) / (rate**2 + w**2)
        return np.outer(state + np.exp(-rate * times), SINES[0])

    pairs = [(0.4, 1.0), (0.6, 2.2), (0.8, 0.7), (1.0, 1.6), (1.2, 1.2)]
    runs = runs_of(lambda times, pair: driven(times, *pair), pairs)
    inputs = [{"time": fine, "f": np.sin(w * fine)} for _, w in [*pairs, (0, 1.9)]]
    fitted = gpopinf.fit(runs, inputs=inputs[:-1], parameters={"rate": [rate for rate, _ in pairs]})
    forecast = gpopinf.predict(fitted, AHEAD, parameters={"rate": 0.7}, inputs=inputs[-1])
    truth = driven(AHEAD, 0.7, 1.9)
    assert error(forecast, truth) < 0.06
    assert_calibrated(band(forecast, "u", truth), coverage=0.85, width=3)


@allow_warnings(NO_SKILL)
def test_outside_the_range_it_warns_and_widens(model):
    with pytest.warns(ModelWarning, match="'k' is outside the trained range, 1 to 3"):
        outside = gpopinf.predict(model, AHEAD, parameters={"k": 4})
    assert width(outside) > 2 * width(gpopinf.predict(model, AHEAD, parameters={"k": 2.9}))
    assert_calibrated(band(outside, "u", string(AHEAD, 4)), coverage=0.9, width=10)


@allow_warnings("little skill at new parameters")
def test_two_values_do_not_prove_a_line():
    with (
        pytest.warns(ModelWarning, match="took only two values"),
        pytest.warns(ModelWarning, match="too few runs"),
        pytest.warns(ModelWarning, match="is a guess"),
    ):
        fitted = gpopinf.fit(runs_of(diffusion, [4, 30]), parameters=[{"Re": 4}, {"Re": 30}])
        forecast = gpopinf.predict(fitted, AHEAD, parameters={"Re": 12})
    assert_calibrated(band(forecast, "u", diffusion(AHEAD, 12)), coverage=0.9, width=1.5)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_table_of_cases_is_each_case_in_turn(model, monkeypatch, lazy):
    monkeypatch.setattr(cases, "IN_MEMORY_VALUES", 0 if lazy else 10**9)
    with pytest.warns(ModelWarning, match=r"in 1 of 3 cases, such as row 3: 'k' is outside"):
        many = gpopinf.predict(model, AHEAD, parameters=pd.DataFrame({"k": [1.5, 2.5, 3.1]}), draws=60)
    assert many["u"].dims == ("case", "time", "x") and (many["u"].chunks is not None) == lazy
    one = gpopinf.predict(model, AHEAD, parameters={"k": 2.5}, draws=60)
    assert many["k"][1] == one["k"] == 2.5
    np.testing.assert_array_equal(many["u_upper"][1], one["u_upper"])


def test_suggestions_fill_the_gap_and_are_spread_out(model):
    first, second = (each["k"] for each in gpopinf.suggest(model, count=2))
    assert 1.8 < first < 2.6 and abs(first - second) > 0.15
    assert gpopinf.suggest(model, among=[{"k": 1.1}, {"k": 2.3}, {"k": 3}]) == [{"k": 2.3}]
    with pytest.raises(InputError, match="run already"):
        gpopinf.suggest(model, among=[{"k": 3}])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "needs --parameters"),
        ({"K": 2}, "Did you mean 'k'"),
        ("k=two", "NAME=NUMBER"),
        ("k=1,k=2", "twice"),
        ({"k": np.nan}, "has no value"),
        ("cases.csv", "no file"),
    ],
)
def test_bad_cases_are_named(model, given, message):
    with pytest.raises(InputError, match=message):
        gpopinf.predict(model, parameters=given)


def test_what_needs_parameters_or_cannot_use_them_says_so(wave_model):
    with pytest.raises(InputError, match="not fitted with"):
        gpopinf.predict(wave_model, parameters={"k": 1})
    with pytest.raises(InputError, match="only a model from"):
        gpopinf.suggest(wave_model)
    with pytest.raises(InputError, match="paper cannot use --parameters"):
        gpopinf.fit(runs_of(string, [1, 2]), parameters={"k": [1, 2]}, method="paper")


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    values = [4, 6, 10, 18, 30]
    for value, run in zip(values, runs_of(diffusion, values), strict=True):
        pd.DataFrame({"time": TIMES, "a": run["u"][:, 2], "b": run["u"][:, 9]}).to_csv(f"re{value}.csv", index=False)
    (tmp_path / "runs.csv").write_text("file;Re\n" + "".join(f"re{value}.csv;{value},0\n" for value in values[::-1]))
    (tmp_path / "cases.csv").write_text("Re\n5\n20\n")
    assert main(["fit", "re*.csv", "--parameters", "runs.csv", "--families", "polynomial,fallback", "-o", "m.nc"]) == 0
    assert "Each run, forecast without it" in capsys.readouterr().out
    assert main(["suggest", "m.nc", "--count", "2", "--json"]) == 0
    assert [list(each) for each in json.loads(capsys.readouterr().out)] == [["Re"], ["Re"]]
    for command in ("predict m.nc --parameters cases.csv -o f", "predict m.nc --parameters Re=5 -o one"):
        assert main(f"{command}.nc".split()) == main(f"{command}.csv".split()) == 0
    for command in ("show m.nc", "show f.nc --json", "plot m.nc -o m.png", "plot f.nc -o f.png"):
        assert main(command.split()) == 0
    table = pd.read_csv("f.csv")
    np.testing.assert_allclose(table[table["Re"] == 20]["a"], diffusion(TIMES, 20)[:, 2], atol=0.03)

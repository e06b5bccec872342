"""Later measurements, taken into a reduced model or an ODE."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import (
    CORRELATED,
    DECAY,
    NO_SKILL,
    ROOT,
    SIR,
    allow_warnings,
    assert_calibrated,
    band,
    epidemic,
    relative,
    solution,
    waves,
)

import gpopinf
from gpopinf import InputError, ModelWarning
from gpopinf.cli.main import main
from gpopinf.kinds import read_model
from gpopinf.statespace.extended import Nodes, run_filter
from gpopinf.statespace.measurements import Measurements

TIMES = np.arange(0, 26, 0.05)


def lorenz(start, times, rho=28):
    return solution(
        lambda _, y: [10 * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]], start, times
    )


def table(states, first, last, noise=0.0, columns="xyz"):
    noisy = states + 8 * noise * np.random.default_rng(first).standard_normal(states.shape)
    frame = pd.DataFrame({"time": TIMES} | dict(zip("xyz", noisy.T, strict=True)))
    return frame[(first <= TIMES) & (last > TIMES)][["time", *columns]]


def bands(forecast, truth, names):
    return [band(forecast, name, truth[name]) for name in names]


def width(forecast, name):
    return float((forecast[f"{name}_upper"] - forecast[f"{name}_lower"]).mean())


@pytest.fixture(scope="module")
def states():
    return lorenz([-5.0, -7, 20], TIMES)


@pytest.fixture(scope="module")
def chaos(states):
    return gpopinf.fit(table(states, 0, 10, 0.02))


@pytest.mark.parametrize("first", [10, 20])
def test_one_noisy_column_gives_all_three_states(chaos, states, first):
    before = chaos.copy(deep=True)
    newer, truth = gpopinf.update(chaos, table(states, first, 25, 0.05, "x")), table(states, 21, 25.3)
    forecast = gpopinf.predict(newer, truth["time"])
    assert all(np.std(forecast[name].values - truth[name]) < 0.04 * truth[name].std() for name in "xyz")
    assert_calibrated(*bands(forecast, truth, "xyz"), coverage=0.85, width=2.5)
    assert width(forecast, "z") < 1.5
    xr.testing.assert_identical(chaos, before)


def test_a_column_that_cannot_tell_two_mirror_images_apart_leaves_wide_bands(chaos, states):
    with pytest.warns(ModelWarning, match="do not fix the state"):
        newer = gpopinf.update(chaos, table(states, 22, 25, 0.05, "z"))
    truth = table(states, 23, 25)
    with pytest.warns(ModelWarning, match="do not fix the state"):
        forecast = gpopinf.predict(newer, truth["time"])
    assert_calibrated(*bands(forecast, truth, "xy"), coverage=0.9, width=1.5)
    assert relative(forecast["z"], truth["z"]) < 0.02


@allow_warnings(NO_SKILL)
def test_a_changed_system_contradicts_the_model(chaos, states):
    changed = np.vstack([states[:200], lorenz(states[200], TIMES[:-200], rho=38)])
    with pytest.warns(ModelWarning, match="contradict the model"):
        newer = gpopinf.update(chaos, table(changed, 10, 14, 0.05, "x"))
    assert gpopinf.summary(newer)["updates"][0]["contradicts"]
    with pytest.warns(ModelWarning, match="contradict the model"):
        gpopinf.predict(newer, [14.1])


@pytest.mark.parametrize("families", ["polynomial", "oscillators", None])
def test_three_sensors_sharpen_a_whole_field(wave_data, families):
    model, ahead = gpopinf.fit(wave_data, families=families), np.linspace(58, 70, 25)
    sensors = waves(np.linspace(40, 60, 80), noise=0.1, seed=5)[["u"]].isel(x=[30, 4, 17])
    old, new = (gpopinf.predict(each, ahead) for each in (model, gpopinf.update(model, sensors)))
    assert relative(new["p"] - 1e5, waves(ahead)["p"] - 1e5) < 0.06
    assert_calibrated(*bands(new, waves(ahead), "up"), coverage=0.87, width=2.5)
    assert new["reduced_draws"].std("draw").mean() < 0.6 * old["reduced_draws"].std("draw").mean()


@allow_warnings(NO_SKILL)
def test_red_noise_agrees_with_the_gaussian_conditional():

    generator, times = np.random.default_rng(1), np.arange(330.0)
    level = np.linalg.cholesky(np.exp(-np.abs(times[:, None] - times) / 8)) @ generator.standard_normal(330)
    values = level + 0.3 * generator.standard_normal(330)
    model = gpopinf.fit({"time": times[:300], "y": values[:300]}, families="fallback", scale="none")
    rows = np.append(np.arange(300), [303, 304, 310, 329])
    newer = gpopinf.update(model, {"time": times[rows[300:]], "y": values[rows[300:]]})
    member, wanted = read_model(model).fitted.calibration.members[0], np.array([304.0, 307, 329, 331, 340])
    process = member.processes[0]

    def kernel(one, other):
        return 1e4 + process.variance * np.exp(-process.rate / member.span * np.abs(one[:, None] - other))

    weights = np.linalg.solve(kernel(times[rows], times[rows]) + process.noise * np.eye(304), values[rows])
    np.testing.assert_allclose(gpopinf.predict(newer, wanted)["y"], kernel(wanted, times[rows]) @ weights, atol=0.01)


def test_updates_in_turn_are_one_update_and_survive_a_file(wave_model, tmp_path):
    later, ahead = waves(np.linspace(16, 30, 30), noise=0.1, seed=2), np.linspace(10, 36, 14)
    gpopinf.save(gpopinf.update(wave_model, later.isel(time=slice(12))), tmp_path / "m.nc")
    with pytest.warns(ModelWarning, match=r"12 times up to .* are left out"):
        twice = gpopinf.update(gpopinf.load(tmp_path / "m.nc"), later)
    one, two = (gpopinf.predict(each, ahead) for each in (gpopinf.update(wave_model, later), twice))
    assert relative(two["u"], one["u"]) < 0.002 and len(gpopinf.summary(twice)["updates"]) == 2
    assert gpopinf.predict(twice)["time"][-1] > 40


def test_sensors_come_as_gaps_as_positions_or_as_a_long_table(wave_model):
    whole = waves(np.linspace(16, 22, 15), noise=0.1, seed=2)[["u"]]
    few = whole.isel(x=[3, 20])
    listed = xr.Dataset(
        {"u": (("time", "probe"), few["u"].values)}, {"time": few["time"], "x": ("probe", few["x"].values)}
    )
    forms = [
        whole.where(whole["x"].isin(few["x"])),
        listed,
        few.to_dataframe().reset_index(),
        [few.isel(x=k) for k in (0, 1)],
    ]
    expected = gpopinf.predict(gpopinf.update(wave_model, few), [23])["p"]
    assert abs(expected - gpopinf.predict(wave_model, [23])["p"]).max() > 0.01
    for form in forms:
        np.testing.assert_allclose(gpopinf.predict(gpopinf.update(wave_model, form), [23])["p"], expected, atol=1e-4)


def test_a_complex_field_is_measured_only_where_it_is_given():
    times, x = np.arange(60) * 0.2, np.linspace(0, 6, 12)
    noise = 0.02 * np.random.default_rng(0).standard_normal((60, 12))
    data = xr.Dataset({"z": (("time", "x"), np.exp(1j * (x - times[:, None])) + noise)}, {"time": times, "x": x})
    model = gpopinf.fit(data.isel(time=slice(40)), families="oscillators")
    newer = gpopinf.update(model, data.isel(time=slice(40, 60), x=[3, 9]))
    assert gpopinf.summary(newer)["updates"][0]["values"] == 20 * 2 * 2


def test_an_offset_sensor_contradicts_the_model(wave_model):
    with pytest.warns(ModelWarning, match="contradict the model: from about 16"):
        gpopinf.update(wave_model, waves(np.linspace(16, 22, 15), noise=0.1)[["u"]].isel(x=[3]) + 1)


def test_measurements_that_refute_a_member_take_its_weight():
    def tide(hours):
        return np.cos(2 * np.pi * hours / 12.42) + 0.45 * np.cos(2 * np.pi * hours / 23.93 + 1)

    hours, ahead = np.arange(288.0), np.arange(288.0, 312)
    level = tide(hours) + 0.2 * np.random.default_rng(0).standard_normal(288)
    model = gpopinf.fit({"time": hours[:192], "y": level[:192]}, until=312)
    newer = gpopinf.update(model, {"time": hours[192:], "y": level[192:]})
    before, after = read_model(model).fitted.calibration, read_model(newer).fitted.continued.calibration
    orbit = [member.family for member in before.members].index("periodic")  # the two tides have no common period
    old, new = (each.mean_risk[orbit] / each.mean_risk.min() for each in (before, after))
    assert new > 3 * old and relative(gpopinf.predict(newer, ahead)["y"], tide(ahead)) < 0.08


def test_a_pattern_that_the_basis_lacks_widens_the_bands_and_is_reported():
    def field(times, noise=0.0):
        x, late = np.linspace(0, 2 * np.pi, 40, endpoint=False), np.maximum(times - 15, 0)[:, None]
        u = np.sin(x - times[:, None]) + 0.03 * late * np.cos(5 * x)
        u += noise * np.random.default_rng(len(times)).standard_normal(u.shape)
        return xr.Dataset({"u": (("time", "x"), u)}, {"time": times, "x": x})

    model, ahead = gpopinf.fit(field(np.linspace(0, 15, 60), 0.02)), np.linspace(23, 26, 7)
    with pytest.warns(ModelWarning, match="out of the model's basis"):
        newer = gpopinf.update(model, field(np.linspace(15.2, 22, 30), 0.02))
    with pytest.warns(ModelWarning, match="out of the model's basis"):
        forecast = gpopinf.predict(newer, ahead)
    assert_calibrated(band(forecast, "u", field(ahead)["u"]), coverage=0.9, width=1.5)
    assert width(forecast, "u") < 1.5


def test_noisier_sensors_are_not_taken_for_signal_outside_the_basis(wave_model):
    newer = gpopinf.update(wave_model, waves(np.linspace(16, 22, 30), noise=0.3, seed=2))
    assert read_model(newer).fitted.update.truncation is None


def test_a_filter_that_diverges_loses_to_the_other_passes():
    class Diverging:
        rough = np.zeros(5)

        def prior(self):
            return np.zeros(5), np.eye(5)

        def advance(self, node, mean, covariance):
            return mean, np.eye(5), np.full((5, 5), np.inf)

        def observe(self, node, mean):
            return mean, np.eye(5)

    times, rows = np.arange(1.0, 4), np.tile(np.eye(5), (3, 1, 1))
    data = Measurements(times, rows, np.ones((3, 5)), np.full(3, 5), np.ones(3))
    with np.errstate(invalid="ignore"):
        assert run_filter(Diverging(), Nodes.along(0.0, times, 1.0), data, 1.0, False).likelihood < -1e99


def test_inputs_go_on_through_an_update():
    fine = np.linspace(0, 40, 801)
    drive = pd.DataFrame({"time": fine, "f": np.sin(fine) + np.sin(0.37 * fine)})
    y = solution(lambda t, y: -0.5 * y + np.sin(t) + np.sin(0.37 * t), [1.0], fine)[:, 0]
    data = pd.DataFrame({"time": fine, "y": y + 0.02 * np.random.default_rng(0).standard_normal(801)})
    model = gpopinf.fit(data[:401:5], inputs=drive[:401])
    with pytest.raises(InputError, match="the update needs them from 20 to 30"):
        gpopinf.update(model, data[405:601:5])
    newer = gpopinf.update(model, data[405:601:5], inputs=drive[400:601])
    forecast = gpopinf.predict(newer, fine[600:], inputs=drive[600:])
    assert relative(forecast["y"], y[600:]) < 0.03 and forecast.attrs["training_end"] == 30


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (waves([1.0, 2, 3]), "no measurements after 15"),
        (waves([16.0, 17]).rename(u="a", p="b"), "u, p"),
        (waves([16.0, 17]).isel(x=[1, 2]).assign_coords(x=[1.0, 9]), "at 9.0, which is not on the model's grid"),
        (waves([16.0, 17]).isel(x=[1, 2]).drop_vars("x"), "give their coordinates"),
        (waves([16.0, 17]) * np.nan, "no values"),
    ],
)
def test_bad_measurements_are_named(wave_model, data, message):
    with pytest.raises(InputError, match=message):
        gpopinf.update(wave_model, data)


@pytest.mark.parametrize(("name", "message"), [("reduced-refined", "format 1"), ("reduced-paper", "--method paper")])
def test_models_that_cannot_be_updated_say_why(name, message):
    with pytest.raises(InputError, match=message):
        gpopinf.update(gpopinf.load(ROOT / f"tests/formats/1/{name}-model.nc"), waves([16.0, 17], points=6))


def test_an_odes_update_is_its_estimate_from_all_the_data():
    data = pd.DataFrame(epidemic(np.arange(0, 40.0), noise=0.05))
    data.loc[8:, "S"] = np.nan
    early = gpopinf.estimate(data[:8], SIR)
    old, new, whole = (
        gpopinf.summary(each)["parameters"]
        for each in (early, gpopinf.update(early, data[8:][["time", "I"]]), gpopinf.estimate(data, SIR))
    )
    for name in ("beta", "gamma"):
        assert new[name] == pytest.approx(whole[name], rel=0.01) and new[name]["sd"] < 0.5 * old[name]["sd"]


@allow_warnings(CORRELATED)
def test_an_ode_takes_a_new_column_and_notices_a_change():
    data = pd.DataFrame(epidemic(np.arange(0, 40.0), noise=0.03))
    early = gpopinf.estimate(data[:20][["time", "I"]], SIR)
    assert set(gpopinf.summary(gpopinf.update(early, data[20:]))["noise_sd"]) == {"S", "I"}
    old = gpopinf.load(ROOT / "tests/formats/1/ode-refined-model.nc")
    newer = gpopinf.update(old, epidemic(np.arange(30, 40.0), 0.001, seed=3))
    assert gpopinf.summary(newer)["parameters"]["beta"]["mean"] == pytest.approx(0.8, rel=0.002)
    with pytest.warns(ModelWarning, match="contradict the model"):
        gpopinf.update(early, data[20:][["time", "I"]].assign(I=lambda each: each["I"] + 5 * (each["time"] - 20)))


def test_groups_errors_and_doses_go_on_through_an_update():
    times, generator = np.arange(0.5, 20), np.random.default_rng(0)
    doses = pd.DataFrame({"time": [0, 12], "amount": [4.0, 3.0]})
    level = 4 * np.exp(-0.3 * times) + 3 * np.exp(-0.3 * (times - 12)) * (times > 12)
    rows = [
        pd.DataFrame({"id": k, "time": times, "y": level + 0.05 * generator.standard_normal(20), "e": 0.05})
        for k in "ab"
    ]
    data = pd.concat(rows)
    equations = DECAY | {"group": "id", "doses": {"y": "amount"}, "initial": {"y": 0}, "noise": {"y": {"sd": "e"}}}
    early = gpopinf.estimate(data[data["time"] < 10], equations, doses=doses[:1])
    newer = gpopinf.update(early, data[data["time"] > 10], doses=doses[1:])
    new, whole = (
        gpopinf.summary(each)["parameters"]["k"] for each in (newer, gpopinf.estimate(data, equations, doses=doses))
    )
    assert new == pytest.approx(whole, rel=1e-3)
    assert relative(gpopinf.predict(newer, times, experiment="b")["y"], level) < 0.02


def test_the_commands(chaos, states, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gpopinf.save(chaos, "m.nc")
    table(states, 10, 12, 0.05, "y").to_csv("y.csv", index=False)
    assert main(["update", "m.nc", "y.csv", "-o", "m.nc"]) == 2
    assert main(["update", "m.nc", "y.csv", "-o", "n.nc"]) == 0
    assert "updated with 40 values from 10 to 11.95" in capsys.readouterr().out
    assert main(["show", "n.nc", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["updates"][0]["contradicts"] is False
    assert main(["predict", "n.nc", "-o", "f.nc"]) == main(["plot", "n.nc", "-o", "n.png"]) == 0

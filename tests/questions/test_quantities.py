import numpy as np
import pandas as pd
import pytest
import xarray as xr
from heated_rod import ROUNDING, TIMES, design, error, inner, runs, temperatures
from helpers import SIR, assert_calibrated, band, epidemic, relative

import gpopinf
from gpopinf import InputError, ModelWarning
from gpopinf.cli.main import main

CASE = {"power": 200, "k": 0.05, "h": 0.8}


def test_each_function_against_numpy(rod_model):
    field, x = temperatures(CASE)[0], np.linspace(0, 1, 21)
    probe = np.array([np.interp(0.33, x, row) for row in field])
    expected = {
        "min(T) + 0": field.min(),
        "mean(T)": field.mean(),
        "space_max(T)": field.max(axis=1),
        "space_min(T)": field.min(axis=1),
        "at(T, 0.33)": probe,
        "integral(space_mean(T) - 300) / power": np.trapezoid(field.mean(axis=1) - 300, TIMES) / 200,
        "final(at(T, 0.33) * t)": 3 * probe[-1],
        "crossing(at(T, 0.33), 315)": np.interp(315, probe[:3], TIMES[:3]),
        "max(peak, 100) - 300": field.max() - 300,
    }
    named = {f"q{k}": text for k, text in enumerate(expected)}
    forecast = gpopinf.predict(rod_model, parameters=CASE, quantities=named, draws=100)
    for name, text in named.items():
        assert relative(forecast[name], expected[text]) < 0.005, text
        assert forecast[f"{name}_draws"].sizes["draw"] == 100


def test_means_use_the_weights_of_the_fit():
    cases, weights = design(8), np.linspace(1, 9, 21)
    model = gpopinf.fit(runs(cases), parameters=cases, families="fallback", weights=weights, quantities="m=mean(T)")
    expected = np.average(temperatures(CASE)[0], axis=1, weights=weights).mean()
    assert gpopinf.predict(model, parameters=CASE)["m"] == pytest.approx(expected, abs=0.05)


def test_bands_hold_at_the_peaks_and_a_learned_peak_is_surer():
    bands, misses = {"T": [], "peak": [], "drawn": []}, []
    for seed in range(4):
        trained, cases = design(12, seed), inner(15, 10 + seed)
        model = gpopinf.fit(runs(trained), parameters=trained, families="fallback", quantities={"peak": "max(T)"})
        forecast = gpopinf.predict(model, parameters=cases, quantities={"drawn": "max(T + 0)"}, draws=120)
        truth = temperatures(cases)
        peaks, hottest = truth.max(axis=(1, 2)), truth.reshape(15, -1).argmax(axis=1)
        fields = forecast[["T", "T_lower", "T_upper"]]
        at_peaks = {name: field.values.reshape(15, -1)[np.arange(15), hottest] for name, field in fields.items()}
        bands["T"].append(band(at_peaks, "T", peaks, ROUNDING))
        for name in ("peak", "drawn"):
            bands[name].append(band(forecast, name, peaks, ROUNDING))
        misses.append([error(forecast[name], peaks) for name in ("peak", "drawn")])
    assert_calibrated(*bands["T"], coverage=0.88, width=1.5)
    assert_calibrated(*bands["peak"], coverage=0.88, width=2)
    assert_calibrated(*bands["drawn"], coverage=0.88, width=1.5)
    assert np.mean(misses, axis=0)[0] < min(0.02, np.mean(misses, axis=0)[1])


def test_a_level_that_is_never_reached_is_reported(rod_model):
    with pytest.warns(ModelWarning, match="100% of the paths"):
        forecast = gpopinf.predict(rod_model, parameters=CASE, quantities={"when": "crossing(space_max(T), 900)"})
    assert np.isinf(forecast["when_upper"]) and gpopinf.summary(forecast)["quantities"]["when"]["never"] == 1


def test_a_table_of_cases_gives_a_row_for_each(rod_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gpopinf.save(rod_model, "model.nc")
    inner(3).to_csv("cases.csv", index=False)
    assert (
        main(["predict", "model.nc", "--parameters", "cases.csv", "--quantity", "low=min(T,400)*0+1", "-o", "a.csv"])
        == 2
    )
    assert main(["predict", "model.nc", "--parameters", "cases.csv", "--quantity", "m=mean(T)", "-o", "out.csv"]) == 0
    table = pd.read_csv("out.csv")
    assert (
        relative(table[["k", "peak"]], np.column_stack([inner(3)["k"], temperatures(inner(3)).max(axis=(1, 2))])) < 1e-3
    )
    assert (table["m_lower"] < table["m_upper"]).all()


@pytest.mark.parametrize(
    ("quantities", "message"),
    [
        ({"q": "max(U)"}, "'U' is not defined"),
        ({"q": "__import__('os')"}, "not a known function"),
        ({"q": "T - 273"}, "is a field along x"),
        ({"q": "integral(T)"}, "needs a series"),
        ({"q": "at(T, 7)"}, "outside 0 to 1"),
        ({"q": "at(T, 0.1, 0.2)"}, "needs 1 coordinate"),
        ({"q": "crossing(space_max(T))"}, "takes 2 argument"),
        ({"T_lower": "max(T)"}, "is taken"),
        ({"a b": "max(T)"}, "cannot name"),
        (["max(T)"], "NAME="),
    ],
)
def test_mistakes(rod_model, quantities, message):
    with pytest.raises(InputError, match=message):
        gpopinf.predict(rod_model, parameters=CASE, quantities=quantities, draws=50)


def test_a_point_of_a_plane_and_of_scattered_nodes():
    times, x, y = np.linspace(0, 6, 30), np.linspace(0, 1, 6), np.linspace(0, 2, 5)
    plane = xr.DataArray(np.sin(times)[:, None, None] * (x[:, None] + 3 * y), {"time": times, "x": x, "y": y}, name="u")
    nodes = plane.stack(node=["x", "y"]).reset_index("node").isel(node=slice(1, None))
    for data in (plane, nodes):
        model = gpopinf.fit(data, families="oscillators")
        forecast = gpopinf.predict(model, times, quantities={"s": "at(u, 0.33, 1.2)"}, draws=50)
        assert relative(forecast["s"], 3.93 * np.sin(times)) < 1e-3


def test_an_odes_report_and_what_if():
    days = np.linspace(0, 30, 301)
    model = gpopinf.estimate(
        epidemic(np.arange(30.0), 0.02), SIR | {"report": {"top": "max(I) / N", "R0": "beta/gamma"}}
    )
    forecast = gpopinf.predict(model, days, quantities={"late": "crossing(S, 500) * gamma"})
    truth = epidemic(days)
    assert forecast["top_lower"] < truth["I"].max() / 1000 < forecast["top_upper"]
    assert forecast["top_upper"] - forecast["top_lower"] < 0.01 * forecast["top"]  # half the noise of one measurement
    assert forecast["late"] == pytest.approx(0.25 * np.interp(-500, -truth["S"], days), rel=0.02)
    halted = gpopinf.predict(model, days, parameters=[{"beta": 0.0}, {"beta": 0.8}])
    assert relative(halted["I"][0], 5 * np.exp(-0.25 * days)) < 0.02 and halted["I_lower"][0, 40] < halted["I"][0, 40]
    assert halted["top"].values == pytest.approx([0.005, truth["I"].max() / 1000], rel=0.02)

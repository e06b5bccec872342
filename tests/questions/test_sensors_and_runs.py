"""From sensors to parameters, where to measure, and what to run next."""

import numpy as np
import pandas as pd
import pytest
from heated_rod import RANGES, ROUNDING, design, inner, runs, temperatures
from helpers import allow_warnings, assert_calibrated, band

import gpopinf
from gpopinf import InputError, ModelWarning
from gpopinf.cli.main import main


def measured(case, places, seed=0, noise=0.3):
    run = runs(case)[0].sel(x=places, method="nearest")
    return run + noise * np.random.default_rng(seed).standard_normal(run["T"].shape)


def test_parameters_and_the_field_from_three_sensors(rod_model, tmp_path):
    ratios, bands = [], []
    for k, case in inner(6).iterrows():
        gpopinf.save(gpopinf.update(rod_model, measured(case, [0.1, 0.35, 0.8], k)), tmp_path / "run.nc")
        found = gpopinf.summary(updated := gpopinf.load(tmp_path / "run.nc"))["parameters"]
        ratios += [(found[name]["mean"] - case[name]) / found[name]["sd"] for name in RANGES]
        forecast = gpopinf.predict(updated, draws=200)
        bands.append(band(forecast, "T", temperatures(case)[0], ROUNDING))
        assert np.sqrt(np.mean((forecast["T"].values - temperatures(case)[0]) ** 2)) < 0.3 / 2  # half the noise
        assert found["power"]["sd"] < 6
    assert 0.5 < np.sqrt(np.mean(np.square(ratios))) < 1.5
    assert_calibrated(*bands, coverage=0.88, width=1.5)


def test_a_second_update_adds_to_the_first(rod_model):
    case = inner(1).iloc[0]
    with pytest.warns(ModelWarning, match="say little of|cannot tell"):
        first = gpopinf.update(rod_model, measured(case, [0.35]).isel(time=[3]))
    second = gpopinf.update(first, measured(case, [0.1, 0.8], 1))
    before, after = (gpopinf.summary(each) for each in (first, second))
    assert after["parameters"]["k"]["sd"] < before["parameters"]["k"]["sd"] / 2
    assert len(after["updates"]) == 2 and not after["warnings"]


def test_measurements_that_no_parameters_fit(rod_model):
    run = measured(inner(1).iloc[0], [0.1, 0.35, 0.8])
    with pytest.warns(ModelWarning, match="no parameters near the trained ranges fit"):
        gpopinf.update(rod_model, run + 8 * np.sin(3 * run["time"]))


@allow_warnings("no parameters near the trained ranges fit")  # false: the measurements are only noisy
def test_placed_sensors_beat_idle_ones(rod_model):
    rows, case = gpopinf.suggest(rod_model, sensors=2), inner(1).iloc[0]
    assert [row["variable"] for row in rows] == ["T", "T"]

    def width(places):
        forecast = gpopinf.predict(gpopinf.update(rod_model, measured(case, sorted(places), noise=1.0)))
        return float((forecast["T_upper"] - forecast["T_lower"]).mean())

    assert width([row["x"] for row in rows]) < 0.6 * width([0.95, 1.0])


def test_sensors_for_other_kinds_of_model(wave_model, sir_model):
    assert len({(row["variable"], row["x"]) for row in gpopinf.suggest(wave_model, sensors=4)}) == 4
    with pytest.raises(InputError, match="only 2 places"):
        gpopinf.suggest(sir_model, sensors=3)


def test_a_first_design(capsys):
    assert main(["suggest", "--ranges", "k=-0.5:0.5,h=1:12", "--count", "12"]) == 0
    header, *rows = capsys.readouterr().out.split()
    table = np.array([row.split(",") for row in rows], dtype=float)
    assert header == "k,h" and sorted(table[:, 1]) == list(range(1, 13)) and abs(np.corrcoef(table.T)[0, 1]) < 0.3
    assert gpopinf.suggest(None, 5, ranges=RANGES, seed=1) != gpopinf.suggest(None, 5, ranges=RANGES, seed=2)
    for arguments in ([], ["--ranges", "k=2:1"], ["--ranges", "k=1"]):
        assert main(["suggest", *arguments]) == 2


def test_runs_for_a_quantity_go_where_it_is_unknown():
    cases = design(10).assign(h=np.append(np.linspace(0.4, 0.6, 9), 1.2))
    model = gpopinf.fit(cases.assign(wave=np.sin(6 * cases["h"])), parameters=list(RANGES))
    chosen = pd.DataFrame(gpopinf.suggest(model, 2, target="wave"))
    assert chosen["h"].between(0.7, 1.15).all() and np.ptp(chosen["h"]) > 0.05
    with pytest.raises(InputError, match="'wav' is not defined"):
        gpopinf.suggest(model, target="wav")

"""Steady studies, several fidelities, and studies that are large."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from heated_rod import RANGES, ROUNDING, TIMES, design, error, inner, runs, temperatures
from helpers import allow_warnings, assert_calibrated, band

import gpopinf
from gpopinf import InputError, ModelWarning
from gpopinf.cli.main import main

CASES = inner(20)


def save_as_table(run, path):
    run.to_dataframe().to_csv(path)


@pytest.mark.parametrize("layout", ["attributes", "table", "profiles", "dimension"])
def test_steady_fields(layout, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trained = design(12)
    steady = [run.isel(time=5, drop=True) for run in runs(trained)]
    if layout == "dimension":
        data, parameters = (
            xr.concat(steady, "run").assign_coords({name: ("run", trained[name]) for name in RANGES}),
            list(RANGES),
        )
    else:
        data = [f"run{k:02}.{'csv' if layout == 'profiles' else 'nc'}" for k in range(12)]
        for run, path, (_, row) in zip(steady, data, trained.iterrows(), strict=True):
            save_as_table(run, path) if layout == "profiles" else run.assign_attrs(row).to_netcdf(path)
        parameters = list(RANGES) if layout == "attributes" else trained
    gpopinf.save(gpopinf.fit(data, parameters=parameters), "model.nc")
    forecast, truth = gpopinf.predict(gpopinf.load("model.nc"), parameters=CASES, draws=200), temperatures(CASES)[:, 5]
    assert "time" not in forecast.variables and error(forecast["T"], truth) < 0.02
    assert_calibrated(band(forecast, "T", truth, ROUNDING), coverage=0.88, width=2)
    assert main(["predict", "model.nc", "--parameters", "power=200,k=0.05,h=0.8", "-o", "one.nc"]) == 0
    assert main(["plot", "one.nc", "-o", "one.png"]) == 0
    assert (
        main(["predict", "model.nc", "--parameters", "power=200,k=0.05,h=0.8", "--times", "0:1:3", "-o", "f.nc"]) == 2
    )


@pytest.mark.parametrize("apart", [False, True])
def test_a_table_of_results(apart, tmp_path, monkeypatch):
    def results(cases):
        return pd.DataFrame({"peak": temperatures(cases).max(axis=(1, 2)), "ratio": cases["k"] / cases["h"]})

    monkeypatch.chdir(tmp_path)
    trained = design(14)
    pd.concat([*[trained] * (not apart), results(trained)], axis=1).to_csv("results.csv", index=False)
    trained.to_csv("design.csv", index=False)
    CASES.to_csv("cases.csv", index=False)
    assert main(["fit", "results.csv", "--parameters", "design.csv" if apart else "power,k,h", "-o", "model.nc"]) == 0
    assert main(["predict", "model.nc", "--parameters", "cases.csv", "-o", "out.csv"]) == 0
    assert all(error(pd.read_csv("out.csv")[name], truth.to_numpy()) < 0.03 for name, truth in results(CASES).items())
    found = gpopinf.summary(gpopinf.explore(gpopinf.load("model.nc")))
    assert found["sobol"]["ratio"]["power"]["total"]["estimate"] < 0.01


@allow_warnings("the measurements (cannot tell|say little)")  # the forecast repeats them
def test_a_steady_run_is_measured():
    trained, case = design(12), CASES.iloc[0]
    model = gpopinf.fit([run.isel(time=5, drop=True) for run in runs(trained)], parameters=trained)
    run = runs(case)[0].isel(time=5, drop=True)
    with pytest.warns(ModelWarning, match="cannot tell|say little"):
        updated = gpopinf.update(model, run + 0.1 * np.random.default_rng(0).standard_normal(21))
    assert np.abs(gpopinf.predict(updated)["T"] - run["T"]).max() < 0.2


@allow_warnings("too few runs", "'power' is outside the trained range")
def test_coarse_runs_help_and_misleading_ones_do_no_harm():
    fine, coarse, truth = design(4, 5), design(16), temperatures(CASES)
    rough = [0.9 * run.isel(time=slice(None, None, 3)) + 25 for run in runs(coarse, 9)]
    table = pd.concat([coarse.assign(cells=9), fine.assign(cells=21)])

    def scored(data, parameters, **settings):
        model = gpopinf.fit(data, parameters=parameters, families="fallback", **settings)
        forecast = gpopinf.predict(model, parameters=CASES, draws=200)
        assert_calibrated(band(forecast, "T", truth, ROUNDING), coverage=0.88, width=3.5)
        return error(forecast["T"], truth), gpopinf.summary(model)["choices"]

    alone = scored(runs(fine), fine)[0]
    together, choices = scored(rough + runs(fine), table, fidelity="cells")
    assert together < alone / 4 and any("16 coarser runs helped" in each for each in choices)
    with pytest.warns(ModelWarning, match="did not help"):
        assert scored(rough[5:] + rough[:5] + runs(fine), table, fidelity="cells")[0] < 1.2 * alone
    with pytest.raises(InputError, match="'mesh' is neither"):
        gpopinf.fit(rough + runs(fine), parameters=table, fidelity="mesh")
    with pytest.raises(InputError, match="does not cover"):
        gpopinf.fit(
            [run.assign_coords(x=1000 * run["x"]) for run in rough] + runs(fine), parameters=table, fidelity="cells"
        )


def test_a_large_study_fits_its_dynamics_briefly_and_can_still_use_them():
    trained, case = design(24), {"power": 200, "k": 0.05, "h": 0.8}
    model = gpopinf.fit(runs(trained), parameters=trained)
    assert any("only briefly" in each for each in gpopinf.summary(model)["choices"])
    assert error(gpopinf.predict(model, parameters=case)["T"], temperatures(case)[0]) < 0.005
    started = gpopinf.predict(model, TIMES[4:], parameters=case, start=runs(case)[0].isel(time=[4]))
    assert_calibrated(band(started, "T", temperatures(case)[0, 4:], ROUNDING), coverage=0.8, width=2.5)

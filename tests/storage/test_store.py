import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, allow_warnings, relative
from hypothesis import given, settings
from hypothesis import strategies as st

import gpopinf
from gpopinf.storage.atomic import replacing
from gpopinf.storage.spreadsheets import write_csv

STORED = ROOT / "tests" / "formats"


@pytest.mark.parametrize(
    ("folder", "name"),
    [(path.parent.name, path.name.removesuffix("-model.nc")) for path in sorted(STORED.glob("*/*-model.nc"))],
)
def test_files_of_every_released_format_open_and_predict(folder, name):
    model, stored = (gpopinf.load(STORED / folder / f"{name}-{kind}.nc") for kind in ("model", "forecast"))
    assert gpopinf.summary(model)["method"] == name.partition("-")[2]
    case = {name: float(stored[name]) for name in gpopinf.summary(model).get("parameter_ranges", {})}
    again = gpopinf.predict(model, stored["time"].values, draws=50, parameters=case or None)
    for variable in gpopinf.summary(stored)["variables"]:
        named = {"long_name": variable}  # what `save` adds for CF, where there is none
        assert named | again[variable].attrs == named | stored[variable].attrs
        for suffix in ("", "_lower", "_upper"):
            assert relative(again[variable + suffix], stored[variable + suffix]) < 1e-3


@settings(max_examples=10)
@given(
    names=st.lists(
        st.sampled_from(["mode", "state", "a b", "x$y$", "é", "draw", "point", "mean"]),
        min_size=3,
        max_size=3,
        unique=True,
    ),
    order=st.permutations(range(3)),
    dated=st.booleans(),
    method=st.sampled_from(["paper", "refined"]),
)
@allow_warnings("20 draws give too narrow")
def test_a_round_trip_keeps_everything(tmp_path_factory, names, order, dated, method):
    t = np.arange(24.0)
    values = np.sin(0.4 * t[:, None, None] + np.arange(6).reshape(2, 3)) + 0.01 * np.random.default_rng(0).random(
        (24, 2, 3)
    )
    values[:, 0, 1] = np.nan
    times = np.datetime64("2020-01-01", "ns") + t.astype("timedelta64[h]") if dated else t
    field = xr.DataArray(values, {"time": times, names[1]: ["n", "s"], names[2]: [1.0, 2, 4]}, attrs={"units": "K"})
    field = field.transpose(*(field.dims[k] for k in order)).rename(names[0])
    model, path = (
        gpopinf.fit(field, method=method, rank=2, operators="cA"),
        tmp_path_factory.mktemp("store") / "a b.nc",
    )
    forecast = gpopinf.predict(model, times, draws=20)
    gpopinf.save(model, path)
    xr.testing.assert_identical(
        gpopinf.predict(gpopinf.load(path), times, draws=20).drop_attrs(deep=False),
        forecast.drop_attrs(deep=False),
    )
    gpopinf.save(forecast, path)
    xr.testing.assert_equal(gpopinf.load(path), forecast)
    xr.testing.assert_allclose(forecast[names[0]], field, atol=0.05)
    assert forecast[names[0]].attrs == {"units": "K"}


def test_a_newer_format_is_refused(tmp_path, sir_model):
    sir_model.assign_attrs(gpopinf_format=99).to_netcdf(tmp_path / "model.nc")
    with pytest.raises(gpopinf.InputError, match="format 99.*Upgrade"):
        gpopinf.load(tmp_path / "model.nc")


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    (tmp_path / "out").write_text("whole")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "out") as partial:
        partial.write_text("hal")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


def test_text_in_a_csv_is_no_formula(tmp_path):
    write_csv(tmp_path / "a.csv", ["=1+1", "b"], [[-2.5, "@x"], [np.nan, "a,b"]])
    assert (tmp_path / "a.csv").read_text() == "'=1+1,b\n-2.5,'@x\n,\"a,b\"\n"

import numpy as np
import pytest
import xarray as xr
from helpers import allow_warnings

import gpopinf
from gpopinf.reading.observations.inputs import signal_of
from gpopinf.reading.observations.observations import read_observations
from gpopinf.reading.parsing.clock import Clock
from gpopinf.settings import ReadSettings


def series(times, units=None):
    return xr.Dataset({"y": ("time", np.arange(5.0))}, {"time": ("time", times, {"units": units} if units else {})})


def read(*sources, inputs=()):
    return read_observations(sources, ReadSettings(), inputs)


@pytest.mark.parametrize("units", [("s", "seconds"), ("hr", "Hours"), ("d", "day"), ("M", "M"), (None, "min")])
def test_spellings_of_one_unit_agree(units):
    assert Clock.of(read(*(series(np.arange(5.0), unit) for unit in units))).units in set(units) - {None}


@pytest.mark.parametrize("units", [("ms", "m"), ("s", "ms"), ("Ms", "ms"), (None, "s", "min")])
def test_different_units_are_refused(units):
    with pytest.raises(gpopinf.InputError, match=f"in {units[-1]}, but the observations count it in {units[-2]}"):
        read(*(series(np.arange(5.0), unit) for unit in units))


def test_the_earliest_file_sets_the_origin_and_stored_inputs_follow():
    early, late = (
        series(np.datetime64(day, "us") + np.arange(5) * 86_400_000_000) for day in ("2020-01-01", "2020-01-11")
    )
    both = read(*(read(each, inputs=[each.rename(y="u") ** 2 + 1]) for each in (late, early)))
    assert Clock.of(both) == Clock.of(read(late, early)) == Clock.of(read(early))
    assert both["time"].values.tolist() == [10, 11, 12, 13, 14, 0, 1, 2, 3, 4]
    assert signal_of(both, 0).times.tolist() == [10, 11, 12, 13, 14]


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_step_in_the_inputs_survives_any_origin(origin):
    t = np.arange(0, 61.0, 2)
    y = np.exp(-0.2 * t) + 2 * (1 - np.exp(-0.2 * np.maximum(t - 30, 0)))
    y += 0.002 * np.random.default_rng(0).standard_normal(len(t))
    model = gpopinf.estimate(
        {"t": origin + t, "y": y},
        {"equations": {"y": "b*u - k*y"}, "parameters": ["b", "k"]},
        inputs={"t": origin + np.array([0, 30, 30, 30, 60]), "u": [0, 0, 0.5, 1, 1]},
    )
    assert signal_of(model, 0)(origin + np.array([29.998, 30])).ravel().tolist() == [0, 1]
    found = gpopinf.summary(model)["parameters"]
    assert [found[name]["mean"] for name in "bk"] == pytest.approx([0.4, 0.2], rel=0.01)


@allow_warnings("is read as hours and minutes")
def test_times_of_day_are_hours_to_a_model_that_counts_hours(tmp_path):
    hours = np.arange(8, 14, 0.5)
    rows = [f"{int(t):02}:{int(t % 1 * 60):02},{np.exp(-0.4 * (t - 8)) + 1e-3 * np.cos(9 * t):.5f}" for t in hours]
    (tmp_path / "day.csv").write_text("\n".join(["time,y", *rows]))
    (tmp_path / "later.csv").write_text("time,y\n10:30,2\n12:00,\n")
    model = gpopinf.estimate(tmp_path / "day.csv", {"equations": {"y": "-k*y"}, "parameters": ["k"]})
    forecast = gpopinf.predict(model, tmp_path / "later.csv", start=tmp_path / "later.csv", draws=40)
    assert forecast["time"].values.tolist() == [10.5, 12]
    assert forecast["y"].values == pytest.approx([2, 2 * np.exp(-0.6)], rel=0.01)

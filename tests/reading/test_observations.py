import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import DECAY, SHARED, needs_shared, waves
from scipy.io import savemat

import gpopinf
from gpopinf import InputError
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.observations import read_observations, training_window
from gpopinf.reading.parsing.clock import Clock
from gpopinf.settings import ReadSettings

TIMES, FIELD = np.arange(6) / 2, np.arange(24.0).reshape(4, 6) ** 2


def read(*sources, inputs=(), **settings):
    return read_observations(sources, ReadSettings(**settings), inputs)


def write_hdf5(path, matlab=False):
    with h5py.File(path, "w", userblock_size=512 if matlab else None) as file:
        file["t" if matlab else "run/t"] = TIMES[None] if matlab else TIMES
        file["u" if matlab else "run/u"] = FIELD.T if matlab else FIELD
        for name in ("t", "u") if matlab else ():
            file[name].attrs["MATLAB_class"] = np.bytes_("double")


WRITERS = {
    "a.npz": lambda path: np.savez(path, t=TIMES, u=FIELD),
    "a.mat": lambda path: savemat(path, {"t": TIMES[:, None], "u": FIELD + 1e-12j, "note": "text"}),
    "v73.mat": lambda path: write_hdf5(path, matlab=True),
    "a.h5": write_hdf5,
    "a.nc": lambda path: xr.Dataset({"u": (("x", "t"), FIELD)}, {"t": TIMES}).to_netcdf(path),
    "classic.nc": lambda path: xr.Dataset({"u": (("x", "t"), FIELD)}, {"t": TIMES}).to_netcdf(
        path, format="NETCDF3_64BIT"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_read_and_refused_when_truncated(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    data = read(path)
    assert variable_names(data) == ["u"]
    assert np.array_equal(data["u"].values, FIELD) and np.array_equal(data["time"].values, TIMES)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        read(path)


def test_a_bare_array_needs_its_step_and_axis(tmp_path):
    np.save(tmp_path / "a.npy", FIELD)
    with pytest.raises(InputError, match="--dt"):
        read(tmp_path / "a.npy")
    with pytest.raises(InputError, match="--time-axis"):
        read(tmp_path / "a.npy", dt=0.5)
    with pytest.raises(InputError, match="cannot be split into 3"):
        read(tmp_path / "a.npy", dt=0.5, time_axis="last", split="a,b,c")
    data = read(tmp_path / "a.npy", dt=0.5, time_axis="last", split="a,b")
    assert np.array_equal(data["b"].values, FIELD[2:]) and np.array_equal(data["time"].values, TIMES)


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(InputError, match="cannot be read"):
        read(tmp_path / "a.npy", dt=1, time_axis="first")


def test_cf_conventions(tmp_path):
    with netCDF4.Dataset(tmp_path / "cf.nc", "w") as file:
        for name, size in {"lat": 2, "when": 3, "nv": 2}.items():
            file.createDimension(name, size)
        time = file.createVariable("when", "f8", "when")
        time.setncatts({"units": "days since 2001-02-29", "calendar": "360_day", "bounds": "edges"})
        time[:] = [2, 0, 1]
        file.createVariable("edges", "f8", ("when", "nv"))[:] = 0
        packed = file.createVariable("sst", "i2", ("lat", "when"))
        packed.set_auto_maskandscale(False)
        packed.setncatts({"scale_factor": 0.5, "add_offset": 280.0, "missing_value": np.int16(-1), "units": "K"})
        packed[:] = [[4, 0, 2], [-1, -1, -1]]
        file.createVariable("wind", "f4", "when")[:2] = [7, 5]  # the last is never written
    data = read(tmp_path / "cf.nc")
    assert variable_names(data) == ["sst", "wind"]
    np.testing.assert_array_equal(data["sst"].values, [[280, 281, 282], [np.nan] * 3])
    np.testing.assert_array_equal(data["wind"].values, [5, np.nan, 7])
    assert Clock.of(data).label(1) == "2001-02-30" and Clock.of(data).number("2001-03-01", "") == 2


def test_a_data_frame_with_a_date_index():
    data = read(pd.DataFrame({"y": [1, 2, 3]}, pd.date_range("2020-01-01", periods=3, freq="12h")))
    assert data["time"].values.tolist() == [0, 0.5, 1] and Clock.of(data).label(1) == "2020-01-02"


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (waves(TIMES, points=30), "different grid"),
        (waves(TIMES).assign_coords(x=np.arange(40.0)), "different grid"),
        (waves(TIMES)[["u"]], "no variable 'p'"),
        (waves(TIMES).assign(u=waves(TIMES)["u"].assign_attrs(units="km/h")), "km/h"),
        (waves(TIMES) * 1j, "complex"),
    ],
)
def test_a_second_trajectory_must_be_like_the_first(other, message):
    with pytest.raises(InputError, match=message):
        read(waves(TIMES), other)


def test_dated_time_starts_at_the_earliest_file():
    early, late = (pd.DataFrame({"y": [1, 2]}, pd.date_range(day, periods=2)) for day in ("2020-01-01", "2020-01-11"))
    data = read(late, early)
    assert data["time"].values.tolist() == [10, 11, 0, 1] and Clock.of(data).label(0) == "2020-01-01"


def test_the_window_checks_times_and_inputs():
    with pytest.raises(InputError, match="too few times"):
        training_window(read(waves(TIMES)), 1.0)
    with pytest.raises(InputError, match="inputs cover 0 to 2,"):
        training_window(read(waves(TIMES), inputs=[{"t": [0, 2], "f": [1, 2]}]), None)


@needs_shared
@pytest.mark.parametrize(
    ("file", "settings", "times", "variables"),
    [
        ("ode/hudson-bay-lynx-hare.csv", {}, 21, 2),
        ("ode/influenza_england_1978_school.csv", {}, 14, 2),
        ("ode/alpha-pinene.csv", {}, 8, 5),
        ("fields/basis_example.npy", {"dt": 0.005, "time_axis": "last", "split": "v,p,zeta"}, 200, 3),
        ("fields/basics_data.h5", {}, 401, 1),
        ("fields/burgers.mat", {}, 101, 1),
        ("fields/vonKarman_a.dat", {}, 3000, 9),
        ("netcdf/ostia_monthly.nc", {}, 54, 1),
    ],
)
def test_public_files(file, settings, times, variables):
    data = read(SHARED / "data" / file, **settings)
    assert (data.sizes["time"], len(variable_names(data))) == (times, variables)


def test_a_name_that_a_band_needs_is_refused_by_the_fit():
    t = np.arange(20.0)
    with pytest.raises(InputError, match="'a_lower' is both a variable and the name of another's band"):
        gpopinf.fit({"time": t, "a": np.sin(t), "a_lower": np.cos(t)})


def test_only_an_ode_is_advised_to_change_its_equations(wave_model):
    table = pd.DataFrame({"time": np.arange(16.0, 26), "other": 1.0})
    with pytest.raises(InputError, match="has none of the columns u, p; it has other. Check the names in its header.$"):
        gpopinf.update(wave_model, table)
    with pytest.raises(InputError, match="`observe` in the equations"):
        gpopinf.estimate(table, DECAY)

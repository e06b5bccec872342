"""Tables and arrays as loggers, plate readers and solvers write them."""

import datetime

import h5py
import numpy as np
import openpyxl
import pytest
from helpers import allow_warnings
from scipy.io import savemat

from gpopinf import InputError, ModelWarning
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.observations import read_observations
from gpopinf.settings import ReadSettings

TIMES, FIELD = np.arange(4.0), np.arange(1.0, 13).reshape(4, 3)


def read(path, text=None, **settings):
    if text:
        path.write_text(text)
    return read_observations([path], ReadSettings(**settings))


@pytest.mark.parametrize(
    ("text", "step", "name"),
    [
        ("# time (s) y (m)\n0 5\n2 7\n", 2, "y (m)"),
        ("Time [min]   Conc A [mM]\n0   5\n2   7\n", 2, "Conc A [mM]"),
        ("# Step Nr.   Time[fs]   y\n0 0 5\n100 2 7\n", 2, "y"),
        ("# iter time y\n# -----\n0 0 5\n100 2 7\n", 2, "y"),
        ("# iter time y\n# - s m\n0 0 5\n100 2 7\n", 2, "y"),
        ("# [1]=time [2]=y\n0 5\n2 7\n", 2, "y"),
        ("# TimeStep y\n0 5\n100 7\n", 100, "y"),
        ("# Time \t(fx fy fz)\n0\t(5 1 0)\n2\t(7 1 0)\n", 2, "fx"),
        ('@ view 0.15, 0.15\n@TYPE xy\n@ s0 legend "y"\n0 5\n2 7\n', 2, "column_2"),
        ("mode\ttime/s\ty\t\n1\t0\t5\n1\t2\t7\n", 2, "y"),
        ('"Title: 1"\n"#","Date Time","y"\n1,2024-03-14,5\n2,2024-03-16,7\n', 2, "y"),
        ('"TIMESTAMP","y"\n"TS","Deg C"\n"","Avg"\n"2024-03-14",5\n"2024-03-16",7\n', 2, "y"),
        ("time,y\n2024-03-14 12:00,5\n2024-03-14 24:00,7\n", 0.5, "y"),
        ("date,hour,y\n2024-03-14,6,5\n2024-03-14,18,7\n", 0.5, "y"),
        ("time,y\n55:00,5\n1:00:00,7\n", 300, "y"),
        ("time,y\n0:55,5\n1:00:00,7\n", 300, "y"),
        ("elapsed,y\n0 days 23:00:00,5\n1 days 01:00:00,7\n", 7200, "y"),
        ("LabVIEW Measurement\nX_Dimension\tTime\n***End_of_Header***\nX_Value\ty\tComment\n0\t5\n2\t7\n", 2, "y"),
    ],
)
@allow_warnings("the first column, '(TimeStep|column_1)', is taken as time", "is read as hours and minutes")
def test_a_table_gives_its_step_and_its_names(tmp_path, text, step, name):
    data = read(tmp_path / "a.txt", text)
    assert np.diff(data["time"]).tolist() == [step] and data[name].values.tolist() == [5, 7]


@allow_warnings("'column_1', is taken as time")
def test_columns_under_a_comment_can_be_asked_for_by_number(tmp_path):
    data = read(tmp_path / "a.txt", "# time (s) y (m)\n0 5\n2 7\n", variables=["column_2"])
    assert data["column_2"].values.tolist() == [5, 7]


def test_blocks_take_their_times_from_comments(tmp_path):
    data = read(tmp_path / "a.txt", "# x u\n# t = 0.5\n0 1\n1 2\n\n# t = 1.5\n0 3\n1 4\n")
    assert data["time"].values.tolist() == [0.5, 1.5] and data["u"].values.tolist() == [[1, 2], [3, 4]]


def test_the_hour_is_not_time_beside_the_day_of_the_year(tmp_path):
    with pytest.raises(InputError, match="DOY, Hour"):
        read(tmp_path / "a.csv", "DOY,Hour,y\n1,22,5\n1,23,6\n2,0,7\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("TimeStep,Time,x,u\n0,0,0,5\n0,0,1,6\n1,2,0,7\n1,2,1,8\n", "'TimeStep' runs with time"),
        ("0 0 5\n10 0.5 4\n20 1 6\n", "Confirm"),
    ],
)
def test_a_count_of_rows_is_pointed_out(tmp_path, text, message):
    with pytest.warns(ModelWarning, match=message):
        read(tmp_path / "a.txt", text)


def test_a_row_of_times_under_a_row_of_cycles(tmp_path):
    data = read(tmp_path / "a.csv", "Cycle Nr.,1,2,3\nTime [s],0,60,125\nA1,5,7,6\nA2,1,3,2\n")
    assert data["time"].values.tolist() == [0, 60, 125] and variable_names(data) == ["A1", "A2"]


def test_times_past_24_hours_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Time", "y"], *([datetime.timedelta(hours=hours), 1] for hours in (12, 24, 60))]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "a.xlsx")
    assert (read(tmp_path / "a.xlsx")["time"].values / 3600).tolist() == [12, 24, 60]


def test_hdf5_packing_fill_values_and_unwritten_steps(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time"], file["u"] = [*TIMES, 0, 0], np.vstack([FIELD, np.zeros((2, 3))]).astype("i2")
        file["u"].attrs.update(_FillValue=np.int16(5), scale_factor=0.5)
    with pytest.warns(ModelWarning, match="last 2 times"):
        data = read(tmp_path / "a.h5")
    np.testing.assert_array_equal(data["u"], np.where(FIELD == 5, np.nan, FIELD / 2))


@pytest.mark.parametrize("suffix", [".h5", ".npy", ".npz"])
def test_records_with_dates_as_text(tmp_path, suffix):
    records, path = np.array([("2024-03-14", 5), ("2024-03-16", 7)], "S10,f8"), tmp_path / f"a{suffix}"
    records.dtype.names = "time", "y"
    if suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["log"] = records
    else:
        (np.save if suffix == ".npy" else np.savez)(path, records)
    data = read(path)
    assert data["time"].values.tolist() == [0, 2] and data["y"].values.tolist() == [5, 7]


def test_a_matlab_cell_for_each_time(tmp_path):
    cells = np.empty(4, object)
    cells[:] = list(FIELD)
    savemat(tmp_path / "a.mat", {"t": TIMES, "u": cells})
    assert np.array_equal(read(tmp_path / "a.mat")["u"], FIELD)


def test_a_position_that_moves_can_be_named_as_a_variable(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for k, row in enumerate(FIELD):
            file[f"step_{k}/x"], file[f"step_{k}/v"] = row, -row
    with pytest.raises(InputError, match="--variables v,x"):
        read(tmp_path / "a.h5", dt=1)
    assert np.array_equal(read(tmp_path / "a.h5", dt=1, variables=["v", "x"])["x"], FIELD)


def test_a_scale_factor_alone_does_not_scale_real_numbers(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time"], file["u"] = TIMES, FIELD
        file["u"].attrs["scale_factor"] = 0.5
    assert np.array_equal(read(tmp_path / "a.h5")["u"], FIELD)


def test_a_last_row_for_time_zero_is_data(tmp_path):
    assert read(tmp_path / "a.csv", "time,y\n1,5\n2,7\n0,0\n")["y"].values.tolist() == [0, 5, 7]


@allow_warnings("'column_1', is taken as time")
def test_inputs_under_a_comment_can_be_asked_for_by_number(tmp_path):
    (inputs := tmp_path / "u.txt").write_text("# time (s) u (V)\n0 5\n3 7\n")
    data = read_observations([{"t": TIMES, "y": FIELD[:, 0]}], ReadSettings(), [inputs], needed=["column_2"])
    assert data["gpopinf_input"].values.ravel().tolist() == [5, 7]

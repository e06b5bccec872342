"""Files that are easily misread: each gives its right reading, or a refusal whose advice leads to it."""

import datetime
import sys

import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from helpers import allow_warnings
from layouts import WRITERS, Field
from scipy.io import savemat

from gpopinf import InputError, ModelWarning
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.inputs import input_names
from gpopinf.reading.observations.observations import read_observations
from gpopinf.reading.parsing.clock import Clock
from gpopinf.settings import ReadSettings

STEPS, WARM = np.arange(5.0), np.array([20.0, 23, 21, 25, 22])


def read(*sources, inputs=(), **settings):
    return read_observations(sources, ReadSettings(**settings), inputs)


def span(data):
    return tuple(Clock.of(data).label(time) for time in data["time"].values[[0, -1]])


@pytest.fixture
def file(tmp_path):
    def write(text, name="a.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("text", "first", "last", "names"),
    [
        (",T\n2021-03-01,9\n2021-03-02,7\n", "2021-03-01", "2021-03-02", ["T"]),
        ("T (K),Elapsed time (s)\n9,0\n7,2\n8,4\n", "0", "4", ["T (K)"]),
        ("time,y\n20210228,1\n20210301,2\n", "2021-02-28", "2021-03-01", ["y"]),
        (
            "date,y\n2021-03-01 12:00 GMT-3,1\n2021-03-02 12:00 GMT-3,2\n",
            "2021-03-01 15:00:00",
            "2021-03-02 15:00:00",
            ["y"],
        ),
        (
            "date,y\n2021-11-07 01:30 EDT,1\n2021-11-07 01:30 EST,2\n",
            "2021-11-07 05:30:00",
            "2021-11-07 06:30:00",
            ["y"],
        ),
        ("month,y\nDec-20,1\nJan-21,2\nFeb-21,2\n", "2020-12-01", "2021-02-01", ["y"]),
        (
            "Date,Time,y\n2021-03-01,23:30:00,1\n2021-03-02,00:30:00,2\n",
            "2021-03-01 23:30:00",
            "2021-03-02 00:30:00",
            ["y"],
        ),
        ("time,y\n00:00:10,1\n01:00:00,2\n", "10", "3600", ["y"]),
        ("t,a,b\nhours,kg,V\n0,1,2\n1,2,3\n", "0", "1", ["a", "b"]),
        ("time,a\nmin,1\n0,1\n1,2\n", "0", "1", ["a"]),
        ('"time\n(h)","mass\n(g)"\n0,1\n1,2\n', "0", "1", ["mass"]),
        ("time,0,1,2\na,5,6,7\nb,1,1,2\n", "0", "2", ["a", "b"]),
        ("# Probe 0 (0 0 0)\n# Time\n1 (1 2 3)\n2 (4 5 6)\n", "1", "2", ["ax_0", "ay_0", "az_0"]),
    ],
)
def test_tables(file, text, first, last, names):
    data = read(file(text))
    assert (*span(data), variable_names(data)) == (first, last, names)


@pytest.mark.parametrize(
    ("text", "advice", "option", "times"),
    [
        ("k,T\n0,9\n2,7\n1,8\n", "--time", {"time": "k"}, [0, 1, 2]),
        ("s,t\n10,9\n20,7\n30,8\n", "--time", {"time": "s"}, [10, 20, 30]),
        ("id,0,5,10\n1,3,2,1\n2,5,4,3\n3,5,1,3\n", "--time-axis last", {"time_axis": "last"}, [0, 5, 10]),
        ("t,site,y\n0,1,5\n0,2,6\n1,1,7\n1,2,8\n", "--space site", {"space": "site"}, [0, 1]),
        ("t,site,y\n0,1,5\n0,2,6\n1,1,7\n1,2,8\n", "--variables", {"variables": "y"}, [0, 0, 1, 1]),
    ],
)
@allow_warnings("site tells those rows apart")
def test_advice_leads_to_the_reading(file, text, advice, option, times):
    with pytest.raises(InputError, match=advice):
        read(file(text))
    assert read(file(text), **option)["time"].values.tolist() == times


def test_dates_that_lack_or_lead_with_the_year(file):
    with pytest.raises(InputError, match="no year"):
        read(file("date,y\nMar 30,1\nMar 31,2\nApr 01,3\n"))
    with pytest.warns(ModelWarning, match="--date-order"):
        assert span(read(file("date,y\n21-03-30,1\n21-03-31,2\n21-04-01,3\n"))) == ("2021-03-30", "2021-04-01")


def test_units_in_headers_must_agree(file):
    with pytest.raises(InputError, match="counts time in s, but the observations count it in min"):
        read(file("time (min),y\n0,1\n1,2\n"), inputs=[file("t [s],u\n0,1\n60,2\n", "u.csv")])


def test_states_are_not_their_own_inputs():
    run = pd.DataFrame({"t": STEPS, "x": WARM, "force": STEPS**2})
    with pytest.raises(InputError, match="--variables"):
        read(run, inputs=[run])
    with pytest.warns(ModelWarning, match="the inputs are force"):
        assert input_names(read(run, inputs=[run], variables="x")) == ["force"]


def test_metadata_outrank_names():
    marked = {"valid": ("valid", STEPS, {"axis": "T"})}
    assert variable_names(read(xr.Dataset({"t": ("valid", WARM)}, marked))) == ["t"]
    assert variable_names(read({"tout": STEPS, "T": WARM})) == ["T"]


def test_two_structs_with_their_own_times(tmp_path):
    savemat(tmp_path / "a.mat", {"one": {"t": STEPS, "a": WARM}, "two": {"t": 9 + STEPS, "b": WARM}})
    with pytest.raises(InputError, match="one/t, two/t could be time"):
        read(tmp_path / "a.mat")
    data = read(tmp_path / "a.mat", time="two.t")
    assert (span(data), variable_names(data)) == (("9", "13"), ["b"])


def test_a_stored_step_and_a_meshgrid(tmp_path):
    x, y = np.meshgrid(np.arange(3.0), np.arange(4.0))
    savemat(tmp_path / "a.mat", {"u": WARM[:, None, None] * (1 + x), "x": x, "y": y, "dt": 0.5})
    with pytest.warns(ModelWarning, match="dt, 0.5"):
        data = read(tmp_path / "a.mat")
    assert (span(data), variable_names(data)) == (("0", "2"), ["u"]) and np.array_equal(data["x"], x)
    with pytest.raises(InputError, match="--time-axis"):
        read(tmp_path / "a.mat", dt=0.5, time_axis="last")


def test_a_dimension_scale_alone_is_not_netcdf(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as stored:
        stored["t"], stored["u"] = STEPS, np.outer(WARM, [1, 2])
        stored["t"].make_scale()
        stored["u"].dims[0].attach_scale(stored["t"])
    assert read(tmp_path / "a.h5")["u"].shape == (5, 2)


def netcdf(path, kind="f4", values=WARM, times=STEPS, since="2000-01-01", form="NETCDF4", **attrs):
    with netCDF4.Dataset(path, "w", format=form) as stored:
        stored.createDimension("time", None)
        stored.createVariable("time", "f8", "time").units = f"days since {since}"
        stored.createVariable("reference", "f8").units = "months since 1900-01-01"
        stored["time"][: len(times)] = times
        stored.createVariable("u", kind, "time").set_auto_maskandscale(False)
        stored["u"][: len(values)] = values
        stored["u"].setncatts(attrs)
    return path


@pytest.mark.parametrize(
    ("kind", "values", "attrs", "expected"),
    [
        ("i2", [2, 4], {"scale_factor": 0.5}, [1, 2, np.nan, np.nan, np.nan]),
        ("i2", [2, 4, 6, 8, 99], {"scale_factor": 0.5, "valid_range": np.int16([2, 8])}, [1, 2, 3, 4, np.nan]),
        ("i1", [1, 2, 3, -56, -1], {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [1, 2, 3, 200, np.nan]),
        ("f4", WARM, {"valid_range": "0 to 9"}, WARM),
    ],
)
def test_missing_values_in_netcdf(tmp_path, kind, values, attrs, expected):
    data = read(netcdf(tmp_path / "a.nc", kind, values, **attrs))
    np.testing.assert_array_equal(data["u"], expected)
    assert span(data) == ("2000-01-01", "2000-01-05")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_a_classic_file_that_is_cut_short(tmp_path, form):
    path = netcdf(tmp_path / "a.nc", form=form)
    assert np.array_equal(read(path)["u"], WARM)
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(InputError, match="truncated"):
        read(path)


def test_unusual_times_in_netcdf(tmp_path):
    with pytest.raises(InputError, match="times are missing"):
        read(netcdf(tmp_path / "a.nc", times=STEPS[:4]))
    assert span(read(netcdf(tmp_path / "b.nc", since="15000-01-01"))) == ("15000-01-01", "15000-01-05")
    assert len(np.unique(Clock(origin="2020-01-01T00:00:00").coordinate(STEPS * 1e-4 / 86400))) == 5


def test_quality_flags_are_not_states():
    data = xr.Dataset({"u": ("time", WARM, {"ancillary_variables": "qc"}), "qc": ("time", STEPS)}, {"time": STEPS})
    with pytest.warns(ModelWarning, match="'qc'"):
        assert variable_names(read(data)) == ["u"]


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for sheet, size in ((book.active, 1.234), (book.create_sheet("other"), "=1+1")):
        for row in [
            ["date", "y"],
            [datetime.date(2021, 3, 1), size],
            [],
            [datetime.date(2021, 3, 2), "2,5"],
            ["2021-03-03", 3],
        ]:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="--sheet"):
        read(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="row 2: a formula has no saved value"):
        read(tmp_path / "a.xlsx", sheet="other")
    data = read(tmp_path / "a.xlsx", sheet="Sheet")
    assert data["y"].values.tolist() == [1.234, 2.5, 3] and span(data) == ("2021-03-01", "2021-03-03")


@pytest.mark.parametrize(("separator", "encoding"), [(",", "utf-8-sig"), (";", "cp1252"), ("\t", "utf-16")])
@allow_warnings("was read as cp1252")
def test_a_workbook_and_its_export_give_one_result(tmp_path, separator, encoding):
    rows = [["Résultats du 3 mai"], [], ["time", "é", "b"], ["min", "K", "m"]]
    rows += [[0, 1.5, 2], [1, None, 3], [], [2, 2.5, "#N/A"], [3, 3.5, 5], [], ["Mesuré à la main"]]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    lines = [separator.join("" if cell is None else str(cell) for cell in [*row, None, None, None][:3]) for row in rows]
    (tmp_path / "a.csv").write_bytes("\r\n".join(lines).encode(encoding))
    sheet, table = read(tmp_path / "a.xlsx"), read(tmp_path / "a.csv")
    assert sheet.equals(table) and Clock.of(sheet) == Clock.of(table) and table["é"].attrs["units"] == "K"
    np.testing.assert_array_equal(sheet["é"], [1.5, np.nan, 2.5, 3.5])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.dat", 'VARIABLES = "x" "u"\nZONE I=2\n0 1\n1 2\n', "is Tecplot.*ParaView"),
        ("a.grib", "GRIB...", "is GRIB.*cdo"),
        ("a.vtm", '<VTKFile type="vtkMultiBlockDataSet"></VTKFile>', "MultiBlock.*ParaView"),
        (
            "a.pvd",
            '<VTKFile type="Collection"><DataSet timestep="0" file="gone.vtu"/></VTKFile>',
            "gone.vtu, which is missing",
        ),
        *(
            (name, f'<!DOCTYPE a [<!ENTITY e "1">]><{tag}>&e;</{tag.split()[0]}>', "XML entities")
            for name, tag in {
                "a.pvd": 'VTKFile type="Collection"',
                "a.vtu": 'VTKFile type="UnstructuredGrid"',
                "a.xdmf": "Xdmf",
            }.items()
        ),
    ],
)
def test_refusals_name_the_cause(file, name, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(file(text, name))
    assert "damaged" not in str(refusal.value)


def test_a_missing_extra_is_named(tmp_path, monkeypatch, file):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r'pip install "gpopinf\[parquet\]"'):
        read(file("PAR1", "a.parquet"))


def test_the_line_on_how_the_data_were_understood(tmp_path):
    data = read(*WRITERS["netcdf_per_step"](Field(tmp_path))[0])
    assert data.attrs["reading"] == "16 files are one run; time is 'time' (one value for each step); variables u (7 x)"


def test_a_dot_in_a_name_stays():
    assert variable_names(read({"t": STEPS, "allo.ocimene": WARM})) == ["allo.ocimene"]


def test_a_legacy_vtk_image_with_its_time(file):
    head = "# vtk DataFile Version 5.1\nstep\nASCII\nDATASET STRUCTURED_POINTS\n"
    grid = "FIELD FieldData 1\nTIME 1 1 double\n2.5\nDIMENSIONS 2 2 1\nSPACING 1 1 1\nORIGIN 0 0 0\n"
    data = read(file(head + grid + "POINT_DATA 4\nSCALARS p float\nLOOKUP_TABLE default\n1 2 3 4\n", "a.vtk"))
    assert data["time"].values.tolist() == [2.5] and data["p"].values.tolist() == [[1, 2, 3, 4]]


@pytest.mark.parametrize("index", [None, pd.date_range("2020-01-01", periods=5)])
def test_a_series_with_a_step_is_a_bare_array(index):
    data = read(pd.Series(WARM, index, name="y"), dt=2)
    assert variable_names(data) == ["q"] and data["time"].values.tolist() == [0, 2, 4, 6, 8]


def test_columns_that_are_all_named_like_positions_are_series():
    assert read(pd.DataFrame({"y": WARM}), dt=1, time_axis="last")["y"].values.tolist() == WARM.tolist()


def test_splitting_the_first_axis_keeps_the_name_of_the_second():
    assert read(np.ones((5, 2, 7)), dt=1, time_axis="first", split="u,v")["u"].dims == ("time", "axis_2")


def test_a_column_of_replicates_settles_that_times_are_repeated(file):
    with pytest.warns(ModelWarning, match="read as repeated measurements"):
        assert read(file("t,replicate,y\n0,1,5\n0,2,6\n1,1,7\n1,2,8\n"))["time"].values.tolist() == [0, 0, 1, 1]

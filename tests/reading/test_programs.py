"""Tables and arrays as solvers, loggers and oscilloscopes lay them out."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from gpopinf import InputError, ModelWarning
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.observations import read_observations
from gpopinf.reading.parsing.clock import Clock
from gpopinf.settings import ReadSettings

K = np.arange(30)
A, B = np.sin(K).round(3), np.cos(K).round(3)
JITTER = np.random.default_rng(0).uniform(1, 2, 30).round(4)


@pytest.fixture
def read(tmp_path):
    def from_text(source, **settings):
        if isinstance(source, str):
            (path := tmp_path / "a.csv").write_text(source)
            source = path
        return read_observations([source], ReadSettings.parse(settings))

    return from_text


def rows(pattern, *columns):
    return "".join(pattern.format(*row) + "\n" for row in zip(*columns, strict=True))


def holds(data, times, units=None, **variables):
    assert variable_names(data) == list(variables)
    np.testing.assert_allclose(data["time"], times, atol=1e-12)
    for name, values in variables.items():
        np.testing.assert_allclose(data[name], values)
    assert units is None or [data[name].attrs["units"] for name in variables] == units


def dates_of(data):
    return pd.DatetimeIndex(Clock.of(data).coordinate(data["time"].values).values).tolist()


@pytest.mark.parametrize("repeats", [1, 2])
def test_a_wall_clock_never_beats_even_steps(read, repeats):
    text = "Time_Iter,Inner_Iter,Cur_Time" + ",Time(sec)" * repeats + ",CL\n"
    with pytest.warns(ModelWarning, match=r"Time\(sec\)"):
        data = read(text + rows("{},14,{:g}" + ",{}" * (repeats + 1), K, K / 20, *[JITTER, JITTER[::-1]][:repeats], A))
    holds(data[["CL"]], K / 20, CL=A)
    assert "Time_Iter" not in data and "Inner_Iter" not in data


def test_times_in_no_order_beside_even_steps_are_a_doubt(read):
    with pytest.raises(InputError, match=r"any of iteration, time \(s\) could be time"):
        read("iteration,time (s),a\n" + rows("{},{},{}", K, JITTER, A))
    with pytest.warns(ModelWarning, match="out of order"):
        holds(read("id,time,a\n" + rows("{},{},{}", K, JITTER, A)), np.sort(JITTER), a=A[np.argsort(JITTER)])


def test_a_steps_own_time_outranks_the_computers(tmp_path):
    for k in range(3):
        np.savez(tmp_path / f"s{k}.npz", u=A + k, WallTime=7.0 + k * k, TimeIncrement=0.5, sim_time=0.5 * k)
    assert read_observations([tmp_path / "s*.npz"], ReadSettings())["time"].values.tolist() == [0, 0.5, 1]


@pytest.mark.parametrize("counter", ["RECORD", "step", "id", "No.", "Unnamed: 0", "Sample number"])
def test_a_counter_is_no_variable_unless_it_is_asked_for(read, counter):
    text = f"{counter},time,a\n" + rows("{},{},{}", K + 1, K / 2, A)
    holds(data := read(text), K / 2, a=A)
    assert f"left out as counters: {counter}" in data.attrs["reading"]
    holds(read(text, variables=[counter]), K / 2, **{counter: K + 1})


def test_a_measured_count_stays(read):
    holds(read("time,steps,n\n" + rows("{},{},{}", K / 2, K % 7, K)), K / 2, steps=K % 7, n=K)


def test_two_columns_of_one_name(read):
    holds(read("t,a,t,b\n" + rows("{0},{1},{0},{2}", K, A, B)), K, a=A, b=B)
    for source in ("t,a,a\n" + rows("{},{},{}", K, A, B), pd.DataFrame(np.c_[K, A, B], columns=list("taa"))):
        with pytest.warns(ModelWarning, match="another column named 'a', which is read as 'a_2'"):
            holds(read(source), K, a=A, a_2=B)
    with pytest.raises(InputError, match="two columns named 't', with different times"):
        read("t,a,t,b\n" + rows("{},{},{},{}", K, A, K + 0.5, B))


def test_rigols_start_and_increment(read):
    text = "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-3.0e-04,5.0e-06\n"
    holds(read("Scope\n" + (text + rows("{},{},{},", K, A, B)).replace(",", ";")), -3e-4 + 5e-6 * K, CH1=A, CH2=B)
    for first in (0, 600):
        holds(read(text + rows("{},{},{},", K + first, A, B)), -3e-4 + 5e-6 * (K + first), ["Volt"] * 2, CH1=A, CH2=B)


def test_channels_named_by_number_over_their_units(read):
    data = read("x-axis,1,2,3\nsecond,Volt,Volt,Ampere\n" + rows("{:+E},{},{},{}", K / 1e6, A, B, -A))
    holds(data, K / 1e6, ["Volt", "Volt", "Ampere"], **{"1": A, "2": B, "3": -A})


def test_settings_beside_the_samples_cost_no_row(read):
    notes = ["Record Length,30", "Sample Interval,0.5", ",", "Source,CH2", "Vertical Units,V", *[","] * 25]
    holds(read(rows("{},,{},{},", notes, K / 2, A)), K / 2, ["V"], CH2=A)
    data = read(rows("{},{},{}", ["gain", "probe", *[""] * 28], K / 2, A), time="column_2", variables=["column_3"])
    holds(data, K / 2, column_3=A)


def test_rows_of_numbers_above_the_table_are_named(read):
    with pytest.warns(ModelWarning, match=r"2 rows of numbers above the table, from line 2"):
        holds(read("t,a\n-2,1\n-1,1\nt,a,b\n" + rows("{},{},{}", K, A, B)), K, a=A, b=B)


@pytest.mark.parametrize(
    ("preamble", "times"),
    [
        ("# Sample rate: 500 Hz\n", K / 500),
        ("Sampling interval (ms),4\nStart time (ms),-8\n\n", 4 * K - 8),
        ("# x0 = 1.5\n# delta_x = 2.5e-1 s\n", 1.5 + K / 4),
    ],
)
def test_a_start_and_a_step_above_the_table(read, preamble, times):
    holds(read(preamble + "a,b\n" + rows("{},{}", A, B)), times, a=A, b=B)
    holds(read(preamble + "n,a\n" + rows("{},{}", K, A)), times, a=A)
    holds(read(preamble + "time,a\n" + rows("{},{}", 3 * K, A)), 3 * K, a=A)
    holds(read(preamble + "a,b\n" + rows("{},{}", A, B), dt=7), 7 * K, a=A, b=B)


def test_a_solvers_step_never_replaces_a_column_of_times(read):
    for times in (K, np.cumsum(JITTER)):
        holds(read("# dt = 0.01\n" + rows("{} {}", times, A)), times, column_2=A)
    with pytest.warns(ModelWarning, match="If it is a solver's, give --dt"):
        holds(read("# dt = 0.01\na b\n" + rows("{} {}", A, B)), K / 100, a=A, b=B)


def test_a_wide_tables_lines_may_end_in_a_delimiter(read):
    holds(read("x,0.5,1.5,2.5,\n0,1,2,3,\n4,5,6,7,\n"), [0.5, 1.5, 2.5], q=[[1, 5], [2, 6], [3, 7]])


@pytest.mark.parametrize("columns", ["No", "Multi"])
def test_labviews_columns_of_time(read, columns):
    gap = "\t" * (1 + (columns == "Multi"))
    facts = [("Y_Unit_Label", "N", "g"), ("X_Dimension", "Time", "Time"), ("X0", "1.0E+0", "1.0E+0")]
    head = f"LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\t{columns}\n***End_of_Header***\t\n"
    head += "".join(f"{key}\t{a}{gap}{b}\t\n" for key, a, b in [*facts, ("Delta_X", "0.25", "0.25")])
    names, row = ("", "\t{1}\t{2}") if columns == "No" else ("X_Value\t", "{0}\t{1}\t{0}\t{2}")
    text = f"{head}***End_of_Header***\nX_Value\tForce\t{names}Acc\tComment\n" + rows(row, 1 + K / 4, A, B)
    holds(data := read(text), 1 + K / 4, ["N", "g"], Force=A, Acc=B)
    assert Clock.of(data).units == "s"


def test_a_commented_header_keeps_its_vectors_and_units(read):
    data = read("# Cells : 72\n# Time   \tmean(U)\tmean(p)\n" + rows("{}  \t({} {} 0)\t{}", K / 2, A, B, -A))
    holds(data, K / 2, **{"mean(U)_x": A, "mean(U)_y": B, "mean(U)_z": 0 * K, "mean(p)": -A})
    holds(read("t;U\n" + rows("{};({} {} 0)", K, A, B)), K, U_x=A, U_y=B, U_z=0 * K)
    holds(read("# time a\n# [s] [m]\n" + rows("{} {}", K / 2, A)), K / 2, ["m"], a=A)
    with pytest.warns(ModelWarning, match="does not name each of the 4 columns"):
        read("# Time\tforces\n" + rows("{} {} {} {}", K / 2, A, B, A))


def test_openfoams_extremes(read):
    pair = "{0}\tmag(U)\t0\t(0 1 2)\t{1}\t(1 1 1)\n{0}\tp\t{2}\t(0 1 2)\t9\t(1 1 1)"
    data = read("# Time \tfield \tmin \tlocation(min) \tmax \tlocation(max)\n" + rows(pair, K / 2, A, B))
    holds(data, K / 2, **{"min(mag(U))": 0 * K, "max(mag(U))": A, "min(p)": B, "max(p)": 9 + 0 * K})


def test_comsols_numbered_solutions(read):
    names = "   ".join(f"T (K) @ {k + 1}: t={k / 2:g} s, k=1" for k in range(3))
    data = read(f"% Model: rod.mph\n% Dimension: 1\n% Nodes: 2\n% X   {names}\n0 1 2 3\n5 4 5 6\n")
    holds(data, [0, 0.5, 1], ["K"], T=[[1, 4], [2, 5], [3, 6]])


HOURS = pd.date_range("2021-12-31 09:00", periods=30, freq="h")
DAYS = pd.date_range("2021-12-20", periods=30)


@pytest.mark.parametrize(
    ("header", "pattern", "dates"),
    [
        ("MESS_DATUM", "%Y%m%d%H", HOURS),
        ("time", "%Y%m%d%H", HOURS),
        ("date", "%y%m%d", DAYS),
        ("time", "%Y%j", DAYS),
        ("time", "%Y%m", pd.date_range("1999-05", periods=30, freq="MS")),
        ("Year,Month,Day,Hour", "%Y,%m,%d,%H", HOURS),
        ("YY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M", HOURS + pd.Timedelta("20min")),
        ("year,doy,hour", "%Y,%j,%H", HOURS),
        ("day,month,year,time", "%d,%m,%Y,%H:%M:%S", HOURS),
        ("year,month", "%Y,%m", pd.date_range("1999-05", periods=30, freq="MS")),
        (",Year,Month,Day,Hour", "%Y-%m-%d %H:%M:%S,%Y,%m,%d,%H", HOURS),
    ],
)
def test_packed_and_split_dates(read, header, pattern, dates):
    data = read(f"{header},a\n" + rows("{},{}", dates.strftime(pattern), A))
    assert dates_of(data) == dates.tolist() and variable_names(data) == ["a"]


def test_only_the_parts_of_a_date_are_joined(read):
    data = read("year,month,day,hour,min,max\n" + rows("{:%Y,%m,%d,%H},{},{}", HOURS, K % 7, A))
    holds(data, K / 24, min=K % 7, max=A)
    text = "time,year,month,a\n" + rows("{},{:%Y,%m},{}", K / 2, DAYS, A)
    with pytest.warns(ModelWarning, match="is read as a variable"):
        holds(read(text)[["a"]], K / 2, a=A)
    with pytest.raises(InputError, match="line 32: 'Total' in the column 'year'"):
        read("year,month,day,a\n" + rows("{:%Y,%m,%d},{}", DAYS, A) + "Total,1,1,5\n")


def test_numbers_that_only_could_be_dates_stay_numbers(read):
    for times in (2021062600 + np.arange(20), 200001 + np.arange(10), 1600000000 + 60 * K):
        holds(read("time,a\n" + rows("{},{}", times, A[: len(times)])), times, a=A[: len(times)])


@pytest.mark.parametrize(("calendar", "gap"), [("proleptic_gregorian", 1), ("360_day", 3)])
def test_cdos_absolute_time(read, tmp_path, calendar, gap):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        time = file.createVariable("time", "f8", ("time",))
        time.units, time.calendar, time[:] = "day as %Y%m%d.%f", calendar, [20010227.5, 20010228.5, 20010301.75]
        file.createVariable("a", "f8", ("time",))[:] = A[:3]
    holds(data := read(path), [0, 1, 1.25 + gap], a=A[:3])
    assert Clock.of(data).label(0) == "2001-02-27 12:00:00"


def test_dates_without_a_year_run_on_into_the_next(read):
    ends = [f" {hour - pd.Timedelta('1h'):%m/%d}  {hour.hour or 24:02}:00:00" for hour in HOURS]
    with pytest.warns(ModelWarning, match="have no year"):
        holds(read("Date/Time,a\n" + rows("{},{}", ends, A)), K / 24, a=A)


def test_the_order_of_year_and_day_that_gives_even_steps(read):
    dates = pd.date_range("2021-04-08 21:00", periods=30, freq="15min")
    with pytest.warns(ModelWarning, match="the year is taken to come first"):
        assert dates_of(read("Date Time,a\n" + rows("{},{}", dates.strftime("%y.%m.%d %H:%M"), A))) == dates.tolist()


@pytest.mark.parametrize("step", ["10min", "h"])
@pytest.mark.parametrize(("day", "way"), [("2021-10-31", "back"), ("2021-03-28", "forward")])
def test_a_change_of_the_clocks_is_named_and_offsets_mend_it(read, day, way, step):
    local = pd.date_range(day, periods=30, freq=step, tz="Europe/Berlin")
    with pytest.warns(ModelWarning, match=f"step {way} by an hour.*daylight saving"):
        read("time,a\n" + rows("{},{}", local.strftime("%Y-%m-%d %H:%M"), A))
    holds(read("time,a\n" + rows("{},{}", local, A)), (local - local[0]) / pd.Timedelta(days=1), a=A)


def opaque(name):
    """A timeseries as MATLAB stores it before v7.3: a handle, and the bytes behind it as a matrix without a name."""

    def element(kind, *parts):
        body = b"".join(each if isinstance(each, bytes) else np.array(each, "u4").tobytes() for each in parts)
        return np.array([kind, len(body)], "u4").tobytes() + body + bytes(-len(body) % 8)

    def matrix(kind, size, values):
        return element(14, element(6, [kind, 0]), element(5, [size, 1]), element(1), values)

    names = (element(1, each) for each in (name, b"MCOS", b"timeseries"))
    handle = element(14, element(6, [17, 0]), *names, matrix(13, 6, element(6, [0xDD000000, 2, 1, 1, 1, 6])))
    return handle + matrix(9, 30, element(2, bytes(range(30))))


def test_matlabs_objects_are_never_data(read, tmp_path):
    with h5py.File(new := tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["speed"] = np.array([[0xDD000000, 2, 1, 1, 1, 6]], "u4")
        file["speed"].attrs.update(MATLAB_class=np.bytes_("timeseries"), MATLAB_object_decode=3)
    savemat(old := tmp_path / "old.mat", {})
    old.write_bytes(old.read_bytes() + opaque(b"speed"))
    for path in (new, old):
        with pytest.raises(InputError, match="MATLAB objects, which are not read: speed.*plain arrays"):
            read(path, dt=1)
    savemat(old, {"t": K / 2, "a": A})
    old.write_bytes(old.read_bytes() + opaque(b"speed"))
    with pytest.warns(ModelWarning, match="MATLAB objects"):
        holds(read(old), K / 2, a=A)


@pytest.mark.parametrize("layout", ["binTrans", "binNormal"])
def test_a_modelica_result(read, tmp_path, layout):
    def stored(table):
        if isinstance(table[0], str):
            letters = stored(np.array([list(row.ljust(20)) for row in table]))
            return np.array(["".join(row) for row in letters])
        return np.transpose(table) if layout == "binTrans" else np.array(table)

    arrays = {
        "name": ["Time", "mass.m", "mass.s", "flange.s", "mass.v"],
        "description": ["Time in [s]", "Mass [kg]", "Position [m]", "", "Speed [m/s|km/h]"],
        "dataInfo": [[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, -2, 0, -1], [2, -3, 0, -1]],
        "data_1": [[0.0, 2], [2, 2]],
        "data_2": [[0.0, 1, 5], [1, 2, 6], [1, 3, 7], [2, 4, 8]],
    }
    kind = np.array([each.ljust(11) for each in ("Atrajectory", "1.1", "", layout)])
    savemat(path := tmp_path / "a.mat", {"Aclass": kind} | {k: stored(each) for k, each in arrays.items()}, format="4")
    holds(read(path), [0, 1, 2], ["m", "m/s"], **{"mass.s": [1, 3, 4], "mass.v": [-5, -7, -8]})
    holds(read(path, variables=["flange.s"]), [0, 1, 2], **{"flange.s": [-1, -3, -4]})

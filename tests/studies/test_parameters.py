"""Each run's parameters, from a table or from the data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpopinf
from gpopinf import InputError, ModelWarning
from gpopinf.cli.main import main
from gpopinf.reading.arguments.parameters import read_rows, stored_parameters
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.observations import trajectory
from gpopinf.settings import ReadSettings
from gpopinf.studies.reading.runs import read_parametric

TIMES = np.arange(6.0)


def run(value):
    return xr.Dataset({"u": (("time", "x"), value + np.outer(TIMES, [1, 2]))}, {"time": TIMES})


def read(sources, parameters):
    observations = read_parametric(sources, parameters, ReadSettings(), [])
    rows = stored_parameters(observations)
    assert variable_names(observations) == ["u"]
    starts = [trajectory(observations, k)["u"].values.flat[0] for k in range(len(rows.values))]
    assert starts == rows.values[:, rows.names.index("Re")].tolist()  # each run has its own row
    return rows


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in zip("abc", (50, 60, 90), strict=True):
        run(value).assign_attrs(Re=value).assign_coords(Ma=value / 100).to_netcdf(f"{name}.nc")
    return ["a.nc", "b.nc", "c.nc"]


@pytest.mark.parametrize(
    "text",
    [
        "Re\n50\n60\n90\n",
        "\ufeffRe;Ma\r\n50;0,5\r\n60;0,6\r\n90;0,9\r\n",
        "# a sweep\nfile,Re\nc.nc,90\n./a.nc,50\nb,60\n",
        "run Re\n1 50\n2 60\n3 90\n",
        ",Re\n0,50\n1,60\n2,90\n",
    ],
)
def test_tables(files, tmp_path, text):
    (tmp_path / "p.csv").write_text(text, encoding="utf-8")
    assert set(read(files, "p.csv").names) <= {"Re", "Ma"}


def test_names_in_the_data(files):
    assert read(files, "Re,Ma").values[:, 1].tolist() == [0.5, 0.6, 0.9]
    stacked = xr.concat([run(50), run(60)], "case").assign_coords(Re=("case", [50, 60]), Ma=("case", [1, 2]))
    assert read([stacked], "Re,Ma").values.tolist() == [[50, 1], [60, 2]]
    assert len(read([xr.concat([run(50), run(60)], pd.Index([50, 60], name="Re"))], ["Re"]).values) == 2
    long = pd.DataFrame({"time": np.tile(TIMES, 2), "Re": np.repeat([50, 60], 6)})
    assert len(read([long.assign(u=long["Re"] + long["time"])], "Re").values) == 2


def test_frames(files):
    assert read(files, pd.DataFrame({"Re": [50, 60, 90]}, index=[7, 3, 5])).names == ["Re"]
    assert read(
        files, pd.DataFrame({"Re": [90, 50, 60], "file": ["c.nc", "a.nc", "b.nc"]}).set_index("file")
    ).names == ["Re"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Re\n50\n60\n", r"2 rows for 3 run"),
        ("file,Re\na.nc,50\nb.nc,60\n", "no rows for c.nc"),
        ("file,Re\na.nc,50\na.nc,55\nb.nc,60\nc.nc,90\n", "2 rows for a.nc"),
        ("Re,Ma\n50,1\n,2\n90,3\n", "'Re' has no value"),
        ("Re,Ma\n50,1\nhigh,2\n90,3\n", "'Re' is 'high'"),
        ("Re\n50\n50\n50\n", "does not vary"),
        ("50\n60\n90\n", "names the parameters"),
    ],
)
def test_bad_tables(files, tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(files, "p.csv")


def test_doubtful_runs(files):
    with pytest.raises(InputError, match="Did you mean 'Re'"):
        read(files, "re")
    with pytest.raises(InputError, match="too few runs"):
        read(files[:1], "Re")
    with pytest.warns(ModelWarning, match="'Pr' does not vary"):
        assert read(files, {"Re": [50, 60, 90], "Pr": [7, 7, 7]}).names == ["Re"]
    with pytest.warns(ModelWarning, match="runs 1 and 3 have the same parameters"):
        read([run(50), run(60), run(50)], {"Re": [50, 60, 50]})


def test_a_column_of_remarks_is_no_parameter():
    table = pd.DataFrame({"Re": [50, 60], "Remarks": ["checked", "coarse mesh"]})
    with pytest.warns(ModelWarning, match="'Remarks' has no numbers"):
        assert read_rows(table, ReadSettings(), "--parameters").names == ["Re"]


def test_a_suggested_name_is_no_formula_and_is_read_back(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rates = [1.0, 1.1, 1.2, 1.3]
    runs = [{"time": 2 * TIMES, "u": np.exp(-0.1 * rate * TIMES)} for rate in rates]
    gpopinf.save(gpopinf.fit(runs, parameters={"=1+1": rates}), "m.nc")
    assert main(["suggest", "m.nc"]) == 0
    (tmp_path / "next.csv").write_text(table := capsys.readouterr().out)
    assert table.startswith("'=1+1\n") and read_rows("next.csv", ReadSettings(), "--parameters").names == ["=1+1"]

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import SIR, epidemic, relative

import gpopinf
from gpopinf.cli.main import main
from gpopinf.cli.parser import parse_arguments
from gpopinf.settings import FitSettings


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, wave_data, wave_model):
    monkeypatch.chdir(tmp_path)
    wave_data.to_netcdf("my waves.nc")
    gpopinf.save(wave_model, "model.nc")

    def command(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return command


def test_fit_predict_and_show(run, wave_model):
    code, out, err = run("fit", "my waves.nc", "--until", 30, "-o", "new folder/m.nc")
    assert (code, err) == (0, "") and "backtest error" in out and "Choices" not in out and "(s)" not in out
    assert "rank 4:" in run("show", "new folder/m.nc")[1]
    assert run("predict", "new folder/m.nc", "--times", "my waves.nc", "--level", 0.8, "-o", "f.nc")[0] == 0
    expected = gpopinf.predict(wave_model, "my waves.nc", level=0.8)
    assert np.array_equal(gpopinf.load("f.nc")["p_lower"], expected["p_lower"])
    summary = json.loads(run("show", "new folder/m.nc", "--json")[1])
    assert (summary["method"], summary["rank"], summary["warnings"]) == ("refined", 4, [])
    assert [list(gp) for gp in summary["gp"]] == [
        ["trajectory", "mode", "variance", "length_scale", "noise", "log_likelihood"]
    ] * 4
    assert "0 of 500 draws unstable" in run("show", "f.nc")[1] and "time 60, x 40" in run("show", "my waves.nc")[1]


def test_estimate_from_a_dated_table_with_awkward_names(run, tmp_path):
    truth = epidemic(np.arange(1, 25.0), 0.02)
    name = r"=$\sick$ (1/day)"
    pd.DataFrame({"Date": pd.date_range("2020-03-02", periods=24), name: truth["I"]}).to_csv("cases.csv", index=False)
    equations = SIR | {"observe": {name: "I"}, "initial": {"time": "2020-03-01", "S": 995, "I": 5}}
    (tmp_path / "sir.yaml").write_text(yaml.safe_dump(equations))
    code, out, _ = run("estimate", "cases.csv", "--equations", "sir.yaml", "-o", "sir.nc")
    assert code == 0 and "Correlations" in out and "time in days" in out
    assert run("predict", "sir.nc", "--times", "2020-03-02T00:00:2020-03-25:24", "-o", "f.csv")[0] == 0
    table = pd.read_csv("f.csv")
    assert table["time"][23].startswith("2020-03-25") and relative(table["I"], truth["I"]) < 0.04
    assert not any(column.startswith("=") for column in table)
    assert run("predict", "sir.nc", "--start", "cases.csv", "-o", "f.nc")[2].startswith(
        "warning: --start has no value for S"
    )
    for arguments in (["sir.nc"], ["f.nc", "--data", "cases.csv"], ["cases.csv"]):
        assert run("plot", *arguments, "-o", "figure.svg")[0] == 0
        assert name in (tmp_path / "figure.svg").read_text().replace("\\$", "$")


def test_plots_of_fields(run, tmp_path, wave_data):
    plane = wave_data[["u"]].coarsen(x=8).construct(x=("y", "z")).drop_vars("x")
    plane.to_netcdf("plane.nc")
    run("fit", "plane.nc", "--rank", 4, "--operators", "cA", "-o", "m.nc")
    run("predict", "m.nc", "-o", "f.nc")
    for arguments, text in (
        (["model.nc"], "backtest error"),
        (["f.nc", "--data", "plane.nc"], "width of the band"),
    ):
        assert run("plot", *arguments, "-o", "figure.svg")[0] == 0
        assert text in (tmp_path / "figure.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.nc", "-o", "model.nc"], "absent.nc: no such file"),
        (["fit", "my waves.nc", "-o", "./my waves.nc"], "is also an input"),
        (["fit", "my waves.nc", "-o", "."], "not a regular file"),
        (["fit", "my waves.nc", "--rnak", "3", "-o", "model.nc"], "Did you mean '--rank'"),
        (["fit", "my waves.nc", "--rank", "-1", "-o", "model.nc"], "rank: should be greater"),
        (["fit", "my waves.nc", "--rank", "50", "--operators", "cAHG", "-o", "model.nc"], "limits are"),
        (["fit", "my waves.nc", "--points", "100000000", "-o", "model.nc"], "points: should be less"),
        (["fit", "my waves.nc", "--until", "soon", "-o", "model.nc"], "neither a number nor a date"),
        (["fit", "model.nc", "-o", "other.nc"], "model file, not data"),
        (["predict", "my waves.nc", "-o", "f.nc"], "not written by gpopinf"),
        (["predict", "model.nc", "-o", "f.csv"], "is a field"),
        (["plot", "model.nc", "-o", "figure.doc"], ".png, .pdf or .svg"),
        (["run"], "no config.yaml"),
    ],
)
def test_bad_input_gets_one_line_and_loses_nothing(run, tmp_path, arguments, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, out, err = run(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1) and message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_failed_fit_exits_with_one(run):
    code, _, err = run(
        "fit",
        "my waves.nc",
        "--method",
        "paper",
        "--stability-margin",
        1.0001,
        "--gamma-grid",
        "1e-19,1e-18,2",
        "--until",
        3000,
        "-o",
        "m.nc",
    )
    assert code == 1 and "stay bounded" in err


def test_init_overwrites_nothing(run):
    assert run("init", "study")[0] == 0
    assert run("init", "--paper", "study")[0] == 2


def test_every_setting_has_a_flag():
    assert parse_arguments(["fit", "a", "--join", "-o", "b"])["join"] is True
    flags = {"quantities": "--quantity"}
    for name in FitSettings.model_fields.keys() - {"gp_bounds", "join"}:
        assert name in parse_arguments(["fit", "a", "-o", "b", flags.get(name, "--" + name.replace("_", "-")), "1"])


def test_help_has_examples_and_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gpopinf", "fit", "--help"], capture_output=True, text=True
    )
    assert "examples:" in result.stdout and "numpy" not in result.stderr and "pydantic" not in result.stderr

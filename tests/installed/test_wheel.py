"""What a new user does first. `.ci/versions` runs these on the wheel, with no extras and without the lock."""

import os
import re
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from helpers import ROOT

import gpopinf


def run(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-e", "-c", script]
    result = subprocess.run(command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_it_is_the_wheel_and_carries_the_papers_workflow(tmp_path):
    assert ROOT not in Path(gpopinf.__file__).parents
    run("gpopinf init --paper .", tmp_path)
    pointer, _, config = (tmp_path / "config.yaml").read_text().partition("\n")
    assert config == (ROOT / "config.yaml").read_text().partition("\n")[2]
    assert (tmp_path / pointer.partition("$schema=")[2]).exists()


def test_the_readmes_commands(tmp_path):
    commands = re.findall(r"(?m)^gpopinf .*", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert {"init", "fit", "predict", "plot"} <= {line.split()[1] for line in commands}
    run("\n".join(["set -e", *commands, "gpopinf estimate outbreak.csv --equations sir.yaml -o sir.nc"]), tmp_path)
    assert (tmp_path / "study" / "forecast.png").stat().st_size > 10_000


def test_the_starter_workflow(tmp_path):
    run("gpopinf init . && gpopinf run --cores 2 --quiet rules", tmp_path)
    assert "<img" in (tmp_path / "results" / "report.html").read_text(encoding="utf-8")


def test_the_manuals_first_python_example(tmp_path):
    example = re.search(r"(?s)```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(encoding="utf-8"))[1]
    (tmp_path / "example.py").write_text(example, encoding="utf-8")
    assert run("python example.py", tmp_path)


@pytest.mark.parametrize(("calendar", "last"), [("standard", "2000-02-29"), ("noleap", "2000-03-01")])
def test_cf_dates_are_dates(tmp_path, calendar, last):
    with netCDF4.Dataset(tmp_path / "data.nc", "w") as file:
        file.createDimension("time", 60)
        time = file.createVariable("time", "f8", ("time",))
        time.units, time.calendar, time[:] = "days since 2000-01-01", calendar, np.arange(60)
        file.createVariable("u", "f8", ("time",))[:] = np.sin(np.arange(60) / 3)
    assert f"from 2000-01-01 to {last}" in run("gpopinf show data.nc", tmp_path)

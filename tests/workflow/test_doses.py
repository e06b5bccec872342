"""The workflow's keys for an ODE's experiments and doses, through its own jobs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import gpopinf
from gpopinf.workflow.config import load_study
from gpopinf.workflow.plan import Plan
from gpopinf.workflow.running import run_job

RATES = {"ann": 0.3, "bob": 0.1}
EQUATIONS = {
    "equations": {"y": "-k * y"},
    "parameters": {"k": {"each": True}},
    "initial": {"time": 0, "y": 0},
    "doses": {"y": "mg"},
    "group": "subject",
}


def make(plan, file):
    job = plan.job(file)
    for each in job.inputs:
        if not Path(each).exists():
            make(plan, each)
    run_job(job.request, job.inputs, [file])


def test_an_experiment_is_forecast_under_other_doses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t, noise = np.arange(1.0, 11), 0.01 * np.random.default_rng(0).standard_normal(10)
    tables = [pd.DataFrame({"subject": name, "t": t, "y": 10 * np.exp(-k * t) + noise}) for name, k in RATES.items()]
    pd.concat(tables).to_csv("trial.csv", index=False)
    Path("doses.csv").write_text("t,mg\n0,10\n")
    Path("regimen.csv").write_text("t,mg\n0,4\n5,2\n")
    entry = {"data": "trial.csv", "equations": EQUATIONS, "doses": "doses.csv", "times": "4:8:2", "draws": 40}
    entry |= {"experiment": "bob", "forecast_doses": "regimen.csv"}
    Path("config.yaml").write_text(yaml.safe_dump({"experiments": {"e": entry}}))

    plan = Plan(load_study(["config.yaml"], {}))
    make(plan, file := plan.files["e"]["forecast"])
    assert "regimen.csv" in plan.job(file).inputs
    expected = [4 * np.exp(-0.4), 4 * np.exp(-0.8) + 2 * np.exp(-0.3)]
    assert gpopinf.load(file)["y"].values == pytest.approx(expected, rel=0.01)

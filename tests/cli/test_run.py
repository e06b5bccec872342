import os
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import waves
from snakemake.common.configfile import load_configfile

from gpopinf.cli.main import main
from gpopinf.cli.workflow import snakemake_arguments
from gpopinf.reading.observations.observations import read_observations, training_window
from gpopinf.settings import ObserveSettings, ReadSettings
from gpopinf.workflow.config import load_study
from gpopinf.workflow.observe import observe
from gpopinf.workflow.plan import Plan


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run{a}.csv").write_text("t,y\n0,1\n")
    Path("config.yaml").write_text("experiments: {e: {data: 'run{a}.csv'}}")


def test_the_command_becomes_snakemake_so_that_signals_reach_it(monkeypatch):
    monkeypatch.setattr(os, "execv", lambda _, command: sys.exit(command))
    with pytest.raises(SystemExit) as replaced:
        main(["run", "-c1", "forecasts"])
    assert replaced.value.code[1:5] == ["-m", "snakemake", "-c1", "forecasts"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8"])
@pytest.mark.parametrize("flag", [["--configfile", "other.yaml"], ["--configfile=other.yaml"]])
def test_snakemake_can_parse_any_configfile(encoding, flag):
    Path("other.yaml").write_text("experiments:\n\tété: {system: heat}\n", encoding=encoding)
    passed = snakemake_arguments([*flag, "-n"])[len(flag) - 1].removeprefix("--configfile=")
    assert list(load_configfile(passed)["experiments"]) == list(load_study([passed], {}).experiments) == ["été"]


def test_a_name_with_braces_is_no_wildcard_and_is_still_watched():
    def job():
        plan = Plan(load_study(["config.yaml"], {}))
        return plan.job(plan.files["e"]["truth"])

    before = job()
    os.utime("run{a}.csv", (1, 1))
    assert before.inputs == [] and job().request != before.request


@pytest.mark.parametrize("sampling", [{"noise": 0.01}, {"m": 30}])
def test_sampling_leaves_the_horizon_at_the_end_of_the_data(sampling):
    truth = read_observations([waves(np.linspace(0, 20, 81))], ReadSettings())
    observations = observe(truth, ObserveSettings(train_until=10, **sampling))
    assert observations["time"].max() == 10 and training_window(observations, 10).attrs["data_end"] == 20


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        (["--config", "draws=9", "m=[20,50]"], "sweeps={NAME: {m: [20,50]}}"),
        (["--config=m=20"], "experiments={NAME: {m: 20}}"),
    ],
)
def test_a_name_that_snakemake_refuses_gets_another_spelling(given, advice, capsys):
    assert main(["run", *given]) == 2 and advice in capsys.readouterr().err

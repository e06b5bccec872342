"""The workflow drives a simulator, and behaves as Snakemake's users expect."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import ROOT

import gpopinf
from gpopinf.runtime.errors import FitError, InputError
from gpopinf.workflow.config import load_study
from gpopinf.workflow.plan import Plan
from gpopinf.workflow.running import run_job
from gpopinf.workflow.simulator import command_for, run_case
from gpopinf.workflow.starter import write_study

pytestmark = pytest.mark.xdist_group("simulator")
ROD = {
    "simulator": f"{shlex.quote(sys.executable)} rod.py {{k}} {{q}} {{output}}",
    "suffix": ".csv",
    "ranges": {"k": [0.5, 2], "q": [1, 3]},
    "runs": 8,
    "batch": 2,
    "quantities": {"peak": "max(T)"},
}
SNAKEMAKE = [sys.executable, "-m", "snakemake", "--cores", "2"]
OURS = ["--snakefile", str(ROOT / "Snakefile")]


def configure(folder, **changes):
    (folder / "config.yaml").write_text(yaml.safe_dump({"experiments": {"my rod": ROD | changes}}))


def snakemake(folder, *arguments):
    result = subprocess.run([*SNAKEMAKE, *arguments], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def calls(folder):
    return sorted((folder / "calls.txt").read_text().split()) if (folder / "calls.txt").exists() else []


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Case 3 fails, and the study is killed during case 7."""
    folder = tmp_path_factory.mktemp("it's a study")
    shutil.copy(ROOT / "tests" / "workflow" / "rod.py", folder)
    configure(folder)
    faults = os.environ | {"ROD_FAILS": "case-3", "ROD_HANGS": "case-7"}
    with subprocess.Popen([*SNAKEMAKE, *OURS], cwd=folder, env=faults, start_new_session=True) as first:
        while not list(folder.glob("results/simulations/*/*/case-8/outcome.json")) or "case-7" not in calls(folder):
            assert first.poll() is None
            time.sleep(0.1)
        os.killpg(first.pid, signal.SIGKILL)
    return folder, snakemake(folder, *OURS)


def test_a_killed_study_resumes_and_reports_the_case_that_failed(finished):
    folder, output = finished
    assert calls(folder) == sorted([f"case-{k}" for k in range(1, 9)] + ["case-7"])
    assert output.splitlines()[-1] == "Done. Open results/report.html"
    cases = pd.read_csv(folder / "results/tables/my rod-cases.csv")
    assert (cases["result"] == "used").tolist() == [k != 3 for k in range(1, 9)]
    assert "tangled" in (folder / cases["log"][2]).read_text()
    assert "&lt;b&gt;the mesh is tangled" in (folder / "results/report.html").read_text(encoding="utf-8")
    assert pd.read_csv(folder / "results/tables/my rod-progress.csv")["runs"].tolist() == [6, 8]
    peak = gpopinf.surrogate(gpopinf.load(folder / "results/experiments/my rod/model.nc"))
    points = pd.DataFrame({"k": [1.0, 1.5], "q": [2.0, 2.5]})
    np.testing.assert_allclose(peak(points)[:, 0], points["q"] / (8 * points["k"]), rtol=0.1)


def test_a_larger_budget_runs_only_the_further_cases_whatever_else_changed(finished, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "moved")
    assert "Nothing to be done" in snakemake(folder, *OURS, "--dry-run")
    before = calls(folder)
    configure(folder, runs=9, rank=1, seed=4)
    snakemake(folder, *OURS, "models", "--forceall")
    assert calls(folder) == [*before, "case-9"]
    snakemake(folder, *OURS, "--delete-all-output")
    assert len(list(folder.glob("results/simulations/*/*/case-*/output.csv"))) == 8


def test_snakemakes_own_report_holds_the_figures(finished, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "copy")
    snakemake(folder, *OURS, "--report", "theirs.html")
    assert "my rod-progress.png" in (folder / "theirs.html").read_text(encoding="utf-8")


def test_a_simulator_that_always_fails_stops_the_study_and_is_tried_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    configure(tmp_path, simulator="./missing {k} {q} {output}")
    plan = Plan(load_study(["config.yaml"], {}))
    ledger = plan.ledgers["my rod"]
    run_job(plan.batch("my rod", 0), [], [f"results/simulations/my rod/{ledger.key}/after-0.json"])
    for case in ledger.cases():
        run_case(ledger.command(case.number), case.folder)
    with pytest.raises(FitError, match=r"all 6 simulations failed.*code 127.*simulator\.log"):
        run_job(plan.batch("my rod", 6), [], ["unwritten.json"])
    assert not list(tmp_path.rglob("outcome.json"))


def test_values_are_quoted_and_the_shells_own_braces_stay():
    command = command_for("awk '{{print}}' ${HOME} {k} > {output}", {"k": 1e-3}, Path("a b/$(c).nc"))
    assert command == "awk '{print}' ${HOME} 0.001 > 'a b/$(c).nc'"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulator": "solve {k} {q}"}, r"must have \{output\}"),
        ({"simulator": "solve {k} {output}"}, r"must have \{q\}"),
        ({"simulator": "solve {k} {q} {z} {output}"}, r"\{z\}, which is not in `ranges`"),
        ({"runs": None}, "a budget of `runs`"),
        ({"suffix": "/../x"}, "`suffix` must be"),
        ({"data": ["config.yaml"]}, "give either"),
    ],
)
def test_a_mistake_in_the_config_is_named(tmp_path, changes, message):
    configure(tmp_path, **changes)
    with pytest.raises(InputError, match=message):
        load_study([tmp_path / "config.yaml"], {})


def test_a_module_takes_its_config_and_data_from_the_hosts_rule(tmp_path):
    (tmp_path / "config.yaml").write_text("samples: [a, b]\n")
    (tmp_path / "Snakefile").write_text(f"""
configfile: "config.yaml"

module gp:
    snakefile: {str(ROOT / "Snakefile")!r}
    config: {{"experiments": {{"mine": {{"data": ["sim.csv"]}}}}}}

use rule * from gp as gp_*

rule simulate:
    output: "sim.csv"
    run:
        with open(output[0], "w") as file:
            print("time,y", *(f"{{t}},{{0.9**t}}" for t in range(30)), sep="\\n", file=file)
""")
    snakemake(tmp_path, "gp_bases")
    assert gpopinf.load(tmp_path / "results/experiments/mine/basis.nc").attrs["gpopinf_kind"] == "basis"


def test_the_lint_is_clean():
    snakemake(ROOT, "--lint", "--snakefile", "workflow/Snakefile")


def test_the_shipped_configs_pass_the_schema_that_they_name(tmp_path):
    write_study(tmp_path, paper=False)
    for path in (ROOT / "config.yaml", ROOT / "workflow/example/config.yaml", tmp_path / "config.yaml"):
        text = path.read_text(encoding="utf-8")
        schema = json.loads((path.parent / text.splitlines()[0].partition("$schema=")[2]).read_text(encoding="utf-8"))
        jsonschema.validate(yaml.safe_load(text), schema)
    jsonschema.validate({"experiments": {"a": ROD | {"jitter": "1e-3", "limits": "peak<3", "vary": {"k": 1}}}}, schema)
    for wrong in ({"runs": 1}, {"rnak": 3}, {"draws": "many"}):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate({"experiments": {"a": ROD | wrong}}, schema)

"""The real workflow on a small config: run once, then changed in one way at a time."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import ROOT, allow_warnings

import gpopinf
from gpopinf.settings import FitSettings
from gpopinf.workflow.config import load_study

pytestmark = pytest.mark.xdist_group("workflow")
SNAKEMAKE = [sys.executable, "-m", "snakemake", "--snakefile", str(ROOT / "Snakefile"), "--cores", "2"]
EXHIBITS = {"plot_figure", "write_table", "write_report"}
FROM_TUNING = {"tune_gamma", "solve_posterior", "predict_forecast"} | EXHIBITS
FROM_GPS = {"fit_gps", "weigh_estimates"} | FROM_TUNING


def snakemake(folder, *arguments, **environment):
    result = subprocess.run(
        [*SNAKEMAKE, *arguments], cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def planned(folder, *arguments, **environment):
    """The rules that a dry run would run, and the experiments whose files they would write."""
    output = snakemake(folder, "--dry-run", *arguments, **environment)
    rules = re.findall(r"^(?:local)?rule (\w+):\n(?:    input.*\n)?    output: (.*)", output, re.MULTILINE)
    return [rule for rule, _ in rules], {
        name for _, files in rules for name in re.findall(r"experiments/([^/]+)", files)
    }


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a study")
    shutil.copy(ROOT / "tests" / "workflow" / "small.yaml", folder / "config.yaml")
    snakemake(folder, "all", "sweep")
    return folder


@pytest.fixture
def study(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "it's $here")


def edit(folder, **changes):
    config = yaml.safe_load((folder / "config.yaml").read_text())
    config["experiments"]["euler-sparse"] |= changes
    (folder / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))


def test_a_second_run_has_nothing_to_do(study):
    assert planned(study, "all", "sweep") == ([], set())


def test_a_deleted_figure(study):
    (study / "results" / "figures" / "euler-fomdata.pdf").unlink()
    assert planned(study) == (["plot_figure", "write_report"], set())


@pytest.mark.parametrize(
    ("change", "rules"),
    [
        ({"draws": 50}, {"predict_forecast"} | EXHIBITS),
        ({"gamma_grid": [1e-8, 1e3, 23]}, FROM_TUNING),
        ({"noise": 0.02}, {"add_noise", "compute_pod"} | FROM_GPS),
    ],
)
def test_a_changed_setting(study, change, rules):
    edit(study, **change)
    found, experiments = planned(study)
    assert (set(found), experiments) == (rules, {"euler-sparse"})


@pytest.mark.parametrize(
    ("module", "rules"),
    [
        ("plots/style.py", {"plot_figure", "write_report"}),
        ("gp/search.py", FROM_GPS | {"compute_pod", "solve_start", "refine_posterior"}),  # GPs fill gaps
    ],
)
def test_changed_source(study, tmp_path, module, rules):
    copy = tmp_path / "checkout"
    for name in ("src", "workflow"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    with (copy / "src" / "gpopinf" / module).open("a") as file:
        file.write("EDITED = True\n")
    assert set(planned(study, PYTHONPATH=str(copy / "src"))[0]) == rules


def test_a_killed_run_resumes_with_the_same_numbers(study, finished):
    folder, forecast = (
        study / "results" / "experiments" / "euler-sparse",
        "results/experiments/euler-sparse/forecast.nc",
    )
    shutil.rmtree(folder)
    process = subprocess.Popen([*SNAKEMAKE, forecast], cwd=study, stderr=subprocess.DEVNULL, start_new_session=True)
    while not (folder / "gps.nc").exists():
        assert process.poll() is None
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    snakemake(study, forecast)
    assert gpopinf.load(study / forecast).equals(gpopinf.load(finished / forecast))


@allow_warnings("draws are unstable and are left out")
def test_the_rules_give_the_numbers_of_the_api(finished):
    folder = finished / "results" / "experiments" / "euler-sparse"
    settings = load_study([finished / "config.yaml"], {}).experiments["euler-sparse"].section(FitSettings)
    model = gpopinf.fit(folder / "observations.nc", **settings.model_dump())
    assert np.array_equal(
        gpopinf.predict(model, "0:0.1:41", draws=40)["v_upper"],
        gpopinf.load(folder / "forecast.nc")["v_upper"],
    )


def test_a_sweep_shares_work_and_records_a_failure(finished):
    scores = gpopinf.load(finished / "results" / "sweeps" / "small" / "scores.nc")
    assert scores["error"].dims == ("method", "seed", "rank", "m")
    assert np.isfinite(scores["error"].sel(rank=6)).all() and np.isnan(scores["error"].sel(rank=12)).all()
    assert "above the rank" in scores["failure"].sel(rank=12).item()
    assert len(list(finished.glob("results/cache/*/gps.nc"))) == 1


def test_a_new_value_runs_only_its_cells(study):
    assert planned(study, "sweep", "--config", "rank=[4,6,12]")[0] == [
        "score_cell",
        "collect_scores",
        "plot_sweep",
    ]


def test_the_report_is_one_offline_page(finished):
    page = (finished / "results" / "report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == len(list(finished.glob("results/figures/*.png"))) == 7
    assert "fit gps" in page and not re.search(r"""(src|href)=["'](?!data:|#)""", page)


def test_the_report_opens_with_what_was_found_and_a_picture(finished):
    page = (finished / "results" / "report.html").read_text(encoding="utf-8")
    assert max(page.index("<img"), page.index("Reduced model")) < page.index('<h2 id="tables"')


DECAY_TIMES = np.linspace(0, 4, 20)


def decay(path, rate, times=DECAY_TIMES):
    noise = 0.005 * np.random.default_rng(int(10 * rate)).standard_normal(len(times))
    pd.DataFrame({"time": times, "y": np.exp(-rate * times) + noise}).to_csv(path, index=False)


def configure(folder, rates):
    (folder / "runs.csv").write_text("file,rate\n" + "".join(f"run{rate}.csv,{rate}\n" for rate in rates))
    study = {"data": [f"run{rate}.csv" for rate in rates], "parameters": "runs.csv", "families": "polynomial,fallback"}
    study |= {"forecast_parameters": {"rate": 0.8}, "times": "0:4:20", "count": 2}
    other = {"data": "run0.3.csv", "update": "later.csv", "operators": "cA"}
    (folder / "config.yaml").write_text(yaml.safe_dump({"experiments": {"study": study, "other": other}}))


def test_a_further_run_redoes_only_what_depends_on_it(tmp_path):
    rates, results = [0.3, 0.4, 0.5, 1.2, 0.8], tmp_path / "results" / "experiments"
    for rate in rates:
        decay(tmp_path / f"run{rate}.csv", rate)
    decay(tmp_path / "later.csv", 0.3, DECAY_TIMES + 4.2)
    configure(tmp_path, rates[:4])
    snakemake(tmp_path, "forecasts", "suggestions")
    np.testing.assert_allclose(gpopinf.load(results / "study/forecast.nc")["y"], np.exp(-0.8 * DECAY_TIMES), atol=0.02)
    assert 0.6 < pd.read_csv(results / "study/suggestions.csv")["rate"][0] < 1.1
    assert gpopinf.load(results / "other/forecast.nc").attrs["training_end"] == pytest.approx(8.2)

    configure(tmp_path, rates)
    rules, experiments = planned(tmp_path, "forecasts", "suggestions")
    assert experiments == {"study"} and rules.count("read_data") == 2  # the new run, and all of them side by side
    configure(tmp_path, rates[:4])
    decay(tmp_path / "later.csv", 0.3, DECAY_TIMES + 5)
    assert sorted(planned(tmp_path, "results/experiments/other/forecast.nc")[0]) == ["predict_forecast", "update_model"]

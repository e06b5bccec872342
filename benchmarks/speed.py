"""`python -m benchmarks.speed [SECTION...]` prints the tables of docs/performance.md. Run nothing beside it."""

import os
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from benchmarks import baselines
from benchmarks.cases import PUBLIC, ROOT, Case, print_header, print_row
from benchmarks.processes import command, timed
from benchmarks.public import ODES
from benchmarks.scaling import scaling
from gpopinf import ModelWarning, save
from gpopinf.dynamics.integrate import make_control, solve_ensemble
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.io.models.reading import read_model
from gpopinf.stages.scenario import build_scenario
from gpopinf.study.scoring import unseen_inputs
from gpopinf.threads import serial_blas, thread_count


def _seconds(work: Callable[..., Any], *arguments: Any, repeats: int = 1) -> tuple[float, Any]:
    """The median wall time, and the result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work(*arguments)
        times.append(time.perf_counter() - began)
    return float(np.median(times)), result


def _fit_and_draw(case: Case) -> Any:
    model = case.fit()
    scenario = build_scenario(model, case.times, inputs=unseen_inputs(case.truth))
    read_model(model).draw(scenario, 500, 0, "auto")
    return model


def against_baselines(_: Path) -> None:
    print_header(
        "Fit and 500 reduced draws (in process, one thread)",
        "Case",
        "Code",
        "seconds",
        "speed-up",
        "error",
        "coverage",
    )
    previous = os.environ.copy()
    os.environ["NUMBA_NUM_THREADS"] = "1"
    with serial_blas():
        for name in ("euler-noisy", "euler-sparse", "heat"):
            case, plain = Case.named(name), 0.0
            for label, baseline in (("plain", baselines.plain), ("opinf", baselines.bayesian_rom)):
                seconds, result = _seconds(baseline, case)
                plain, scores = plain or seconds, baselines.score_draws(case, *result)
                print_row(name, label, seconds, plain / seconds, scores["error"], scores["coverage"])
            for ours in (case, Case.named(f"{name}-refined")):
                seconds, model = _seconds(_fit_and_draw, ours, repeats=5)
                scores = ours.scores(model)
                print_row(
                    name,
                    ours.experiment.method,
                    seconds,
                    plain / seconds,
                    scores["error"],
                    scores["coverage"],
                )
    os.environ.clear()
    os.environ.update(previous)


def commands(folder: Path) -> None:
    print_header("Whole processes (median of 3)", "Work", "seconds", "MB")
    data, model = folder / "euler.nc", folder / "model.nc"
    save(Case.named("euler-noisy").observations, data)
    work = {
        "`--help`": None,
        "`fit`, Euler m=200": ["fit", data, "--until", 0.15, "-o", model],
        "`predict` from it": ["predict", model, "-o", folder / "forecast.nc"],
    }
    if PUBLIC.exists():
        work["`fit`, the whole wake file at rank 6"] = [
            "fit",
            PUBLIC / "fields/vonKarman_a.dat",
            "--rank",
            6,
            "-o",
            model,
        ]
        for k, (name, (file, equations)) in enumerate(ODES.items()):
            (folder / f"{k}.yaml").write_text(yaml.safe_dump(equations, sort_keys=False))
            work[f"`estimate`, {name}"] = [
                "estimate",
                PUBLIC / "ode" / file,
                "--equations",
                folder / f"{k}.yaml",
                "-o",
                model,
            ]
    for k, name in enumerate(("seird-noisy-90", "seird-sparse-120")):
        case, table, equations = Case.named(name), folder / f"seird{k}.nc", folder / "seird.yaml"
        save(case.observations, table)
        equations.write_text(yaml.safe_dump(case.experiment.equations, sort_keys=False))
        work[f"`estimate`, {name}"] = ["estimate", table, "--equations", equations, "-o", model]
    for label, arguments in work.items():
        if arguments is None:
            print_row(
                label,
                float(np.median([timed([sys.executable, "-m", "gpopinf", "--help"])[0] for _ in range(3)])),
                "",
            )
        else:
            seconds, megabytes = np.median([command(*arguments) for _ in range(3)], axis=0)
            print_row(label, float(seconds), round(megabytes))
    print_row(
        "Compilation, once",
        timed([sys.executable, "-m", "gpopinf.kernels"], NUMBA_CACHE_DIR=str(folder / "cache"))[0],
        "",
    )


def workflow(folder: Path) -> None:
    print_header("The workflow (two cores, kernels compiled)", "Target", "seconds")
    shutil.copy(ROOT / "config.yaml", folder)
    run = [sys.executable, "-m", "gpopinf", "run", "--cores", "2"]
    print_row("`all`, from empty results", timed(run, folder)[0])
    print_row("`sweep-euler`, 120 cells", timed([*run, "sweep-euler"], folder)[0])
    seeds = "seed=[" + ",".join(map(str, range(170))) + "]"
    seconds, output = timed([*run, "sweep-euler", "--dry-run", "--quiet", "rules", "--config", seeds], folder)
    jobs = next(line.split()[1] for line in output.splitlines() if line.startswith("total"))
    print_row(f"A dry run of {int(jobs):,} jobs", seconds)


def kernel(_: Path) -> None:
    """The ensemble's arithmetic rate at a fixed step, beside that of BLAS's matrix product on the same core."""
    generator = np.random.default_rng(0)
    with serial_blas():
        matrix = generator.standard_normal((2000, 2000))
        peak = 2 * 2000**3 / _seconds(np.matmul, matrix, matrix, repeats=3)[0] / 1e9
    print_header(
        f"The ensemble kernel (one core's peak by DGEMM: {peak:.0f} GFLOP/s)",
        "rank",
        "threads",
        "GFLOP/s",
        "share of peak",
    )
    previous = os.environ.get("NUMBA_NUM_THREADS", str(thread_count()))
    for rank, steps in ((6, 2000), (20, 100)):
        model = Polynomial(rank, "cAH")
        theta = 1e-3 * generator.standard_normal((512, model.unknowns))
        arguments = (
            model.field(Signal.none()),
            make_control(np.ones(rank), max_step=1 / steps),
            theta,
            np.ones(rank),
            0.0,
        )
        # Each step: six evaluations of the features and their product with O, and 27 multiply-adds of derivatives.
        operations = len(theta) * steps * (6 * (2 * model.width + 2 * model.unknowns) + 2 * 27 * rank)
        for threads in (1, 2):
            os.environ["NUMBA_NUM_THREADS"] = str(threads)
            rate = operations / _seconds(solve_ensemble, *arguments, np.linspace(0, 1, 4), repeats=5)[0] / 1e9
            print_row(rank, threads, rate, f"{rate / peak / threads:.0%}")
    os.environ["NUMBA_NUM_THREADS"] = previous


SECTIONS = {
    "baselines": against_baselines,
    "commands": commands,
    "kernel": kernel,
    "scaling": scaling,
    "workflow": workflow,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ModelWarning)
    timed([sys.executable, "-m", "gpopinf.kernels"])
    for section in sys.argv[1:] or SECTIONS:
        with tempfile.TemporaryDirectory() as scratch:
            SECTIONS[section](Path(scratch))

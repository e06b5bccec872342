"""`python -m benchmarks.speed [SECTION...]` prints the tables of docs/performance.md. Run nothing beside it."""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from benchmarks import baselines, parametric, studies, waits
from benchmarks.cases import PUBLIC, Case, print_header, print_row
from benchmarks.processes import Cost, command, timed
from benchmarks.public import ODES
from benchmarks.released import COMMIT, released
from benchmarks.scaling import large, scaling, write_waves
from gpopinf import ModelWarning, load
from gpopinf.dynamics.integrate import make_control, solve_ensemble
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.kinds import read_model
from gpopinf.reading.observations.observations import trajectory
from gpopinf.runtime.threads import serial_blas, thread_count
from gpopinf.workflow.scoring import unseen_inputs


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
    fitted = read_model(model)
    scenario = fitted.scenario(case.times, inputs=unseen_inputs(case.truth))
    fitted.fitted.draw(scenario, 500, 0, "auto")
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


def _beside_release(label: str, measure: Callable[..., Cost], repeats: int, floor: float = 0.0) -> None:
    """`measure(**environment)` in this version and the last release, in turn."""
    costs = [[measure(**environment) for environment in ({}, released())] for _ in range(repeats)]
    (ours, memory, _), (old, old_memory, _) = np.median(costs, axis=0).tolist()
    over = [f"{ours / floor:.1f}", f"{old / floor:.1f}"] if floor else []
    sizes = [round(memory), round(old_memory)] if memory else ["", ""]
    print_row(label, ours, old, f"{old / ours:.1f}", *sizes, *over)


_BESIDE = "Work", "seconds", COMMIT, "speed-up", "MB", f"{COMMIT}, MB"


def commands(folder: Path) -> None:
    floor = float(np.median([timed([sys.executable, "-c", "import xarray, netCDF4"])[0] for _ in range(9)]))
    print_header(f"Whole commands; importing xarray and netCDF4 takes {floor:.2f} s", *_BESIDE, "imports", COMMIT)
    data = folder / "euler.nc"
    trajectory(Case.named("euler-sparse").observations, 0).drop_attrs(deep=False).to_netcdf(data)

    def model(environment: dict[str, str]) -> Path:
        return folder / f"model{len(environment)}.nc"

    def fit(*arguments: object) -> Callable[..., Cost]:
        return lambda **environment: command(*arguments, "-o", model(environment), **environment)

    def predict(**environment: str) -> Cost:
        return command("predict", model(environment), "-o", folder / "forecast.nc", **environment)

    _beside_release("`fit`, Euler m=50", fit("fit", data, "--until", 0.15), 5, floor)
    _beside_release("`predict` from it", predict, 5, floor)
    if PUBLIC.exists():
        for name in ("lynx-hare", "pinene", "influenza"):
            file, equations = ODES[name]
            (spec := folder / "equations.yaml").write_text(yaml.safe_dump(equations, sort_keys=False))
            _beside_release(
                f"`estimate`, {name}", fit("estimate", PUBLIC / "ode" / file, "--equations", spec), 1, floor
            )
        wake = PUBLIC / "fields/vonKarman_a.dat"
        _beside_release("`fit`, the whole wake file at rank 6", fit("fit", wake, "--rank", 6), 1, floor)

    def first_run(**environment: str) -> Cost:
        with tempfile.TemporaryDirectory() as cache:
            cold = command("fit", data, "-o", model(environment), NUMBA_CACHE_DIR=cache, **environment)
        return Cost(cold.seconds - command("fit", data, "-o", model(environment), **environment).seconds, 0)

    _beside_release("Compilation, in the first `fit`", first_run, 1, floor)


def high_rank(folder: Path) -> None:
    print_header("Rank 20 with cAH", *_BESIDE)
    data, model = write_waves(folder / "waves.nc", 500, 400, 20, 60), folder / "model.nc"

    def fit(**environment: str) -> Cost:
        target = folder / "old.nc" if environment else model
        return command("fit", data, "--rank", 20, "--operators", "cAH", "-o", target, **environment)

    _beside_release("Ten waves", fit, 1)
    members = read_model(load(model)).fitted.calibration.members
    print("\nConverged:", all(getattr(each, "converged", True) for each in members))


def workflow(folder: Path) -> None:
    print_header("The workflow (two cores, kernels compiled)", *_BESIDE)

    def run(*arguments: str) -> Callable[..., Cost]:
        def measure(**environment: str) -> Cost:
            study, program = folder / f"study{len(environment)}", [sys.executable, "-m", "gpopinf"]
            if not study.exists():
                timed([*program, "init", "--paper", str(study)], **environment)
            return Cost(timed([*program, "run", *arguments, "--cores", "2"], study, **environment)[0], 0)

        return measure

    _beside_release("`all`, from empty results", run(), 1)
    _beside_release("`sweep-euler` on three seeds", run("sweep-euler", "--config", "seed=[0,1,2]"), 1)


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
    "large": large,  # first, while this process is small
    "baselines": against_baselines,
    "commands": commands,
    "rank": high_rank,
    "cases": lambda _: parametric.main(["cases"]),
    "studies": lambda _: studies.main(["speed"]),
    "large-studies": waits.large_studies,
    "odes": waits.odes,
    "dirty": waits.dirty,
    "records": waits.records,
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

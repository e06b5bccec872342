"""The long waits: many subjects, many parameters, dirty data, long records and large studies, as whole commands."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from scipy.stats import qmc

from benchmarks.cases import print_header, print_row
from benchmarks.processes import command
from benchmarks.released import COMMIT, released


def _row(label: str, *arguments: object, beside: bool = False) -> None:
    """With `beside`, the last release runs the command too."""
    old = f"{command(*arguments, **released()).cpu:.3g}" if beside else ""
    cost = command(*arguments)
    print_row(label, cost.cpu, cost.seconds, round(cost.megabytes), old)


def _header(title: str) -> None:
    print_header(title, "Work", "CPU s", "seconds", "MB", f"CPU s at {COMMIT}")


def _estimate(folder: Path, table: pd.DataFrame, equations: dict[str, object]) -> list[object]:
    table.to_csv(folder / "data.csv", index=False)
    (folder / "ode.yaml").write_text(yaml.safe_dump(equations, sort_keys=False))
    return ["estimate", folder / "data.csv", "--equations", folder / "ode.yaml", "-o", folder / "model.nc"]


def _subjects(folder: Path, count: int, kind: str) -> list[object]:
    """One oral dose, and eight concentrations. `kind` is `each` or `varies`, for all three parameters.

    The bound on ka rules out the mirror optimum, in which it changes places with CL / V.
    """
    random, t = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])
    ka, clearance, volume = (a * random.lognormal(0, b, (count, 1)) for a, b in ((1.5, 0.5), (2.7, 0.3), (30, 0.2)))
    y = 320 * ka / (ka * volume - clearance) * (np.exp(-clearance / volume * t) - np.exp(-ka * t))
    y *= random.lognormal(0, 0.08, y.shape)
    equations: dict[str, object] = {
        "equations": {"gut": "-ka * gut", "A": "ka * gut - CL / V * A"},
        "parameters": {
            name: {"min": least * (kind == "each"), kind: True} for name, least in {"ka": 0.3, "CL": 0, "V": 0}.items()
        },
        "initial": {"time": 0, "gut": 320, "A": 0},
        "observe": {"y": "A / V"},
        "group": "id",
    }
    table = pd.DataFrame({"id": np.repeat(range(count), len(t)), "t": np.tile(t, count), "y": y.ravel()})
    return _estimate(folder, table, equations)


def _cascade(folder: Path) -> list[object]:
    """Four enzymes, each switched on by the one before and off by a saturating reaction."""
    random, t = np.random.default_rng(0), np.linspace(0, 20, 25)
    on, off, half = random.uniform([[0.5], [0.2], [0.2]], [[1.5], [0.6], [1.0]], (3, 4))

    def rates(time: float, x: np.ndarray) -> np.ndarray:
        return np.asarray(on * np.append(np.exp(-time / 5), x[:-1]) * (1 - x) - off * x / (half + x))

    y = solve_ivp(rates, (0, 20), np.zeros(4), t_eval=t, rtol=1e-8).y + 0.02 * random.standard_normal((4, len(t)))
    drives = ["exp(-t / 5)", "x0", "x1", "x2"]
    equations: dict[str, object] = {
        "equations": {f"x{k}": f"a{k} * {u} * (1 - x{k}) - b{k} * x{k} / (K{k} + x{k})" for k, u in enumerate(drives)},
        "parameters": {f"{name}{k}": {"min": 0} for name in "abK" for k in range(4)},
        "initial": {"time": 0} | {f"x{k}": 0 for k in range(4)},
    }
    return _estimate(folder, pd.DataFrame({"t": t} | {f"x{k}": each for k, each in enumerate(y)}), equations)


def odes(folder: Path) -> None:
    _header("Many subjects, and many parameters")
    _row("32 subjects, each with its own parameters", *_subjects(folder, 32, "each"), beside=True)
    for count in (32, 320):
        _row(f"A population of {count}", *_subjects(folder, count, "varies"))
    _row("12 parameters, with profiles", *_cascade(folder), beside=True)
    _row("The same, with `--intervals quick`", *_cascade(folder), "--intervals", "quick")


def dirty(folder: Path) -> None:
    _header("60 snapshots of 340,000 points")
    random, t = np.random.default_rng(0), np.linspace(0, 20, 60, dtype="f4")
    clean = np.sin(np.linspace(0, 6, 340_000, dtype="f4") - t[:, None])
    clean += 0.05 * random.standard_normal(clean.shape, dtype="f4")
    chance = random.random(clean.shape, dtype="f4")
    for label, share, value in (("Clean", 0, 0), ("1% missing", 0.01, np.nan), ("Some 20 outliers", 1e-6, -9999)):
        field = np.where(chance < share, np.float32(value), clean)
        xr.Dataset({"y": (("time", "x"), field)}, {"time": t}).to_netcdf(folder / "field.nc")
        _row(label, "fit", folder / "field.nc", "-o", folder / "model.nc")


def records(folder: Path) -> None:
    _header("A saturating plant's record, and long forecasts")
    random, data, model = np.random.default_rng(0), folder / "record.csv", folder / "model.nc"
    for rows in (1000, 10_000, 100_000):
        u = random.standard_normal(rows // 10).repeat(10)
        y = lfilter([0, 0.05, 0.04], [1, -1.6, 0.7], np.tanh(u)) + 0.03 * random.standard_normal(rows)
        pd.DataFrame({"t": np.arange(rows), "y": y, "u": u}).to_csv(data, index=False)
        _row(f"`fit`, {rows:,} rows", "fit", data, "--variables", "y", "--inputs", data, "-o", model)
    t = np.linspace(0, 30, 150)
    waves = np.exp(-t / 40) * [np.sin(t), np.cos(t)] + 0.05 * random.standard_normal((2, len(t)))
    pd.DataFrame({"t": t, "a": waves[0], "b": waves[1]}).to_csv(data, index=False)
    command("fit", data, "-o", model)
    for label, times in (
        ("30 times", "30:45:30"),
        ("30,000 times", "30:45:30000"),
        ("9,000 spans ahead", "30:270000:2"),
    ):
        _row(f"`predict` of two columns, {label}", "predict", model, "--times", times, "-o", folder / "forecast.nc")


def _study(folder: Path, runs: int, points: int) -> list[object]:
    """A pulse that spreads, drifts and fades, at 10 times."""
    design = qmc.scale(qmc.LatinHypercube(3, rng=0).random(runs), [0.005, 0.05, 0.2], [0.02, 0.2, 1.0])
    t, x, files = np.linspace(0, 1, 10)[:, None], np.linspace(0, 1, points, dtype="f4"), []
    for k, (spread, speed, decay) in enumerate(design):
        width = 0.02 + spread * t
        field = np.exp(-decay * t - (x - 0.3 - speed * t) ** 2 / width) / np.sqrt(width)
        files.append(folder / f"run{k:03}.nc")
        xr.Dataset({"c": (("time", "x"), field.astype("f4"))}, {"time": t[:, 0], "x": x}).to_netcdf(files[-1])
    table = pd.DataFrame(design, columns=["spread", "speed", "decay"]).assign(file=[each.name for each in files])
    table.to_csv(folder / "design.csv", index=False)
    return ["fit", *files, "--parameters", folder / "design.csv", "-o", folder / "model.nc"]


def large_studies(folder: Path) -> None:
    _header("Studies of three parameters, at 10 times")
    for runs, points in ((50, 200), (500, 200), (12, 100_000), (12, 1_000_000)):
        _row(f"{runs} runs of {points:,} points", *_study(folder, runs, points))

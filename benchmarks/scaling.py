"""Time and memory against the numbers of snapshots, points, columns and trajectories."""

import time
from collections.abc import Callable
from pathlib import Path

import netCDF4
import numpy as np

import gpopinf
from benchmarks.cases import print_header, print_row
from benchmarks.processes import Cost, command


def write_waves(path: Path, m: int, n: int, rank: int, span: float, seed: int = 0) -> Path:
    """rank / 2 travelling waves with 5% noise, in float32, written one time after another."""
    generator, k = np.random.default_rng(seed), np.arange(1, rank // 2 + 1)
    times, x = np.linspace(0, span, m), np.linspace(0, 2 * np.pi, n, endpoint=False)
    shapes = (np.vstack([np.sin(np.outer(k, x)), np.cos(np.outer(k, x))]) * np.tile(0.85**k, 2)[:, None]).astype("f4")
    phases = np.outer(times, np.sqrt(k) + 0.1 * k) + seed * k
    amplitudes = np.hstack([np.cos(phases), np.sin(phases)]).astype("f4")
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", m)
        file.createDimension("x", n)
        file.createVariable("time", "f8", "time")[:] = times
        field, step = file.createVariable("u", "f4", ("time", "x")), max(1, 4_000_000 // n)
        for first in range(0, m, step):
            clean = amplitudes[first : first + step] @ shapes
            field[first : first + step] = clean + 0.05 * generator.standard_normal(clean.shape, dtype="f4")
    return path


def _fit(folder: Path, m: int, n: int, runs: int = 1) -> Cost:
    files = [write_waves(folder / f"waves{k}.nc", m, n, 6, m / 10, seed=k) for k in range(runs)]
    return command("fit", *files, "-o", folder / "model.nc")


def _fit_table(folder: Path, columns: int) -> Cost:
    with netCDF4.Dataset(write_waves(folder / "waves.nc", 200, columns, 6, 20)) as file:
        table, names = np.column_stack([file["time"][:], file["u"][:]]), ["time", *(f"u{k}" for k in range(columns))]
    np.savetxt(folder / "waves.csv", table, "%.5g", ",", header=",".join(names), comments="")
    return command("fit", folder / "waves.csv", "-o", folder / "model.nc")


def scaling(folder: Path) -> None:
    print_header("Ten times as much (the whole default fit)", "What grows", "size", "seconds", "MB", "growth")
    series: dict[str, tuple[Callable[[int], Cost], list[int]]] = {
        "Snapshots, of 100 points": (lambda m: _fit(folder, m, 100), [200, 2000, 20_000, 200_000]),
        "Points, in 200 snapshots": (lambda n: _fit(folder, 200, n), [20_000, 200_000, 2_000_000]),
        "Columns of a CSV file": (lambda n: _fit_table(folder, n), [300, 3000]),
        "Trajectories of 100 snapshots": (lambda runs: _fit(folder, 100, 100, runs), [5, 50]),
    }
    for name, (measure, sizes) in series.items():
        before = None
        for size in sizes:
            cost = measure(size)
            print_row(
                name, f"{size:,}", cost.seconds, round(cost.megabytes), f"{cost.seconds / before:.1f}" if before else ""
            )
            before = cost.seconds


def large(folder: Path) -> None:
    """On dask.distributed the memory is the peak of this process, and then of each worker."""
    from distributed import Client

    print_header(
        "20,000 snapshots of 20,000 points (the whole default fit)", "Where", "seconds", "MB", "basis differs by"
    )
    cost = _fit(folder, 20_000, 20_000)
    print_row("The command", cost.seconds, round(cost.megabytes), "")
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        began = time.perf_counter()
        model = gpopinf.fit(folder / "waves0.nc")
        seconds, peaks = time.perf_counter() - began, [_peak(), *client.run(_peak).values()]
    difference = np.abs(model["basis"].values - gpopinf.load(folder / "model.nc")["basis"].values).max()
    print_row("Two dask.distributed workers", seconds, " + ".join(map(str, peaks)), f"{difference:.1g}")


def _peak() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) // 1000 for line in lines if line.startswith("VmHWM"))

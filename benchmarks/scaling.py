"""Time and memory against the number of snapshots, the number of points and the rank."""

from pathlib import Path

import netCDF4
import numpy as np

from benchmarks.cases import ROOT, print_header, print_row
from benchmarks.processes import Cost, command
from gpopinf.plots.style import BLUE, ORANGE, grid, save_figure, shared_legend, styled


def write_waves(path: Path, m: int, n: int, rank: int, span: float) -> Path:
    """rank / 2 travelling waves with 5% noise, in float32, written one time after another."""
    generator, k = np.random.default_rng(0), np.arange(1, rank // 2 + 1)
    times, x = np.linspace(0, span, m), np.linspace(0, 2 * np.pi, n, endpoint=False)
    shapes = (np.vstack([np.sin(np.outer(k, x)), np.cos(np.outer(k, x))]) * np.tile(0.85**k, 2)[:, None]).astype("f4")
    phases = np.outer(times, np.sqrt(k) + 0.1 * k)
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


def scaling(folder: Path) -> None:
    print_header("Scaling (whole processes)", "m", "n", "rank", "command", "seconds", "MB")
    model, curves = folder / "model.nc", {}

    def measure(axis: str, size: int, m: int, n: int, rank: int, span: float, *options: str) -> None:
        data = write_waves(folder / "waves.nc", m, n, rank, span)
        for method in ("paper", "refined"):
            cost = command("fit", data, "--rank", rank, "--method", method, *options, "-o", model)
            curves.setdefault((axis, method), []).append((size, cost))
            print_row(m, n, rank, f"fit, {method}", cost.seconds, round(cost.megabytes))

    for m in (200, 2000, 20_000):
        measure("snapshots $m$", m, m, 100, 6, m / 10)
    for n in (20_000, 200_000, 2_000_000):
        measure("points $n$", n, 200, n, 6, 20)
    cost = command("predict", model, "--times", "0:30:50", "-o", folder / "forecast.nc")
    print_row(200, n, 6, "predict at 50 times", cost.seconds, round(cost.megabytes))
    (folder / "forecast.nc").unlink()
    _distributed(folder / "waves.nc", model)
    for rank in (4, 10, 20):
        measure("rank, with cAH", rank, 500, 400, rank, 60, "--operators", "cAH")
    _plot(curves)


def _distributed(data: Path, reference: Path) -> None:
    import time

    from distributed import Client

    import gpopinf

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        began = time.perf_counter()
        model = gpopinf.fit(data, rank=6)
        seconds = time.perf_counter() - began
    expected = gpopinf.load(reference)["posterior_mean"].values
    difference = np.linalg.norm(model["posterior_mean"].values - expected) / np.linalg.norm(expected)
    print_row(
        200,
        model.sizes["point"],
        6,
        f"fit on dask.distributed; operators differ by {difference:.0e}",
        seconds,
        "",
    )


def _plot(curves: dict[tuple[str, str], list[tuple[int, Cost]]]) -> None:
    with styled():
        figure, axes = grid(2, 3, 3.8, sharex="col", sharey="row")
        names = list(dict.fromkeys(axis for axis, _ in curves))
        for (axis, method), points in curves.items():
            sizes, costs = zip(*points, strict=True)
            style = {"color": BLUE, "marker": "o"} if method == "refined" else {"color": ORANGE, "marker": "s"}
            for panel, values in zip(axes[:, names.index(axis)], zip(*costs, strict=True), strict=True):
                panel.loglog(sizes, values, label=method, markersize=3.5, **style)
                panel.set_xticks(sizes, [f"{size:,}" for size in sizes])
                panel.set_xticks([], minor=True)
                panel.margins(x=0.1)
            axes[1, names.index(axis)].set_xlabel(axis)
        axes[0, 0].set_ylabel("time to fit (s)")
        axes[1, 0].set_ylabel("peak memory (MB)")
        save_figure(shared_legend(figure), ROOT / "results" / "benchmarks" / "scaling.png")

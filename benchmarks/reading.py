"""`python -m benchmarks.reading [SCALE]`: the CPU time of a fit and a forecast, as each kind of file doubles."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import xarray as xr

import gpopinf

QUICK = {"method": "paper", "rank": 2, "operators": "cA", "regularization": 1e-3}


def field(times: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    t = np.linspace(0, 15, times)
    noise = np.random.default_rng(0).standard_normal((times, points), dtype="f4")
    return t, np.sin(np.linspace(0, 6, points, dtype="f4") - t[:, None].astype("f4")) + np.float32(0.05) * noise


def compressed_per_step(folder: Path, points: int) -> tuple[Path, dict]:
    t, u = field(100, points)
    encoding = {"u": {"zlib": True, "complevel": 1, "chunksizes": (1, points)}}
    xr.Dataset({"u": (("time", "x"), u)}, {"time": t}).to_netcdf(folder / "a.nc", encoding=encoding)
    return folder / "a.nc", {}


def hdf5_array(folder: Path, points: int) -> tuple[Path, dict]:
    with h5py.File(folder / "a.h5", "w") as file:
        file["t"], file["u"] = field(100, points)
    return folder / "a.h5", {}


def table_columns(folder: Path, columns: int) -> tuple[Path, dict]:
    t, u = field(50, columns)
    pd.DataFrame(u, pd.Index(t, name="time")).add_prefix("p").to_csv(folder / "a.csv")
    return folder / "a.csv", {}


def step_files(folder: Path, files: int) -> tuple[Path, dict]:
    for k, state in enumerate(field(files, 50)[1]):
        np.save(folder / f"step_{k}.npy", state)
    return folder / "step_*.npy", {"join": True, "dt": 15 / files}


def cost(write, size: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        data, options = write(Path(folder), size)
        began = time.process_time()
        gpopinf.predict(gpopinf.fit(data, **QUICK, **options), [15.0], draws=40)
        return time.process_time() - began


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    scale = float(sys.argv[1]) if sys.argv[1:] else 1
    cost(table_columns, 10)  # imports
    print("| File | Size | CPU seconds | Twice the size |\n|---|---|---|---|")
    for write, size in {
        compressed_per_step: 240_000,
        hdf5_array: 240_000,
        table_columns: 1500,
        step_files: 2500,
    }.items():
        size = int(scale * size)
        once, twice = cost(write, size), cost(write, 2 * size)
        print(f"| {write.__name__.replace('_', ' ')} | {size:,} | {once:.1f} | {twice:.1f} |", flush=True)

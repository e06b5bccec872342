"""One field, u(t, x), saved as each kind of program saves it. A writer returns the sources and the settings."""

import h5py
import meshio
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import xarray as xr
from scipy.io import savemat

WRITERS = {}


def writer(function):
    WRITERS[function.__name__] = function
    return function


class Field:
    """`order` shuffles whatever a layout leaves in any order: rows, files or steps."""

    def __init__(self, folder, name="u", time="time", unit=1.0, size=1.0, seed=0):
        steps, self.x = np.arange(16) / 2, np.arange(7) * 0.75
        clean = np.sin(self.x - 0.8 * steps[:, None])
        self.u = size * (clean + 0.02 * np.random.default_rng(0).standard_normal(clean.shape))
        self.folder, self.name, self.time, self.t, self.dt = folder, name, time, unit * steps, unit / 2
        self.shuffled = np.random.default_rng(seed).permutation
        self.order = self.shuffled(len(steps))

    def arrays(self):
        return {self.time: self.t, "x": self.x, self.name: self.u}

    def dataset(self):
        return xr.Dataset({self.name: ((self.time, "x"), self.u)}, {self.time: self.t, "x": self.x})

    def long(self):
        return self.dataset().to_dataframe().reset_index().iloc[self.shuffled(self.u.size)]

    def mesh(self, k):
        points = np.column_stack([self.x, 0 * self.x, 0 * self.x])
        return meshio.Mesh(points, [("line", [[j, j + 1] for j in range(6)])], {self.name: self.u[k]})

    def save(self, name, write):
        write(self.folder / name)
        return self.folder / name

    def each(self, pattern, write):
        return [self.save(pattern.format(k), lambda path, k=k: write(path, k)) for k in self.order]


@writer
def netcdf(f):
    return f.save("a.nc", f.dataset().transpose().isel({f.time: f.order}).to_netcdf), {}


@writer
def netcdf_group(f):
    return f.save("a.nc", lambda path: f.dataset().to_netcdf(path, group="run/fields")), {}


@writer
def netcdf_group_per_step(f):
    for j, k in enumerate(f.order):
        f.dataset().isel({f.time: k}).to_netcdf(f.folder / "a.nc", "a" if j else "w", group=f"step{k}")
    return f.folder / "a.nc", {}


@writer
def netcdf_per_step(f):
    return f.each("s{}.nc", lambda path, k: f.dataset().isel({f.time: k}).to_netcdf(path)), {}


@writer
def restarts(f):
    stale = f.dataset().isel({f.time: slice(10)}).copy(deep=True)
    stale[f.name][8:] = 0
    return [f.save("b.nc", f.dataset().isel({f.time: slice(8, None)}).to_netcdf), f.save("a.nc", stale.to_netcdf)], {
        "join": True
    }


@writer
def zarr(f):
    return f.save("a.zarr", lambda path: f.dataset().to_zarr(path, consolidated=False)), {}


@writer
def npz(f):
    return f.save("a.npz", lambda path: np.savez(path, notes={"by": "me"}, **f.arrays())), {}


@writer
def matlab(f):
    return f.save("a.mat", lambda path: savemat(path, {"run": f.arrays()})), {}


@writer
def npy(f):
    return f.save("a.npy", lambda path: np.save(path, f.u.T)), {"dt": f.dt, "time_axis": "last"}


@writer
def npy_per_step(f):
    f.each("s{}.npy", lambda path, k: np.save(path, f.u[k]))
    return str(f.folder / "s*.npy"), {"dt": f.dt, "join": True}


@writer
def hdf5_group_per_step(f):
    with h5py.File(f.folder / "a.h5", "w") as file:
        for k in f.order:
            file[f"step_{k}/{f.name}"] = f.u[k]
            file[f"step_{k}"].attrs[f.time] = f.t[k]
    return f.folder / "a.h5", {}


@writer
def long_table(f):
    return f.save("a.csv", lambda path: f.long().to_csv(path, index=False)), {}


@writer
def long_table_with_other_names(f):
    return f.long().rename(columns={"x": "station"}), {"space": "station"}


@writer
def parquet(f):
    return f.save("a.parquet", f.long().to_parquet), {}


@writer
def workbook(f):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    sheet = book.create_sheet("data")
    for row in [["A title"], [], [None, *f.long()], *([None, *row] for row in f.long().values.tolist())]:
        sheet.append(row)
    return f.save("a.xlsx", book.save), {}


@writer
def times_in_header(f):
    return f.save("a.csv", pd.DataFrame(f.u.T, pd.Index(f.x, name="x"), f.t).iloc[f.shuffled(7)].to_csv), {}


@writer
def matrix(f):
    return f.save("a.txt", lambda path: np.savetxt(path, f.u.T)), {"dt": f.dt, "time_axis": "last"}


@writer
def table_per_step(f):
    files = f.each("s{}.csv", lambda path, k: pd.DataFrame({"x": f.x, f.name: f.u[k]}).to_csv(path, index=False))
    return files, {"dt": f.dt, "join": True}


@writer
def comsol(f):
    header = "Model:  m.mph\nDimension:  1\nNodes:  7\nx " + " ".join(f"{f.name} (K) @ t={t}" for t in f.t)
    return f.save(
        "a.txt", lambda path: np.savetxt(path, np.column_stack([f.x, f.u.T]), header=header, comments="% ")
    ), {}


@writer
def fluent(f):
    header = '"report"\n("Time Step" ' + " ".join(f'"{f.name} {k}"' for k in range(7)) + ' "flow-time")'
    rows = np.column_stack([np.arange(16), f.u, f.t])
    return f.save("a.out", lambda path: np.savetxt(path, rows, header=header, comments="")), {"scale": "none"}


@writer
def openfoam(f):
    header = "".join(f"Probe {k} ({x} 0 0)\n" for k, x in enumerate(f.x)) + "Time"
    return f.save("p", lambda path: np.savetxt(path, np.column_stack([f.t, f.u]), header=header)), {"scale": "none"}


@writer
def legacy_vtk(f):
    return f.each("s{}.vtk", lambda path, k: f.mesh(k).write(path)), {"dt": f.dt}


@writer
def pvd(f):
    f.each("s{}.vtu", lambda path, k: f.mesh(k).write(path))
    steps = "".join(f'<DataSet timestep="{f.t[k]}" file="s{k}.vtu"/>' for k in f.order)
    return f.save(
        "a.pvd", lambda path: path.write_text(f'<VTKFile type="Collection"><Collection>{steps}</Collection></VTKFile>')
    ), {}


@writer
def xdmf(f):
    with meshio.xdmf.TimeSeriesWriter(f.folder / "a.xdmf", data_format="XML") as file:
        file.write_points_cells(f.mesh(0).points, f.mesh(0).cells)
        for k in f.order:
            file.write_data(f.t[k], {f.name: f.u[k]})
    return f.folder / "a.xdmf", {}


@writer
def exodus(f):
    with netCDF4.Dataset(f.folder / "a.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        for name, size in {
            "time_step": None,
            "num_nodes": 7,
            "cells": 6,
            "corners": 2,
            "num_nod_var": 1,
            "len_name": 33,
        }.items():
            file.createDimension(name, size)
        file.createVariable("time_whole", "f8", "time_step")[:] = f.t
        file.createVariable("coordx", "f8", "num_nodes")[:] = f.x
        file.createVariable("connect1", "i4", ("cells", "corners"))[:] = f.mesh(0).cells[0].data + 1
        file["connect1"].elem_type = "BAR2"
        file.createVariable("name_nod_var", "S1", ("num_nod_var", "len_name"))[0, : len(f.name)] = list(f.name)
        file.createVariable("vals_nod_var1", "f8", ("time_step", "num_nodes"))[:] = f.u
    return f.folder / "a.e", {}

"""Any cell passes through to the forecast. tests/peers checks the same against VTK itself."""

import meshio
import numpy as np
import pytest
import xarray as xr
from helpers import allow_warnings

import gpopinf
from gpopinf import InputError
from gpopinf.plots.polygons import cut
from gpopinf.reading.arrays.meshes import blocks_of, cells_of
from gpopinf.reading.formats import pvd, xdmf
from gpopinf.reading.observations.observations import read_observations
from gpopinf.reading.parsing.clock import Clock
from gpopinf.settings import ReadSettings

POINTS = np.vstack([np.indices((2, 2, 2)).reshape(3, -1).T, np.random.default_rng(0).random((7, 3))])
SIDES = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
CUBE = [6, *(entry for side in SIDES for entry in [4, *side])]
CELLS = [(13, [*range(6)]), (42, CUBE), (26, [*range(15)]), (27, [*range(13)]), (15, [*range(10)]), (6, [*range(5)])]


def read(path):
    return read_observations([path], ReadSettings())


def legacy(path, cells, binary=False, end=b"\n"):
    def block(head, values, kind):
        body = np.asarray(values, kind).tobytes() if binary else " ".join(map(str, np.ravel(values))).encode()
        return head.encode() + b"\n" + body + end

    entries = [entry for _, row in cells for entry in [len(row), *row]]
    content = f"# vtk DataFile Version 3.0\n\n{'BINARY' if binary else 'ASCII'}\nDATASET UNSTRUCTURED_GRID\n".encode()
    content += block("FIELD FieldData 2\nTimeValue 1 1 float", [0.1], ">f4") + block("WallTime 1 1 double", [9], ">f8")
    content += block("POINTS 15 double", POINTS, ">f8") + block(f"CELLS {len(cells)} {len(entries)}", entries, ">i4")
    content += block(f"CELL_TYPES {len(cells)}", [kind for kind, _ in cells], ">i4")
    content += block(f"CELL_DATA {len(cells)}\nSCALARS p%20q float 1\nLOOKUP_TABLE default", range(len(cells)), ">f4")
    path.write_bytes(content + block("POINT_DATA 15\nVECTORS u double", 2 * POINTS, ">f8"))
    return path


def as_forecast(data):
    names = [name for name in ("u", "p q") if name in data]
    forecast = data.assign({name + edge: data[name] for name in names for edge in ("_lower", "_upper")})
    Clock().attach(forecast)
    return forecast


def same_cells(first, second):
    return all(map(np.array_equal, cells_of(first), cells_of(second)))


@pytest.mark.parametrize(("binary", "end"), [(False, b"\n"), (True, b"\n"), (True, b"")], ids=["text", "binary", "SU2"])
def test_every_cell_of_a_legacy_file_reaches_the_viewer(tmp_path, binary, end):
    data = read(legacy(tmp_path / "a.vtk", CELLS, binary, end))
    assert data["time"].item() == 0.1 and np.array_equal(data["u"][0], 2 * POINTS)
    assert data["p q"].values.tolist() == [[*range(6)]] and cells_of(data).faces.tolist() == CUBE
    assert [cells.tolist() for _, cells in blocks_of(data)] == [[[*range(size)]] for size in (6, 8, 15, 13, 10, 5)]
    pvd.write(as_forecast(data), tmp_path / "f.pvd")
    assert same_cells(read(tmp_path / "f.pvd"), data)
    with pytest.raises(InputError, match="polyhedron|penta_prism|vtk_6"):
        xdmf.write(as_forecast(data), tmp_path / "f.xdmf")


def test_a_wedge_keeps_its_order_in_both_formats(tmp_path):
    data = read(legacy(tmp_path / "a.vtk", [CELLS[0], CELLS[2], (3, [0, 1])]))
    xdmf.write(as_forecast(data), tmp_path / "f.xdmf")
    with xr.open_dataset(tmp_path / "f.xdmf.h5", engine="netcdf4") as stored:
        assert stored["cells"].values.tolist() == [8, *range(6), 40, *range(15), 2, 2, 0, 1]
    assert same_cells(read(tmp_path / "f.xdmf"), data)
    assert data["mesh_connectivity"].values[:6].tolist() == [0, 2, 1, 3, 5, 4]  # as in the models of earlier versions


def test_a_cell_outside_the_mesh_or_a_cut_file_is_damage(tmp_path):
    with pytest.raises(InputError, match="damaged.*outside the mesh"):
        read(legacy(tmp_path / "a.vtk", [(3, [0, 15])]))
    for binary in (False, True):
        path = legacy(tmp_path / "a.vtk", CELLS, binary)
        path.write_bytes(path.read_bytes()[:-60])
        with pytest.raises(InputError, match="truncated"):
            read(path)


def test_the_section_of_a_polyhedron_is_its_outline():
    corners = cut(POINTS, [("polyhedron", np.arange(8)[None])], 0.3).corners[0]
    x, y = corners.T
    assert 0.5 * (x @ np.roll(y, -1) - y @ np.roll(x, -1)) == pytest.approx(1)


def test_arrays_named_after_times_are_steps(tmp_path):
    fields = {f"Temperature_@_t={time:g}": time + np.arange(15.0) for time in (0.5, 0, 10)}
    meshio.Mesh(POINTS, [("line", [[0, 1]])], fields).write(tmp_path / "a.vtu")
    data = read(tmp_path / "a.vtu")
    assert data["Temperature"].values[:, 0].tolist() == data["time"].values.tolist() == [0, 0.5, 10]


def item(values):
    shape = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{shape}" Format="XML">{" ".join(map(str, np.ravel(values)))}</DataItem>'


def series(path, inside, before=""):
    fields = [f'<Time Value="{t}"/><Attribute Name="u">{item(t + np.arange(15))}</Attribute>' for t in (0, 2)]
    steps = "".join(f"<Grid>{inside}{each}</Grid>" for each in fields)
    domain = f'<Domain>{before}<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid></Domain>'
    path.write_text(f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude">{domain}</Xdmf>')
    data = read(path)
    assert data["u"].values[:, 0].tolist() == [0, 2] and np.array_equal(data["mesh_points"], POINTS)
    return [(kind, cells.tolist()) for kind, cells in blocks_of(data)]


XYZ = f'<Geometry GeometryType="XYZ">{item(POINTS)}</Geometry>'


@pytest.mark.parametrize(("kind", "entries"), [("Triangle", [[1, 2, 15]]), ("Mixed", [4, 1, 2, 15])])
def test_xdmf_counts_from_its_base_and_may_list_each_axis(tmp_path, kind, entries):
    topology = f'<Topology TopologyType="{kind}" BaseOffset="1">{item(entries)}</Topology>'
    for geometry in (XYZ, f'<Geometry GeometryType="X_Y_Z">{"".join(map(item, POINTS.T))}</Geometry>'):
        assert series(tmp_path / "a.xmf", topology + geometry) == [("triangle", [[0, 1, 14]])]


def test_xdmfs_steps_have_the_mesh_that_they_include_and_tags_are_no_step(tmp_path):
    tags = f'<Topology TopologyType="PolyLine">{item([[0, 1]])}</Topology>'
    tags += f'<Attribute Name="walls" Center="Cell">{item([7])}</Attribute>'
    mesh = f'<Topology TopologyType="Triangle">{item([[0, 1, 2]])}</Topology>{XYZ}'
    before = "".join(f'<Grid GridType="Uniform">{each}</Grid>' for each in (tags, mesh))
    pointer = "xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][2]/*[self::Topology or self::Geometry])"
    assert series(tmp_path / "a.xdmf", f'<xi:include xpointer="{pointer}"/>', before) == [("triangle", [[0, 1, 2]])]


@allow_warnings("misses its own training data")
def test_polyhedra_survive_a_models_file(tmp_path):
    step = read(legacy(tmp_path / "a.vtk", CELLS[:2])).isel(time=0, drop=True).drop_attrs(deep=False)
    times = xr.DataArray(np.arange(12.0), dims="time")
    data = (step[["p q"]] + np.sin(times)).assign_coords({**step.coords, "time": times})
    gpopinf.save(gpopinf.fit(data, method="paper", rank=1, operators="cA"), tmp_path / "m.nc")
    gpopinf.save(gpopinf.predict(gpopinf.load(tmp_path / "m.nc"), [0.0, 1.0], draws=40), tmp_path / "f.pvd")
    assert same_cells(read(tmp_path / "f.pvd"), step)

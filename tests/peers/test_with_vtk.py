"""VTK reads what we write, and we read what it writes. It is too heavy for the lock, so `.ci/versions` runs these."""

import numpy as np
import pytest
import vtk
from forecasts import field_forecast, first_field
from vtk.util.numpy_support import numpy_to_vtk, vtk_to_numpy

import gpopinf
from gpopinf.reading.formats import pvd, xdmf
from gpopinf.reading.observations.reading import read_source
from gpopinf.reading.parsing.clock import Clock
from gpopinf.settings import ReadSettings


@pytest.fixture(scope="module", params=["mesh", "grid"])
def forecast(request, tmp_path_factory):
    return field_forecast(request.param, tmp_path_factory.mktemp("data"))


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_vtk_reads_what_is_written(tmp_path, forecast, suffix):
    gpopinf.save(forecast, tmp_path / f"f{suffix}")
    reader = vtk.vtkXdmfReader() if suffix == ".xdmf" else vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / ("f.xdmf" if suffix == ".xdmf" else "f.steps/step_000002.vtu")))
    reader.UpdateInformation()
    reader.UpdateTimeStep(9.0)
    (name, values), mesh = first_field(forecast), reader.GetOutputDataObject(0)
    assert np.array_equal(vtk_to_numpy(mesh.GetPointData().GetArray(name)), values[2])
    assert (mesh.GetNumberOfCells(), mesh.GetCellType(0)) in [
        (6, vtk.VTK_LINE),
        (6, vtk.VTK_POLY_LINE),
        (12, vtk.VTK_QUAD),
    ]


def solids():
    """A cell of each kind that has a volume, side by side; the last is a cube given by its faces."""
    whole = vtk.vtkAppendFilter()
    for kind in (10, 12, 13, 14, 15, 16, 24, 25, 26, 27, 29, 71, 72, 73, 79, 42):
        source = vtk.vtkCellTypeSource()
        source.SetCellType(kind)
        whole.AddInputConnection(source.GetOutputPort())
    whole.Update()
    return whole.GetOutput()


def from_source(source, *filters):
    for each in filters:
        each.SetInputConnection(source.GetOutputPort())
        source = each
    source.Update()
    return source.GetOutput()


def image():
    grid = vtk.vtkImageData()
    grid.SetDimensions(3, 4, 2)
    grid.SetSpacing(0.5, 2, 3)
    grid.SetOrigin(1, -1, 4)
    return grid


def converted(converter):
    converter.SetInputData(image())
    converter.Update()
    return converter.GetOutput()


def rectilinear():
    grid = vtk.vtkRectilinearGrid()
    grid.SetDimensions(3, 2, 1)
    for axis, values in zip("XYZ", ([0.0, 1, 4], [2.0, 5], [7.0]), strict=True):
        getattr(grid, f"Set{axis}Coordinates")(numpy_to_vtk(np.array(values), deep=True))
    return grid


ONE_PROCESS = vtk.vtkDummyController()
MESHES = {
    "solids": solids,
    "voxels": lambda: converted(vtk.vtkAppendFilter()),
    "surface": lambda: from_source(vtk.vtkCylinderSource()),
    "strips": lambda: from_source(vtk.vtkSphereSource(), vtk.vtkStripper()),
    "image": image,
    "rectilinear": rectilinear,
    "structured": lambda: converted(vtk.vtkImageDataToPointSet()),
}


def with_fields(mesh):
    for data, count in ((mesh.GetPointData(), mesh.GetNumberOfPoints()), (mesh.GetCellData(), mesh.GetNumberOfCells())):
        data.Initialize()
        array = numpy_to_vtk(np.arange(3.0 * count).reshape(-1, 3), deep=True)
        array.SetName("u v" if data is mesh.GetPointData() else "w")
        array.SetComponentName(0, "along")
        array.GetRange(-1)  # which a legacy file then notes as metadata
        data.SetVectors(array)
    label = vtk.vtkStringArray()
    label.SetName("case")
    label.InsertNextValue("a long name " * 9)
    mesh.GetFieldData().AddArray(label)
    return mesh


def sizes_of(mesh):
    """Each cell's volume or area, with its sign, and its centre."""
    sizes, centres = vtk.vtkCellSizeFilter(), vtk.vtkCellCenters()
    for each in (sizes, centres):
        each.SetInputData(mesh)
        each.Update()
    arrays = [sizes.GetOutput().GetCellData().GetArray(name) for name in ("Volume", "Area")]
    return np.column_stack([vtk_to_numpy(each) for each in (*arrays, centres.GetOutput().GetPoints().GetData())])


def rewritten(source, path):
    """The data of `source`, written as a forecast and opened by VTK."""
    data = read_source(source, ReadSettings(), "")
    forecast = data.assign({f"{name}_{edge}": data[name] for name in data.data_vars for edge in ("lower", "upper")})
    Clock().attach(forecast)
    (pvd if path.suffix == ".pvd" else xdmf).write(forecast, path)
    reader = vtk.vtkXMLUnstructuredGridReader() if path.suffix == ".pvd" else vtk.vtkXdmfReader()
    reader.SetFileName(str(path.with_suffix(".steps") / "step_000000.vtu" if path.suffix == ".pvd" else path))
    reader.Update()
    return reader.GetOutputDataObject(0)


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("version", [42, 51, "xml"])
@pytest.mark.parametrize("binary", [False, True])
def test_any_mesh_keeps_its_cells_and_volumes(tmp_path, name, version, binary):
    mesh = with_fields(MESHES[name]())
    if version == "xml":
        writer = vtk.vtkXMLDataObjectWriter.NewWriter(mesh.GetDataObjectType())
        writer.SetDataMode(2 if binary else 0)
    else:
        writer = vtk.vtkDataSetWriter()
        writer.SetFileVersion(version)
        writer.SetFileType(2 if binary else 1)
    writer.SetInputData(mesh)
    writer.SetFileName(str(tmp_path / "data"))
    assert writer.Write()
    again = rewritten(tmp_path / "data", tmp_path / "f.pvd")
    np.testing.assert_allclose(sizes_of(again), sizes_of(mesh), atol=1e-5)
    assert np.array_equal(
        vtk_to_numpy(again.GetCellData().GetArray("w")).ravel(), np.arange(3 * mesh.GetNumberOfCells())
    )
    assert np.array_equal(*(vtk_to_numpy(each.GetPointData().GetArray("u v")) for each in (again, mesh)))


@pytest.mark.parametrize("kind", [10, 12, 13, 14, 24, 25, 26, 27])
def test_volumes_keep_their_sign_through_xdmf_and_back(tmp_path, kind):
    source, writer = vtk.vtkCellTypeSource(), vtk.vtkXMLUnstructuredGridWriter()
    source.SetCellType(kind)
    writer.SetInputData(mesh := with_fields(from_source(source)))
    writer.SetFileName(str(tmp_path / "data.vtu"))
    assert writer.Write()
    for data, output in (("data.vtu", "f.xdmf"), ("f.xdmf", "g.pvd")):
        np.testing.assert_allclose(sizes_of(rewritten(tmp_path / data, tmp_path / output)), sizes_of(mesh), atol=1e-6)


@pytest.mark.parametrize("kind", [10, 12, 13, 14])
def test_exodus_has_the_volumes_that_vtk_reads_in_it(tmp_path, kind):
    vtk.vtkMultiProcessController.SetGlobalController(ONE_PROCESS)  # without which the writer crashes
    source, writer, reader = vtk.vtkCellTypeSource(), vtk.vtkExodusIIWriter(), vtk.vtkExodusIIReader()
    source.SetCellType(kind)
    writer.SetInputData(with_fields(from_source(source)))
    for each in (writer, reader):
        each.SetFileName(str(tmp_path / "data.exo"))
    writer.Write()
    reader.Update()
    expected = sizes_of(reader.GetOutput().GetBlock(0).GetBlock(0))
    np.testing.assert_allclose(sizes_of(rewritten(tmp_path / "data.exo", tmp_path / "f.pvd")), expected, atol=1e-6)

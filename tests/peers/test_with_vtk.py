"""VTK reads what we write, and we read what it writes. It is too heavy for the lock, so `.ci/versions` runs these."""

import numpy as np
import pytest
import vtk
from forecasts import field_forecast, first_field
from vtk.util.numpy_support import vtk_to_numpy

import gpopinf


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

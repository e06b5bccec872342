"""VTK's XML files, laid out as ParaView writes them."""

import base64
import zlib

import numpy as np
import pytest

from gpopinf import InputError
from gpopinf.reading.arrays.meshes import blocks_of
from gpopinf.reading.observations.observations import read_observations
from gpopinf.reading.observations.sources import files_behind
from gpopinf.settings import ReadSettings

SQUARE = [0, 0, 0, 1, 0, 0, 0, 1, 0, 1, 1, 0]


def read(path):
    return read_observations([path], ReadSettings())


def array(name, values, kind="Float64", width=1):
    text = " ".join(map(str, values))
    return f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{width}" format="ascii">{text}</DataArray>'


def cells(tag, corners, *types):
    arrays = array("connectivity", corners, "Int64") + array("offsets", [len(corners)], "Int64")
    return f"<{tag}>{arrays}{array('types', types, 'UInt8') if types else ''}</{tag}>"


def write(path, kind, piece, body, whole="", root=""):
    data = f"<PointData>{array('u', [1, 2, 3, 4])}</PointData><CellData>{array('p', [7])}</CellData>"
    time = f"<FieldData>{array('TimeValue', [2.5])}</FieldData>"
    grid = f"<{kind} {whole}>{time}<Piece {piece}>{data}{body}</Piece></{kind}>"
    path.write_text(f'<VTKFile type="{kind}" {root}>{grid}</VTKFile>')
    return path


POINTS, EXTENT = f"<Points>{array('Points', SQUARE, width=3)}</Points>", 'Extent="1 2 0 1 0 0"'
PIXEL = ("UnstructuredGrid", 'NumberOfPoints="4" NumberOfCells="1"', POINTS + cells("Cells", range(4), 8))
AXES = f"<Coordinates>{array('x', [0, 1])}{array('y', [0, 1])}{array('z', [0])}</Coordinates>"


@pytest.mark.parametrize(
    "parts",
    [
        PIXEL,
        ("PolyData", 'NumberOfPoints="4" NumberOfPolys="1"', POINTS + cells("Polys", [0, 1, 3, 2])),
        ("ImageData", EXTENT, "", 'Origin="-1 0 0" Spacing="1 1 1"'),
        ("RectilinearGrid", EXTENT, AXES),
        ("StructuredGrid", EXTENT, POINTS),
    ],
    ids=lambda parts: parts[0],
)
def test_every_kind_of_grid_gives_one_square(tmp_path, parts):
    data = read(write(tmp_path / "a.xml", *parts))
    assert (data["time"].item(), data["u"].values.tolist(), data["p"].item()) == (2.5, [[1, 2, 3, 4]], 7)
    assert data["mesh_points"].values.ravel().tolist() == SQUARE
    assert [(kind, each.tolist()) for kind, each in blocks_of(data)] == [("quad", [[0, 1, 3, 2]])]


@pytest.mark.parametrize("encoding", ["raw", "base64"])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("order", ["<", ">"])
def test_appended_arrays_keep_their_names(tmp_path, encoding, compressed, order):
    values, tags, appended = np.arange(36.0).reshape(9, 4), "", b""
    for k, row in enumerate(values):
        content = row.astype(f"{order}f8").tobytes()
        packed = [zlib.compress(content[:24]), zlib.compress(content[24:])] if compressed else [content]
        sizes = np.array([2, 24, 8, *map(len, packed)] if compressed else [32], f"{order}u8").tobytes()
        tags += f'<DataArray type="Float64" Name="u{k}" format="appended" offset="{len(appended)}"/>'
        appended += b"".join(map(bytes if encoding == "raw" else base64.b64encode, [sizes, b"".join(packed)]))
    root = f'header_type="UInt64" byte_order="{"Big" if order == ">" else "Little"}Endian"'
    root += ' compressor="vtkZLibDataCompressor"' * compressed
    head = f'<VTKFile type="ImageData" {root}><ImageData><Piece {EXTENT}><PointData>{tags}</PointData></Piece>'
    head += f'</ImageData><AppendedData encoding="{encoding}">\n _'
    (path := tmp_path / "a.vti").write_bytes(head.encode() + appended + b"\n</AppendedData></VTKFile>")
    assert np.array_equal(read(path)[[f"u{k}" for k in range(9)]].to_dataarray().values[:, 0], values)
    path.write_bytes(head.encode() + appended[:-12])
    with pytest.raises(InputError, match="truncated"):
        read(path)


def test_the_pieces_of_a_parallel_file_are_one_mesh(tmp_path):
    pieces = [write(tmp_path / f"a_{k}.vtu", *PIXEL) for k in range(2)]
    listed = "".join(f'<Piece Source="{each.name}"/>' for each in pieces)
    index = tmp_path / "a.pvtu"
    index.write_text(f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{listed}</PUnstructuredGrid></VTKFile>')
    (series := tmp_path / "a.pvd").write_text(
        '<VTKFile type="Collection"><Collection><DataSet timestep="4" file="a.pvtu"/></Collection></VTKFile>'
    )
    data = read(series)
    assert data["u"].values.tolist() == [[1, 2, 3, 4] * 2] and data["time"].item() == 4
    assert blocks_of(data)[0][1].tolist() == [[0, 1, 3, 2], [4, 5, 7, 6]]
    assert files_behind([str(series)]) == list(map(str, [series, index, *pieces]))

"""A study as it lies on the disk: which files are one run, and what their names say."""

import json
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import DECAY

import gpopinf
from gpopinf import InputError, ModelWarning
from gpopinf.cli.main import main
from gpopinf.ode.reading.equations import read_equations
from gpopinf.ode.reading.experiments import read_experiments
from gpopinf.reading.arguments.parameters import stored_parameters
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.observations import read_observations, trajectory, trajectory_count
from gpopinf.reading.observations.sources import files_behind
from gpopinf.settings import ReadSettings
from gpopinf.studies.reading.runs import read_parametric

X, TIMES, CASES = np.array([0.0, 1, 3, 4]), [0.25, 0.5, 1.0, 1.25], [20, 40, 100]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*sources, **settings):
    return read_observations(sources, ReadSettings.parse(settings))


def shell(pattern):
    return sorted(map(str, Path().glob(pattern)))


def saved(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
    return str(path)


def rows(*columns):
    return "".join(" ".join(f"{value:g}" for value in row) + "\n" for row in zip(*columns, strict=True))


def step(path, time=None, x=X, on_cells=None, **on_nodes):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    lines, cells = [("line", [[0, 1], [1, 2], [2, 3]])], {name: [each] for name, each in (on_cells or {}).items()}
    meshio.Mesh(np.c_[x, 0 * x, 0 * x], lines, on_nodes, cells).write(path)
    if time is not None:
        fact = f'<FieldData><DataArray type="Float32" Name="TimeValue" format="ascii">{time}</DataArray></FieldData>'
        saved(path, Path(path).read_text().replace("<UnstructuredGrid>", f"<UnstructuredGrid>{fact}"))


def converted(case, value, times=TIMES):
    """Laid out as foamToVTK leaves it."""
    entries = []
    for k, time in enumerate(times):
        name = f"{case}_{5 * k + 5}"
        step(f"{case}/VTK/{name}/internal.vtu", time, p=value + time + X, on_cells={"p": value + time + X[:3]})
        step(f"{case}/VTK/{name}/boundary/lid.vtu", time, p=0 * X)
        blocks = f"<DataSet name='internal' file='{name}/internal.vtu'/>"
        blocks += f"<Block name='boundary'><DataSet name='lid' file='{name}/boundary/lid.vtu'/></Block>"
        body = f"<vtkMultiBlockDataSet>{blocks}</vtkMultiBlockDataSet>"
        saved(f"{case}/VTK/{name}.vtm", f"<VTKFile type='vtkMultiBlockDataSet'>{body}</VTKFile>")
        entries.append({"name": f"{name}.vtm", "time": time})
    saved(f"{case}/VTK/{case}.vtm.series", json.dumps({"file-series-version": "1.0", "files": entries}))


def case_folder(case):
    for name in ("system/controlDict", "constant/transportProperties"):
        saved(f"{case}/{name}", "FoamFile { }")
    saved(f"{case}/{case}.foam", "")


STEPS = "Re{}/VTK/*/internal.vtu"


@pytest.mark.parametrize(
    "sources",
    [
        lambda: shell(STEPS.format("*")),
        lambda: [STEPS.format("*")],
        lambda: [STEPS.format(case) for case in CASES],
        lambda: [shell(STEPS.format(case)) for case in CASES],
        lambda: shell("Re*"),
        lambda: ["Re*/VTK"],
        lambda: shell("Re*/VTK/*.series"),
        lambda: shell("Re*/*.foam"),
    ],
    ids=["flat", "one pattern", "patterns", "lists", "cases", "folders", "series", "markers"],
)
def test_a_study_of_step_files(sources):
    for case in CASES:
        case_folder(f"Re{case}")
        converted(f"Re{case}", case)
    table = pd.DataFrame({"case": [f"Re{case}" for case in CASES], "nu": CASES})
    data = read_parametric(sources(), table, ReadSettings(), [])
    assert data["time"].values.tolist() == TIMES * 3
    for k, value in enumerate(stored_parameters(data).values[:, 0]):
        assert trajectory(data, k)["p"].values[:, 0].tolist() == [value + time for time in TIMES]
    assert trajectory_count(read(*sources())) == trajectory_count(read(*shell(STEPS.format("*")), join=True)) == 3


def test_a_case_is_read_through_its_conversion_or_advised_to_make_one():
    case_folder("cavity")
    for source in ("cavity", "cavity/cavity.foam", "cavity/system/controlDict"):
        with pytest.raises(InputError, match="Run foamToVTK in the case's folder"):
            read(source)
    converted("cavity", 0)
    for source in ("cavity", "cavity/cavity.foam"):
        data = read(source)
        assert variable_names(data) == ["p"] and data["p"].sizes == {"time": 4, "cell": 3}
        assert "cavity/VTK/cavity_5/internal.vtu" in files_behind([source])


def test_folders_of_steps_are_runs_side_by_side_and_one_run_end_to_end():
    converted("a", 0)
    converted("b", 0, [0.3, 0.6, 0.9, 1.2])  # adaptive steps never repeat a time
    converted("c", 0, [1.5, 2.0])
    assert trajectory_count(read(*shell("[ab]/VTK/*/internal.vtu"))) == 2
    for data in (read(*shell("[ac]/VTK/*/internal.vtu")), read("a", "c", join=True)):
        assert trajectory_count(data) == 1 and data["time"].values.tolist() == [*TIMES, 1.5, 2]


def test_folders_of_snapshots_without_times():
    for run in (0, 1):
        for k in range(12):
            np.save(saved(f"run{run}/step_{k}.npy", ""), 100 * run + k + X)
        saved(f"run{run}/notes.txt", "made on a Tuesday")
    data = read("run0", "run1", dt=0.5)
    assert data["q"].values[:, 0].tolist() == [*range(12), *range(100, 112)] and data["time"][-1] == 5.5


def test_whole_runs_stay_several_and_their_folder_says_how_to_give_them():
    for k in range(3):
        saved(f"runs/{k}.csv", "time u\n" + rows(TIMES, k + X))
        saved(f"0.{k + 1}/history.csv", "time u\n" + rows(TIMES, k + X))
    assert trajectory_count(read("runs/*.csv")) == trajectory_count(read("*/history.csv")) == 3
    with pytest.raises(InputError, match="if each file is one, name the files"):
        read("runs")


def probes(path, values, times=TIMES):
    return saved(path, "# Probe 0 (0 0 0)\n# Time 0\n" + rows(times, values))


@pytest.mark.parametrize("join", [False, True])
def test_a_file_for_each_variable_is_one_run(join):
    files = [probes("0/p", X), probes("0/T", 2 * X), probes("0/k", 3 * X)]
    data = read(*files, join=join)
    assert trajectory_count(data) == 1 and data["T_0"].values.tolist() == (2 * data["p_0"]).values.tolist()
    assert set(variable_names(read(*files[:2], join=join, variables=["T_0", "p_0"]))) == {"T_0", "p_0"}
    with pytest.raises(InputError, match="no variable"):
        read(*files, join=join, variables=["p_0", "absent"])
    with pytest.raises(InputError, match="other times"):
        read(files[0], probes("0/U", X, X), join=join)


def test_each_runs_variables_find_one_another():
    dates = pd.date_range("2000-01-01", periods=4)
    for run in (1, 2, 10):
        for name, height in (("tas", 2.0), ("wind", 10.0)):
            field = {name: (("time", "lat"), run + np.outer(X, [1, 2]))}
            xr.Dataset(field, {"time": dates, "lat": [0.0, 5], "height": height}).to_netcdf(f"{name}_r{run}.nc")
    data = read(*shell("*.nc"))
    assert trajectory_count(data) == 3 and np.array_equal(data["tas"], data["wind"])
    with pytest.raises(InputError, match="do not say which belong together"):
        read("tas_r1.nc", "tas_r2.nc", "wind_r1.nc", "wind_r10.nc")
    xr.load_dataset("wind_r1.nc").assign_coords(lat=[1.0, 6]).to_netcdf("shifted.nc")
    with pytest.raises(InputError, match="on another grid"):
        read("tas_r1.nc", "shifted.nc")


def test_an_odes_files_of_different_columns_stay_experiments():
    spec = read_equations(DECAY | {"equations": {"y": "-k*y", "z": "k*y"}})
    files = [saved(f"{name}.csv", f"time {name}\n" + rows(TIMES, X)) for name in "yz"]
    assert trajectory_count(read_experiments(files, spec, ReadSettings())) == 2


def index(path, entries):
    listed = "".join(f'<DataSet timestep="{time}" file="{file}"/>' for time, file in entries)
    return saved(path, f'<VTKFile type="Collection"><Collection>{listed}</Collection></VTKFile>')


def test_an_indexs_entries_of_one_time_are_one_step():
    for time in TIMES:
        step(f"u{time}.vtu", u=time + X)
        step(f"w{time}.vtu", w=time - X)
    path = index("out.pvd", [(time, f"{name}{time}.vtu") for time in TIMES for name in "uw"])
    assert (read(path)["u"] + read(path)["w"]).values[:, 1].tolist() == [2 * time for time in TIMES]
    assert variable_names(read(path, variables=["w"])) == ["w"]
    with pytest.raises(InputError, match="no variable 'v'. Known names: u, w"):
        read(path, variables=["u", "v"])


def test_a_variable_that_the_first_step_lacks_is_named():
    for time in TIMES:
        step(f"s{time}.vtu", time, u=time + X, **({"nut": X} if time > 0.25 else {}))
    with pytest.warns(ModelWarning, match="nut is left out"):
        read("s*.vtu")


def test_runs_on_other_meshes_are_not_mixed():
    for name, x in {"a": X, "far": X + 5, "bent": 1.01 * X}.items():
        for time in TIMES:
            step(f"{name}/{time}.vtu", time, x, u=time + X)
    with pytest.raises(InputError, match="another mesh"):
        read("a", "far")
    with pytest.warns(ModelWarning, match="its nodes have moved"):
        read("a", "bent")


@pytest.mark.parametrize("options", [{}, {"join": True}])
@pytest.mark.parametrize(("name", "header"), [("mid_line_p_T.xy", ""), ("centre.csv", "y p T\n")])
def test_times_in_the_folders_names(name, header, options):
    for time in TIMES:
        saved(f"line/{time:g}/{name}", header + rows(X, time + X, time * X))
    for data in (read(*shell(f"line/*/{name}"), **options), read("line", **options)):
        assert data["time"].values.tolist() == TIMES and variable_names(data) == ["p", "T"]
        assert np.array_equal(data["T"], np.outer(TIMES, X)) and np.array_equal(data[data["p"].dims[1]], X)


def test_sampled_scalars_and_vectors_are_one_run_from_their_first_time():
    for time in (0.5, 1, 1.5):
        saved(f"{time}/mid_p_rgh.xy", rows(X, time + X))
        saved(f"{time}/mid_U.xy", rows(X, time * X, time - X, time + 0 * X))
    data = read("*/*.xy", join=True, dt=0.5)
    assert variable_names(data) == ["Ux", "Uy", "Uz", "p_rgh"] and data["time"].values.tolist() == [0.5, 1, 1.5]
    assert read("*/*.xy", join=True, dt=2)["time"].values.tolist() == [0, 2, 4]


def test_profiles_without_names_are_pointed_out_and_the_advice_reads_them():
    for time in TIMES:
        saved(f"{time:g}/profile.dat", rows(X, time + X))
    with pytest.warns(ModelWarning, match="numbers in their paths are the times, give --join"):
        read("*/profile.dat")
    data = read("*/profile.dat", join=True)
    assert np.array_equal(data["column_2"], np.add.outer(TIMES, X)) and data["time"].values.tolist() == TIMES


def test_columns_that_are_the_same_at_every_step_are_positions():
    x, y = (each.ravel() for each in np.meshgrid(X, [0, 2, 5]))
    for k in range(5):
        saved(f"B{k:05}.txt", "#vector field\n" + rows(x, y, k + x, k * y, 1 + 0 * x))
        saved(f"M{k}.txt", rows(*np.add.outer(k * np.arange(20), X)))  # a matrix with a fixed boundary
    data = read("B*.txt", join=True, dt=0.01)
    assert variable_names(data) == ["column_3", "column_4"] and data["column_3"].dims == (
        "time",
        "column_1",
        "column_2",
    )
    assert np.array_equal(data["column_3"][2, :, 0], 2 + X) and "positions column_1, column_2" in data.attrs["reading"]
    assert read("M*.txt", join=True, dt=0.01)["q"].shape == (5, 4, 20)


def test_doubts_about_the_reading_are_kept(capsys):
    k = np.arange(30)
    saved("profile.csv", "height speed\n" + rows(0.1 * k, np.sin(k / 3)))
    with pytest.warns(ModelWarning) as caught:
        model = gpopinf.fit("profile.csv")
    (doubt,) = (str(each.message) for each in caught if "'height', is taken as time" in str(each.message))
    gpopinf.save(model, "m.nc")
    for file in ("m.nc", "profile.csv"):
        assert main(["show", file, "--json"]) == 0 and doubt in json.loads(capsys.readouterr().out)["warnings"]
    assert doubt not in gpopinf.summary(gpopinf.predict(model))["warnings"]

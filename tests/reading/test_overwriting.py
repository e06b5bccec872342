"""No output costs the user data, or an earlier result."""

import os
import subprocess
import sys
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from forecasts import QUICK
from helpers import waves
from layouts import WRITERS, Field
from scipy.io import savemat

import gpopinf
from gpopinf.cli.main import main
from gpopinf.reading.observations.reading import read_source
from gpopinf.settings import ReadSettings

T = np.linspace(0, 10, 30)
SUFFIXES = [".nc", ".npz", ".mat", ".pvd", ".xdmf"]


@pytest.fixture(scope="module")
def model():
    return gpopinf.fit(waves(T, 0.05, points=400)[["u"]], **QUICK)


@pytest.fixture(scope="module")
def short(model):
    return gpopinf.predict(model, [0.0, 1.0, 2.0], draws=40)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def times_in(path):
    return read_source(path, ReadSettings(variables=None if path.suffix == ".csv" else ["u"]), "")[
        "time"
    ].values.tolist()


def test_a_forgotten_name_does_not_replace_the_first_run(tmp_path, capsys):
    for k in range(3):
        waves(T, 0.05, seed=k).to_netcdf(tmp_path / f"run{k}.nc")
    before = contents(tmp_path)
    assert main(["fit", "-o", *sorted(map(str, before))]) == 2
    assert "holds data that gpopinf did not write" in capsys.readouterr().err and contents(tmp_path) == before


def test_data_of_any_format_are_kept(tmp_path, short):
    WRITERS["pvd"](Field(tmp_path))
    (tmp_path / "a.csv").write_text("time,u\n0,1\n1,2\n")
    (tmp_path / "p").write_text("0 1\n1 2\n")
    np.savez(tmp_path / "a.npz", t=T)
    savemat(tmp_path / "a.mat", {"time": T})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t"] = T
    before = contents(tmp_path)
    for path in before:
        with pytest.raises(gpopinf.InputError, match="did not write"):
            gpopinf.save(short, path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".csv"])
def test_an_own_output_is_renewed(tmp_path, short, sir_model, suffix):
    forecast = gpopinf.predict(sir_model, [0.0, 1.0, 2.0], draws=40) if suffix == ".csv" else short
    for count in (3, 2):
        gpopinf.save(forecast.isel(time=slice(count)), tmp_path / f"f{suffix}")
    assert times_in(tmp_path / f"f{suffix}") == [0, 1]
    assert len(contents(tmp_path)) == {".pvd": 3, ".xdmf": 2}.get(suffix, 1)


def in_process(folder, prelude, *outputs):
    """Save long.nc under each name, and print what that raises."""
    code = f"""
import os, resource, sys, gpopinf
forecast = gpopinf.load("long.nc")
{prelude}
for output in sys.argv[1:]:
    try:
        gpopinf.save(forecast, output)
    except OSError as error:
        print(error)
"""
    return subprocess.run([sys.executable, "-c", code, *outputs], cwd=folder, capture_output=True, text=True)


def test_a_full_disk_leaves_each_format_whole(tmp_path, model, short):
    """A step of the .pvd fits in the limit, and its index does not."""
    gpopinf.save(gpopinf.predict(model, np.linspace(3, 9, 600), draws=40), tmp_path / "long.nc")
    for suffix in SUFFIXES:
        gpopinf.save(short, tmp_path / f"f{suffix}")
    before = contents(tmp_path)
    result = in_process(
        tmp_path, "resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))", *(f"f{each}" for each in SUFFIXES)
    )
    assert (result.returncode, result.stderr) == (0, "") and contents(tmp_path) == before
    assert [line.partition(":")[0] for line in result.stdout.splitlines()] == [
        f"cannot write f{each}" for each in SUFFIXES
    ]


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_a_kill_at_any_moment_leaves_one_whole_result_and_a_rerun_no_rest(tmp_path, model, short, suffix):
    """A fork is ended before each change to the disk in turn."""
    gpopinf.save(longer := gpopinf.predict(model, [5.0, 6.0, 7.0, 8.0], draws=40), tmp_path / "long.nc")
    gpopinf.save(short, tmp_path / f"f{suffix}")
    prelude = f"""
import itertools, shutil
for moment in itertools.count():
    os.mkdir(folder := f"killed{{moment}}")
    for name in [name for name in os.listdir() if name.startswith("f.")]:
        (shutil.copytree if os.path.isdir(name) else shutil.copy)(name, f"{{folder}}/{{name}}")
    if not os.fork():
        count, changes = itertools.count(), ("os.rename", "os.remove", "os.link", "os.rmdir")
        sys.addaudithook(lambda event, _: event in changes and next(count) == moment and os._exit(9))
        gpopinf.save(forecast, f"{{folder}}/f{suffix}")
        os._exit(0)
    if not os.wait()[1]:
        break
"""
    assert in_process(tmp_path, "import h5py, meshio, gpopinf.api\n" + prelude).returncode == 0
    clean, found = len(list(tmp_path.glob("f.*"))) + len(list(tmp_path.glob("f.*/*"))), set()
    for folder in tmp_path.glob("killed*"):
        left = read_source(folder / f"f{suffix}", ReadSettings(), "")
        expected = short if left["time"][0] == 0 else longer
        assert np.array_equal(left["u"], expected["u"]) and np.array_equal(left["time"], expected["time"])
        found.add(left.sizes["time"])
        gpopinf.save(short, folder / f"f{suffix}")
        assert len(list(folder.rglob("*"))) == clean
    assert found == {3, 4}


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf", ".nc"])
@pytest.mark.parametrize("name", [os.fsdecode(b"caf\xe9"), "12:00 <é>"], ids=["latin-1", "marks"])
def test_any_name_can_be_written_and_renewed(tmp_path, short, name, suffix):
    for _ in range(2):
        gpopinf.save(short, tmp_path / f"{name}{suffix}")
    assert times_in(tmp_path / f"{name}{suffix}") == [0, 1, 2]


def test_a_control_character_leaves_an_svg_valid(tmp_path):
    data = waves(T)[["u"]].isel(x=0, drop=True)
    data["u"].attrs = {"long_name": "a\x01b", "units": "m\x1b"}
    data.to_netcdf(tmp_path / "data.nc")
    (tmp_path / "data.csv").write_text("time,a\x01b\n0,1\n1,2\n2,4\n")
    for name in ("data.nc", "data.csv"):
        assert main(["plot", str(tmp_path / name), "-o", str(tmp_path / "f.svg")]) == 0
        assert ElementTree.parse(tmp_path / "f.svg").getroot().tag.endswith("svg")

"""What keeps the package easy to extend."""

import dataclasses
import json
import re

import numpy as np
import pytest
import xarray as xr
from helpers import NO_SKILL, ROOT, allow_warnings

import gpopinf
from gpopinf import catalogue
from gpopinf.cli.main import main
from gpopinf.storage.packing import pack, unpack

SAMPLES = sorted((ROOT / "tests" / "formats").glob("*/*-model.nc"))
PACKED = ("average", "ensemble", "update", "emulator", "inversion")
ASKS_THE_KIND = re.compile(
    r"""attrs(\[|\.get\()"dynamics"|"(run_parameters|equations|layout|basis|average|ensemble|updates?)" (not )?in """
    r"""\w*(model|dataset)|((paper|series|studies|ode)\.model|models\.fields|legacy\.\w+) import|"""
    r"""isinstance\([\w.]+, \w*(Model|Ode|Rom|Mixture)\b"""
)


def test_nothing_above_the_models_asks_which_kind_it_has():
    assert ASKS_THE_KIND.search((ROOT / "src/gpopinf/kinds.py").read_text(encoding="utf-8"))
    layers = (ROOT / ".ci/imports.toml").read_text(encoding="utf-8").partition('"kinds')[0].partition("layers = [")[2]
    above = [ROOT / "src/gpopinf" / name for name in re.findall(r"\w+", layers)]
    files = [file for each in above for file in (each.rglob("*.py") if each.is_dir() else [each.with_suffix(".py")])]
    assert len(files) > 50
    assert not [file.name for file in files if ASKS_THE_KIND.search(file.read_text(encoding="utf-8"))]


@allow_warnings(NO_SKILL)
def test_a_family_is_one_file_and_one_row(monkeypatch, tmp_path, capsys):
    stored = {"Walk": ("toy_family:Walk", "time=end last diffusion")}
    monkeypatch.setitem(catalogue.FAMILIES, "walk", catalogue.Family("toy_family:enter", stored=stored))
    times, y = np.arange(120.0), np.cumsum(np.random.default_rng(0).standard_normal(120))
    gpopinf.save(gpopinf.fit({"time": times[:100], "y": y[:100]}, families="walk"), tmp_path / "model.nc")
    model = gpopinf.load(tmp_path / "model.nc")
    assert '"time": 99.0' in model.attrs["average"]
    gpopinf.save(gpopinf.update(model, {"time": times[100:], "y": y[100:]}), tmp_path / "newer.nc")
    for name, last in (("model.nc", y[99]), ("newer.nc", y[-1])):
        forecast = gpopinf.predict(gpopinf.load(tmp_path / name), [120.0], draws=20_000, paths=2)
        assert forecast["y"].item() == pytest.approx(last, abs=0.3) and forecast["y_paths"].shape == (2, 1)
    assert main(["show", str(tmp_path / "newer.nc")]) == 0 and "a random walk from 99" in capsys.readouterr().out


def test_the_table_names_every_field_of_every_stored_class():
    for code, fields in catalogue.stored_classes().values():
        own = {field.name for field in dataclasses.fields(catalogue.resolve(code))}
        assert own - {"fitted"} == set(fields.values()), code


def test_every_stored_class_has_a_sample():
    outlines = [gpopinf.load(path).attrs.get(name, "") for path in SAMPLES for name in PACKED]
    assert set(re.findall(r'"class": "(\w+)"', "".join(outlines))) == catalogue.stored_classes().keys()


def holds(new, old):
    """The first samples of format 2 are older than some fields, to which reading gives their defaults."""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items())
    return all(holds(*pair) for pair in zip(new, old, strict=True)) if isinstance(old, list) else new == old


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_sample_is_written_again_as_it_was_read(path):
    model = again = gpopinf.load(path)
    for name in (name for name in PACKED if name in model.attrs):
        again = pack(again, name, unpack(model, name))
        assert holds(json.loads(again.attrs[name]), json.loads(model.attrs[name]))
        again.attrs[name] = model.attrs[name]
    xr.testing.assert_identical(again, model)

import runpy
import subprocess
import sys

import pytest
from helpers import ROOT

from gpopinf import InputError
from gpopinf.cli.parser import parse_arguments
from gpopinf.options.commands import GROUPS, arguments_of
from gpopinf.options.option import named_files
from gpopinf.settings import EstimateSettings, FitSettings
from gpopinf.workflow.config import OPTIONS, Experiment, load_study
from gpopinf.workflow.plan import Plan


def test_the_schema_and_the_manuals_tables_are_current():
    generated = runpy.run_path(str(ROOT / "docs" / "generate.py"))["generated"]()
    stale = [path.name for path, text in generated.items() if path.read_text(encoding="utf-8") != text]
    assert stale == [], "run python docs/generate.py"
    page = (ROOT / "docs/settings.md").read_text(encoding="utf-8")
    assert [name for name in Experiment.model_fields if f"| `{name}` |" not in page] == []


def test_help_imports_nothing_heavy():
    code = "import sys, gpopinf.cli.main as m; m.parse_arguments(['init']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "gpopinf.options.commands" in loaded and not {"pydantic", "numpy"} & set(loaded)


@pytest.mark.parametrize(("command", "settings"), [("fit", FitSettings), ("estimate", EstimateSettings)])
def test_a_command_has_the_flags_of_its_settings(command, settings):
    assert arguments_of(command).keys() - {"inputs", "parameters", "weights", "basis"} == settings.model_fields.keys()


def test_the_config_has_every_setting_of_every_command():
    assert {name for groups in GROUPS.values() for group in groups.values() for name in group} <= OPTIONS.keys()


def test_bounds_are_checked_like_other_settings():
    assert FitSettings.parse({"gp_bounds": {"Length-Scale": [1, 2]}}).gp_bounds.length_scale == (1, 2)
    with pytest.raises(InputError, match="gp_bounds: unknown setting 'nois'. Did you mean 'noise'"):
        FitSettings.parse({"gp_bounds": {"nois": [1, 2]}})
    with pytest.raises(InputError, match="gp_bounds.noise: the lower limit"):
        FitSettings.parse({"gp_bounds": {"noise": [2, 1]}})


def test_settings_that_name_files_are_guarded_and_are_inputs_of_their_rule(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("y.csv", "u.csv", "plan.csv"):
        (tmp_path / name).write_text("t,y\n0,1\n")
    given = parse_arguments(["predict", "m.nc", "--times", "0:1:5", "--inputs", "plan.csv", "-o", "f.nc"])
    assert named_files(given, arguments_of("predict")) == ["plan.csv"]
    (tmp_path / "config.yaml").write_text("experiments: {e: {data: y.csv, inputs: u.csv, forecast_inputs: plan.csv}}")
    plan = Plan(load_study(["config.yaml"], {}))
    assert plan.job(plan.files["e"]["truth"]).inputs == ["y.csv", "u.csv"]
    assert plan.job(plan.files["e"]["forecast"]).inputs[2:] == ["plan.csv"]

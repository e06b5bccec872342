import re
import tomllib

import pytest
import yaml
from helpers import ROOT, SHARED, needs_shared

from gpopinf import InputError
from gpopinf.workflow.config import load_study
from gpopinf.workflow.plan import Plan

CONFIG = ROOT / "config.yaml"


def test_the_papers_config_plans_every_exhibit_with_a_caption():
    plan, captions = (
        Plan(load_study([CONFIG], {})),
        yaml.safe_load((ROOT / "workflow/report/captions.yaml").read_text()),
    )
    assert len(plan.figures) == 20 and plan.figures.keys() < captions["figures"].keys()
    assert plan.tables.keys() | {"progress", "cases"} == captions["tables"].keys()  # those two are a simulator's
    assert len(plan.cells["euler"]) == 120


@needs_shared
def test_figures_have_the_papers_labels():
    labels = set(re.findall(r"\\label\{fig:([^}]+)\}", (SHARED / "paper.tex").read_text()))
    assert Plan(load_study([CONFIG], {})).figures.keys() - {"method-comparison"} == labels


def test_a_cell_does_not_depend_on_the_others():
    def cells(**axes):
        plan = Plan(load_study([CONFIG], {"sweep": "euler", **axes}))
        return {path: plan.job(path) for path in plan.cells["euler"]}

    few, many = cells(noise=["3e-2"], m="80,20"), cells()
    assert len(few) == 20 and all(many[path] == job for path, job in few.items())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (
            {"experiments": {"heat": {"nosie": 1}}},
            "experiments.heat: unknown setting 'nosie'. Did you mean 'noise'",
        ),
        ({"experiments": {"heat": {"noise": -1}}}, "experiments.heat.noise: should be greater"),
        ({"experiments": {"new": {"rank": 3}}}, "either `system`"),
        ({"experiments": {"../up": {"system": "heat"}}}, "cannot name an experiment"),
        ({"sweeps": {"euler": {"experiment": "euler-nosy"}}}, "Did you mean 'euler-noisy'"),
        ({"sweeps": {"euler": {"m": [2]}}}, "sweeps.euler: m: should be greater"),
        ({"experiments": {"new": {"data": "absent.nc"}}}, "experiments.new: absent.nc: no such file"),
        ({"drwas": 5}, "Did you mean 'draws'"),
    ],
)
def test_mistakes_are_named(overrides, message):
    with pytest.raises(InputError, match=message):
        load_study([CONFIG], overrides)


def test_the_lock_is_in_step():
    lock = (ROOT / "requirements.lock").read_text().splitlines()
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+( ; .*)?", line) for line in lock)
    assert yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"][-1]["pip"] == [
        *lock,
        "--editable .",
    ]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [
        *project["dependencies"],
        *(name for extra in project["optional-dependencies"].values() for name in extra),
    ]
    assert {re.match(r"[\w-]+", name)[0] for name in wanted} <= {line.partition("==")[0] for line in lock}

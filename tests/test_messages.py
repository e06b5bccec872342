import re
from importlib import import_module

import pytest
import xarray as xr
from helpers import ROOT

from gpopinf import FitError
from gpopinf.core.findings import Finding
from gpopinf.ode.messages import MESSAGES
from gpopinf.reading.parsing.clock import Clock
from gpopinf.storage.store import get_json

PACKAGE = ROOT / "src" / "gpopinf"


def test_findings_are_sorted_and_worded_on_the_datas_clock():
    dataset = xr.Dataset()
    Clock(origin="2020-01-01T00:00:00").attach(dataset)
    rank = Finding("rank", {"rank": 2, "reason": Finding("next_mode_silent", {"mode": 3})})
    MESSAGES.record(dataset, rank, Finding("undated_initial", {"first": 31.0}), Finding("on_bound", {"names": ["{a}"]}))
    assert get_json(dataset, "choices") == ["rank 2: a GP finds no signal in mode 3"]
    first, second = get_json(dataset, "warnings")
    assert "2020-02-01" in first and second.startswith("{a} ended")
    with pytest.raises(FitError, match="all the draws"):
        MESSAGES.record(dataset, Finding("all_unstable"))


def sentences_for(path):
    """Those of the product that holds this file, or else the common ones."""
    folder = path.relative_to(PACKAGE).parts[0]
    if folder == "legacy":
        folder = "series"
    module = f"gpopinf.{folder}.messages" if (PACKAGE / folder / "messages.py").exists() else "gpopinf.messages"
    return import_module(module).MESSAGES.sentences


def test_every_code_has_a_sentence_in_its_own_products_messages():
    all_codes = set()
    for path in PACKAGE.rglob("*.py"):
        codes = set(re.findall(r'Finding\(\s*"(\w+)"', path.read_text(encoding="utf-8")))
        assert codes <= sentences_for(path).keys(), path
        all_codes |= codes
    assert len(all_codes) > 20

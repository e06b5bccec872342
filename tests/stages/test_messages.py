import re

import pytest
import xarray as xr
from helpers import ROOT

from gpopinf import FitError
from gpopinf.core.findings import Finding
from gpopinf.io.files.store import get_json
from gpopinf.io.parsing.clock import Clock
from gpopinf.stages import messages


def test_findings_are_sorted_and_worded_on_the_datas_clock():
    Clock(origin="2020-01-01T00:00:00").attach(dataset := xr.Dataset())
    rank = Finding("rank", {"rank": 2, "reason": Finding("next_mode_silent", {"mode": 3})})
    messages.record(dataset, rank, Finding("undated_initial", {"first": 31.0}), Finding("on_bound", {"names": ["{a}"]}))
    assert get_json(dataset, "choices") == ["rank 2: a GP finds no signal in mode 3"]
    first, second = get_json(dataset, "warnings")
    assert "2020-02-01" in first and second.startswith("{a} ended")
    with pytest.raises(FitError, match="all the draws"):
        messages.record(dataset, Finding("all_unstable"))


def test_every_code_in_the_source_has_a_sentence():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "src").rglob("*.py"))
    codes = set(re.findall(r'Finding\(\s*"(\w+)"', source))
    assert len(codes) > 20 and codes <= messages._SENTENCES.keys()

"""Findings, put into words. In a sentence, `{x:time}` is a time on the data's clock, and a list gets commas."""

from string import Formatter
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.errors import FitError
from gpopinf.io.clock import Clock
from gpopinf.io.store import note
from gpopinf.stages.ode import sentences as ode
from gpopinf.stages.rom import sentences as rom

_DROPPED = "{unstable} of {draws} draws are unstable and are left out, so the band is too narrow. "
_ALL = "all the draws are unstable before the last of these times. "
_SOONER = "Forecast less far ahead, or fit again with "
CHOICES = (
    rom.CHOICES
    | ode.CHOICES
    | {
        "approximate_gps": "approximate GPs, by blocks and windows: there are over {count} times",
        "points": "points {points}: a trajectory spans up to {scales:.3g} of its shortest length scale",
    }
)
WARNINGS = (
    rom.WARNINGS
    | ode.WARNINGS
    | {
        "unbounded_gamma": "at this γ some draws do not stay bounded. Raise --regularization, or leave it out.",
        "dropped": _DROPPED + _SOONER + "more data or a simpler model.",
        "dropped_past_horizon": _DROPPED + _SOONER + "an --until later than {until:time}.",
        "few_draws": "{draws} draws give too narrow a {level:g} band; use {needed} or more.",
    }
)
FAILURES = ode.FAILURES | {
    "all_unstable": _ALL + _SOONER + "more data or a simpler model.",
    "all_unstable_past_horizon": _ALL + _SOONER + "an --until that covers them.",
}
_SENTENCES = CHOICES | WARNINGS | FAILURES | rom.CLAUSES


class _Wording(Formatter):
    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, Finding):
            return self.format(_SENTENCES[value.code], **value.values)
        if isinstance(value, list | np.ndarray):
            return ", ".join(self.format_field(each, format_spec) for each in value)
        on_clock = {"time": self._clock.label, "duration": self._clock.duration}
        return on_clock[format_spec](value) if format_spec in on_clock else format(value, format_spec)


def record(dataset: xr.Dataset, *findings: Finding) -> None:
    """Add each finding to the Dataset's choices or warnings, or raise it if it is a failure."""
    for finding in findings:
        sentence = _Wording(Clock.of(dataset)).format_field(finding, "")
        if finding.code in FAILURES:
            raise FitError(sentence)
        note(dataset, "choices" if finding.code in CHOICES else "warnings", sentence)

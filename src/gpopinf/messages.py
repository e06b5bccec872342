"""Findings, put into words. Each product has a `messages.py`, which adds its sentences to those of the code it uses.

A sentence is a format string whose fields are a finding's values. A list is joined by commas, and there are
further format specifications:

    {x:time}        a time on the data's clock
    {x:duration}    a span of time
    {x:input}       the name of the input with that number
    {x:parameter}   the name of the parameter with that number
    {x:#mode}       a count with its noun
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from string import Formatter
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding, Phrase
from gpopinf.dynamics.signal import HARMONICS
from gpopinf.reading.observations.inputs import input_names
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.errors import FitError, counted
from gpopinf.storage.store import get_json, note


@dataclass(frozen=True)
class Messages:
    """The sentence for each finding's code, by what becomes of it."""

    choices: dict[str, str] = field(default_factory=dict)  # listed by `gpopinf show`
    warnings: dict[str, str] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)  # raised as a FitError
    clauses: dict[str, str] = field(default_factory=dict)  # for findings that are the values of others
    # The warnings that a forecast does not repeat. Where one bears on its own times and inputs, it says so itself.
    of_the_fit_alone: set[str] = field(default_factory=set)

    def __or__(self, other: "Messages") -> "Messages":
        return Messages(
            choices=self.choices | other.choices,
            warnings=self.warnings | other.warnings,
            failures=self.failures | other.failures,
            clauses=self.clauses | other.clauses,
            of_the_fit_alone=self.of_the_fit_alone | other.of_the_fit_alone,
        )

    @property
    def sentences(self) -> dict[str, str]:
        """All of them, by code."""
        return self.choices | self.warnings | self.failures | self.clauses

    def word(self, dataset: xr.Dataset, finding: Finding | Phrase) -> str:
        """The finding's sentence, with the clock and the names of `dataset`."""
        return _Wording(dataset, self.sentences).format_field(finding, "")

    def record(self, dataset: xr.Dataset, *findings: Finding) -> None:
        """Add each finding to the Dataset's choices or warnings, or raise it if it is a failure."""
        for finding in findings:
            sentence = self.word(dataset, finding)
            if finding.code in self.failures:
                raise FitError(sentence)
            note(dataset, "choices" if finding.code in self.choices else "warnings", sentence)
            if finding.code in self.of_the_fit_alone:
                note(dataset, "fit_warnings", sentence)


class _Wording(Formatter):
    """Fills the fields of a sentence."""

    def __init__(self, dataset: xr.Dataset, sentences: Mapping[str, str]) -> None:
        self._sentences = sentences
        clock = Clock.of(dataset)
        inputs = [*input_names(dataset), *["the season"] * 2 * HARMONICS]
        parameters = get_json(dataset, "run_parameters", {}).get("names", [])
        self._formats: dict[str, Callable[[Any], str]] = {
            "time": lambda time: clock.label(time, digits=5),
            "duration": clock.duration,
            "input": lambda number: inputs[number],
            "parameter": lambda number: parameters[number],
        }

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, Finding):
            return self.format(self._sentences[value.code], **value.values)
        if isinstance(value, Phrase):
            return self.format(value.text, **value.values)
        if isinstance(value, list | np.ndarray):
            return ", ".join(self.format_field(item, format_spec) for item in value)
        if format_spec.startswith("#"):
            return counted(value, format_spec[1:])
        if format_spec in self._formats:
            return self._formats[format_spec](value)
        return format(value, format_spec)


# Those that a model of any kind may need.
MESSAGES = Messages(
    choices={
        "learned_quantities": "learned from the runs themselves: {names}",
        "unlearned_quantities": "taken from whole paths, as the runs cannot give them directly: {names}",
    },
    warnings={
        "contradicted": (
            "the new measurements contradict the model: {how}. Check their units and inputs. If they are "
            "right, the system has changed or the model is wrong: fit again, and distrust this forecast."
        ),
        "input_gap": (
            "from {time:time} on, the band is widened for a gap in the input '{input:input}'. Fill those cells."
        ),
        "never_crossed": (
            "in {share:.0%} of the paths, '{name}' has no finite value, as when a level is never reached. "
            "Its mean is that of the others. Forecast further ahead, or change the level."
        ),
        "few_draws": "{draws} draws give too narrow a {level:g} band; use {needed} or more.",
    },
)

"""Findings, put into words. In a sentence, `{x:time}` is a time on the data's clock, and a list gets commas.

`{x:duration}` is a span of time, and `{x:input}` or `{x:parameter}` the name of the one with that number.
`{x:#mode}` is a count with its noun.
"""

from collections.abc import Callable
from string import Formatter
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding, Phrase
from gpopinf.dynamics.signal import HARMONICS
from gpopinf.io.files.store import get_json, note
from gpopinf.io.observations.inputs import input_names
from gpopinf.io.parsing.clock import Clock
from gpopinf.runtime.errors import FitError, counted
from gpopinf.stages.ode import sentences as ode
from gpopinf.stages.rom import sentences as rom

_DROPPED = "{unstable} of {draws} draws are unstable and are left out, so the band is too narrow. "
_PAST = "past the horizon of the fit, "
_ALL = "all the draws are unstable before the last of these times. "
_SOONER = "Forecast less far ahead, or fit again with "
CHOICES = (
    rom.CHOICES
    | ode.CHOICES
    | {
        "noise_as_before": "an update had too few values to show their noise, and took it to be the training data's",
        "hasty_dynamics": "the dynamics were fitted only briefly, since they are needed only past the runs' end "
        "or for a new start. For those, fit with a later --until, or name --families",
        "coarse_helped": "the {count} coarser runs helped: the model that uses them has {weight:.0%} of the weight",
        "learned_quantities": "learned from the runs themselves: {names}",
        "unlearned_quantities": "taken from whole paths, as the runs cannot give them directly: {names}",
        "approximate_gps": "approximate GPs, by blocks and windows: there are over {count} times",
        "points": "points {points}: a trajectory spans up to {scales:.3g} of its shortest length scale",
    }
)
WARNINGS = (
    rom.WARNINGS
    | ode.WARNINGS
    | {
        "contradicted": "the new measurements contradict the model: {how}. Check their units and inputs. If they are "
        "right, the system has changed or the model is wrong: fit again, and distrust this forecast.",
        "update_outside_basis": "the new measurements have moved out of the model's basis, which an update does not "
        "change. Fit again, with them among the data.",
        "later_outliers": "{count:#outlier} among the new measurements: treated as missing. To keep them, fit with "
        "--outliers keep.",
        "input_gap": "from {time:time} on, the band is widened for a gap in the input '{input:input}'. "
        "Fill those cells.",
        "update_unsure": "the new measurements do not fix the state, so the bands stay wide. Give more times, or other "
        "points or columns.",
        "coarse_idle": "the {count} coarser runs did not help: the model that uses them has only {weight:.0%} of the "
        "weight. Check that they solve the same problem, or spend the time on fine runs.",
        "never_crossed": "in {share:.0%} of the paths, '{name}' has no finite value, as when a level is never reached. "
        "Its mean is that of the others. Forecast further ahead, or change the level.",
        "undetermined_parameters": "the measurements say little of {names:parameter}, whose intervals are nearly "
        "the trained ranges. Measure elsewhere too: `gpopinf suggest --sensors` says where.",
        "confounded_parameters": "the measurements cannot tell {first:parameter} from {second:parameter}: a change "
        "of one is made up for by the other. Measure elsewhere too: "
        "`gpopinf suggest --sensors` says where.",
        "estimate_outside": "the measurements put {names:parameter} past the end of the trained range. Add runs there.",
        "unbounded_gamma": "at this γ some draws do not stay bounded. Raise --regularization, or leave it out.",
        "dropped": _DROPPED + _SOONER + "more data or a simpler model.",
        "dropped_past_horizon": _PAST + _DROPPED + _SOONER + "an --until later than {until:time}.",
        "few_draws": "{draws} draws give too narrow a {level:g} band; use {needed} or more.",
    }
)
FAILURES = ode.FAILURES | {
    "all_unstable": _ALL + _SOONER + "more data or a simpler model.",
    "all_unstable_past_horizon": _PAST + _ALL + _SOONER + "an --until that covers them.",
}
_CONTRADICTIONS = {
    "no_parameters": "no parameters near the trained ranges fit them",
    "off_the_band": "from about {time:time} on, they miss its forecast by {ratio:.2g} standard deviations",
    "other_dynamics": "they change from one time to the next as its dynamics do not allow",
    "unexplained": "no state of it explains much of them, or else they are mostly noise",
    "moved_estimate": "they move {name} by {ratio:.2g} of its standard deviations",
    "no_joint_fit": "no parameters fit both them and the earlier '{name}' within its noise",
}
_SENTENCES = CHOICES | WARNINGS | FAILURES | rom.CLAUSES | _CONTRADICTIONS


class _Wording(Formatter):
    def __init__(self, dataset: xr.Dataset) -> None:
        self._clock, self._inputs = Clock.of(dataset), [*input_names(dataset), *["the season"] * 2 * HARMONICS]
        self._parameters = get_json(dataset, "run_parameters", {}).get("names", [])

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, Finding):
            return self.format(_SENTENCES[value.code], **value.values)
        if isinstance(value, Phrase):
            return self.format(value.text, **value.values)
        if isinstance(value, list | np.ndarray):
            return ", ".join(self.format_field(each, format_spec) for each in value)
        if format_spec.startswith("#"):
            return counted(value, format_spec[1:])
        special: dict[str, Callable[[Any], str]] = {
            "time": lambda time: self._clock.label(time, digits=5),
            "duration": self._clock.duration,
            "input": self._inputs.__getitem__,
            "parameter": self._parameters.__getitem__,
        }
        return special[format_spec](value) if format_spec in special else format(value, format_spec)


def word(dataset: xr.Dataset, finding: Finding | Phrase) -> str:
    """The sentence, with the Dataset's clock and inputs."""
    return _Wording(dataset).format_field(finding, "")


def record(dataset: xr.Dataset, *findings: Finding) -> None:
    """Add each finding to the Dataset's choices or warnings, or raise it if it is a failure."""
    for finding in findings:
        sentence = word(dataset, finding)
        if finding.code in FAILURES:
            raise FitError(sentence)
        note(dataset, "choices" if finding.code in CHOICES else "warnings", sentence)
        if finding.code in rom.OF_THE_FIT_ALONE:
            note(dataset, "fit_warnings", sentence)

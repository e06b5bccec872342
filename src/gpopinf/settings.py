"""The settings of `gpopinf.options`, checked. Each stage sees one of these classes, and each command combines them."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from gpopinf.options import forecasting, learning, ode, parametric, reading, reduced, simulation
from gpopinf.options.commands import Learning
from gpopinf.options.kinds import Moment as Moment
from gpopinf.options.learning import GPBounds as GPBounds
from gpopinf.options.option import known_names
from gpopinf.runtime.errors import InputError

SomeSection = TypeVar("SomeSection", bound="Section")


class Section(BaseModel):
    """A group of settings that refuses unknown names and reports mistakes in one sentence each."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_names(cls, values: Any) -> Any:
        return known_names(values, cls.model_fields)

    @classmethod
    def parse(cls, values: Any, where: str = "") -> Self:
        """The validated settings in a mapping. Raises InputError, whose message starts with `where`."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            prefix = f"{where}: " if where else ""
            raise InputError(prefix + _explain(error)) from None

    def section(self, kind: type[SomeSection]) -> SomeSection:
        """An instance of `kind` with the settings that both classes have. They are not validated again."""
        shared_names = kind.model_fields.keys() & type(self).model_fields.keys()
        return kind.model_construct(**{name: getattr(self, name) for name in shared_names})


def _explain(error: ValidationError) -> str:
    """One sentence about the first mistake. For a union it joins the reasons of the alternatives."""
    entries = error.errors()

    # An error inside the first faulty setting is more specific than one about that setting as a whole.
    inner_prefix = _setting_path(entries[0]) + "."
    inner_entries = [entry for entry in entries if _setting_path(entry).startswith(inner_prefix)]
    reported = inner_entries[0] if inner_entries else entries[0]
    path = _setting_path(reported)

    reasons = dict.fromkeys(_reason(entry) for entry in entries if _setting_path(entry) == path)
    sentence = ", or ".join(reasons)
    if path:
        sentence = f"{path}: {sentence}"
    if not isinstance(reported["input"], Mapping):
        sentence += f" (got {repr(reported['input'])[:80]})"
    return sentence


def _setting_path(entry: Mapping[str, Any]) -> str:
    """The dotted name of the setting that an error is about, without pydantic's labels for a union's alternatives."""
    parts = []
    for part in map(str, entry["loc"]):
        is_type_label = part in ("float", "int", "str") or "[" in part or "constrained-" in part
        if not is_type_label:
            parts.append(part)
    return ".".join(parts)


def _reason(entry: Mapping[str, Any]) -> str:
    """Pydantic's message for an error, reworded to follow the name of the setting."""
    message = entry["msg"].removeprefix("Value error, ")
    return message.replace("Input should", "should").replace("Field required", "is missing")


class ReadSettings(Section, reading.Reading):
    """For reading any data."""

    all_required: ClassVar[bool] = True  # whether each of `variables` must be in each file


class ColumnSearch(ReadSettings):
    """Reads whichever of `variables` a file has. The others count as not observed."""

    all_required: ClassVar[bool] = False

    @classmethod
    def of(cls, reading: ReadSettings, names: Iterable[str]) -> "ColumnSearch":
        """The settings in `reading`, with `names` as the columns to look for."""
        return cls.parse(reading.model_dump() | {"variables": list(dict.fromkeys(names))})


class SimulateSettings(Section, simulation.Simulating):
    """For solving one of the paper's systems."""


class ObserveSettings(Section, simulation.Observing, learning.Window, learning.Seeded):
    """For choosing the observed times and adding noise."""


class WindowSettings(Section, learning.Window, ode.OdeEstimation):
    """For the window of data that an ODE is fitted to, in the tabulate stage."""


class ReduceSettings(Section, learning.Methodical, learning.Window, reduced.Ranked, reduced.Reducing):
    """For the basis."""


class GPSettings(Section, reduced.Ranked, learning.Smoothing, learning.Seeded):
    """For the GPs."""


class RegressionSettings(Section, learning.Methodical, learning.Weighing, reduced.Ranked, reduced.Structure):
    """For the weighted regression."""


class TuneSettings(Section, learning.Tuning, learning.Seeded, learning.Integrated):
    """For the choice of γ."""


class PosteriorSettings(Section, reduced.Starting):
    """For the paper's posterior."""


class RefineSettings(Section, reduced.Refining, ode.OdeEstimation, learning.Seeded, learning.Integrated):
    """For the refined fit."""


class ParametricSettings(Section, reduced.Ranked, reduced.Structure, reduced.Refining, Learning):
    """For the fit to runs with parameters."""


class StudySettings(ParametricSettings, parametric.Quantified):
    """The same, with the quantities that are then learned."""


class SuggestSettings(Section, parametric.Suggesting, learning.Seeded):
    """For `suggest`."""


class ExploreSettings(Section, parametric.Quantified, parametric.Exploring, learning.Seeded):
    """For `explore`."""


class PredictSettings(Section, forecasting.Drawing, parametric.Quantified, learning.Seeded, learning.Integrated):
    """For drawing a forecast."""


class FitSettings(ReadSettings, reduced.Reduced, parametric.Fidelities, parametric.Quantified, Learning):
    """All the settings of `fit`."""


class EstimateSettings(ReadSettings, ode.OdeEstimation, Learning):
    """All the settings of `estimate`."""


class ForecastSettings(ReadSettings, PredictSettings):
    """All the settings of `predict`."""

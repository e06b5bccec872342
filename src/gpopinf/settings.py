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

Chosen = TypeVar("Chosen", bound="Section")


class Section(BaseModel):
    """A group of settings that refuses unknown names and reports mistakes in one sentence each."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_names(cls, given: Any) -> Any:
        return known_names(given, cls.model_fields)

    @classmethod
    def parse(cls, given: Any, where: str = "") -> Self:
        """Check a mapping. Raises InputError, whose message starts with `where`."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise InputError((f"{where}: " if where else "") + _explain(error)) from None

    def section(self, kind: type[Chosen]) -> Chosen:
        """Those of these settings that `kind` has."""
        shared = kind.model_fields.keys() & type(self).model_fields.keys()
        return kind.model_construct(**{name: getattr(self, name) for name in shared})


def _explain(error: ValidationError) -> str:
    """The first mistake. A union reports once per alternative, under labels that are not the user's."""

    def path(entry: Any) -> str:
        labels = ("[", "constrained-")
        parts = [str(part) for part in entry["loc"] if part not in ("float", "int", "str")]
        return ".".join(part for part in parts if not any(label in part for label in labels))

    entries = error.errors()
    first = max(entries, key=lambda entry: path(entry).startswith(path(entries[0]) + "."))
    reasons = dict.fromkeys(
        entry["msg"]
        .removeprefix("Value error, ")
        .replace("Input should", "should")
        .replace("Field required", "is missing")
        for entry in entries
        if path(entry) == path(first)
    )
    got = "" if isinstance(first["input"], Mapping) else f" (got {repr(first['input'])[:80]})"
    return (f"{path(first)}: " if path(first) else "") + ", or ".join(reasons) + got


class ReadSettings(Section, reading.Reading):
    """For reading any data."""

    all_required: ClassVar[bool] = True  # whether each of `variables` must be in each file


class ColumnSearch(ReadSettings):
    """Reads whichever of `variables` a file has. The others count as not observed."""

    all_required: ClassVar[bool] = False

    @classmethod
    def of(cls, reading: ReadSettings, names: Iterable[str]) -> "ColumnSearch":
        """`reading`, with these columns to look for."""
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

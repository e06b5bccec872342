"""Every setting, once. Each stage sees one of these classes; the commands, API and config combine them."""

import datetime
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic import model_validator as pydantic_validator

from gpopinf import limits
from gpopinf.errors import InputError, suggestion


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return int(value) if isinstance(value, numbers.Integral) else value


def _moment(value: Any) -> Any:
    """A time as a number, or as the text of a date."""
    if isinstance(value, datetime.date) or hasattr(value, "calendar") or type(value).__name__ == "datetime64":
        return str(value)
    try:
        return float(_number(value))
    except (TypeError, ValueError):
        return value


def _names(value: Any) -> Any:
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


def _several(value: Any) -> Any:
    items = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return [os.fspath(item) if isinstance(item, os.PathLike) else item for item in items]


def _scales(value: Any) -> Any:
    if value is None:
        return "none"
    if not isinstance(value, str) or "=" not in value:
        return value
    return {name.strip(): size for name, _, size in (pair.rpartition("=") for pair in value.split(","))}


def _letters(value: str) -> str:
    if not value or set(value) - set("cAHGBN"):
        raise ValueError("must be made of the letters c, A, H, G, B and N, such as cAH")
    return value


def _rising(pair: tuple[Any, ...]) -> tuple[Any, ...]:
    if pair[0] >= pair[1]:
        raise ValueError("the lower limit must be below the upper one")
    return pair


Positive = Annotated[float, BeforeValidator(_number), Field(gt=0)]
Whole = Annotated[int, BeforeValidator(_number)]
Moment = Annotated[float | str, BeforeValidator(_moment)]
Names = Annotated[list[str], BeforeValidator(_names), Field(min_length=1)]
Texts = Annotated[list[str], BeforeValidator(_several)]
Range = Annotated[tuple[Positive, Positive], AfterValidator(_rising)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]
Chosen = TypeVar("Chosen", bound="Section")


class Section(BaseModel):
    """A group of settings that refuses unknown names and reports mistakes in one sentence each."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @pydantic_validator(mode="before")
    @classmethod
    def _known_names(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        tidy = {}
        for key, value in given.items():
            name = str(key).strip().lower().replace("-", "_")
            if name not in cls.model_fields:
                raise ValueError(f"unknown setting '{key}'. {suggestion(name, cls.model_fields)}")
            if name in tidy:
                raise ValueError(f"the setting '{name}' is given twice")
            tidy[name] = value
        return tidy

    @classmethod
    def parse(cls, given: Any, where: str = "") -> Self:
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


class ReadSettings(Section):
    all_required: ClassVar[bool] = True  # whether each of `variables` must be in each file

    variables: Names | None = None
    time: str | None = None
    dt: Positive | None = None
    time_axis: Literal["first", "last"] | None = None
    split: Names | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None


class ColumnSearch(ReadSettings):
    """Reads whichever of `variables` a file has. The others count as not observed."""

    all_required: ClassVar[bool] = False

    @classmethod
    def of(cls, reading: ReadSettings, names: Iterable[str]) -> "ColumnSearch":
        return cls.parse(reading.model_dump() | {"variables": list(dict.fromkeys(names))})


class Seeded(Section):
    seed: Seed = 0


class Ranked(Section):
    rank: Annotated[Whole, Field(ge=1, le=limits.RANK)] | Literal["auto"] = "auto"


class Methodical(Section):
    method: Literal["refined", "paper"] = "refined"


class Integrated(Section):
    integrator: Literal["auto", "explicit", "stiff"] = "auto"


class WindowSettings(Section):
    train_until: Moment | None = None


class ReduceSettings(WindowSettings, Ranked):
    scale: Annotated[Literal["auto", "none"] | dict[str, Positive], BeforeValidator(_scales)] = "auto"
    lift: Texts = []


class GPBounds(Section):
    variance: Range | None = None
    length_scale: Range | None = None
    noise: Range | None = None


class GPSettings(Ranked, Seeded):
    gp_search: Literal["fast", "restarts"] = "fast"
    gp_bounds: GPBounds = Field(default_factory=GPBounds)


class SharedRegressionSettings(Methodical):
    points: Annotated[Whole, Field(ge=2, le=limits.POINTS)] | None = None
    jitter: Positive = 1e-8


class RegressionSettings(SharedRegressionSettings, Ranked):
    operators: Annotated[str, AfterValidator(_letters)] | None = None
    period: Positive | None = None


class TuneSettings(Seeded, Integrated):
    until: Moment | None = None
    regularization: Literal["scalar", "operator"] | Annotated[float, Field(ge=0)] | None = None
    gamma_grid: Annotated[
        tuple[Positive, Positive, Annotated[Whole, Field(ge=2, le=10_000)]],
        BeforeValidator(_names),
        AfterValidator(_rising),
    ] = (1e-16, 1e4, 81)
    tuning_draws: Annotated[Whole, Field(ge=1, le=1000)] = 20
    stability_margin: Annotated[float, Field(gt=1)] = 5.0


class PosteriorSettings(Section):
    initial_state: Literal["snapshot", "gp"] = "snapshot"


class RefineSettings(Seeded, Integrated):
    pass


class PredictSettings(Seeded, Integrated):
    draws: Annotated[Whole, Field(ge=2, le=limits.DRAWS)] = 500
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95


class FitSettings(ReadSettings, ReduceSettings, GPSettings, RegressionSettings, TuneSettings, PosteriorSettings):
    """All the settings of `fit`."""


class EstimateSettings(ReadSettings, WindowSettings, SharedRegressionSettings, TuneSettings):
    """All the settings of `estimate`."""

    gp_search: Literal["fast", "restarts"] = "fast"
    gp_bounds: GPBounds = Field(default_factory=GPBounds)


class ForecastSettings(ReadSettings, PredictSettings):
    """All the settings of `predict`."""

"""The settings of `fit` alone, in one group for each stage that sees them."""

from typing import Annotated, Any, Literal

from annotated_types import Interval

from gpopinf.catalogue import FAMILIES
from gpopinf.options.kinds import Names, Positive, Texts, Whole
from gpopinf.options.option import Check, Group, Option
from gpopinf.runtime import limits
from gpopinf.runtime.errors import suggestion


def _families(names: list[str]) -> list[str]:
    """Refuse a name that is not that of a model family."""
    for name in names:
        if name not in FAMILIES:
            raise ValueError(f"there is no family '{name}'. {suggestion(name, FAMILIES)}")
    return names


def _scales(value: Any) -> Any:
    """The text NAME=SIZE,NAME=SIZE as a mapping, and None as "none". Anything else is returned as it is."""
    if value is None:
        return "none"
    if not isinstance(value, str) or "=" not in value:
        return value
    sizes = {}
    for pair in value.split(","):
        name, _, size = pair.rpartition("=")
        sizes[name.strip()] = size
    return sizes


def _letters(value: str) -> str:
    """Refuse text that is not made of the letters of operators."""
    if not value or set(value) - set("cAHGBN"):
        raise ValueError("must be made of the letters c, A, H, G, B and N, such as cAH")
    return value


class Ranked(Group):
    """For the basis, the GPs and the regression."""

    rank: Annotated[
        Annotated[Whole, Interval(ge=1, le=limits.RANK)] | Literal["auto"],
        Option("N|auto", "the number of POD modes", "`auto` forecasts up to 40, and gives a polynomial up to 12."),
    ] = "auto"


class Reducing(Group):
    """For the basis."""

    scale: Annotated[
        Literal["auto", "none"] | dict[str, Positive],
        Check(_scales),
        Option(
            "auto|none|v=100,p=1e5",
            "what each variable is divided by",
            "`auto` is its RMS about its time mean. See [scales](#scales).",
        ),
    ] = "auto"
    lift: Annotated[Texts, Option('"w=q**2"', "an added variable, which is not forecast", repeat=True)] = []
    transform: Annotated[
        Literal["auto", "none", "log"],
        Option(
            "auto|none|log",
            "whether positive data are modelled in their logarithm",
            "`auto` also tries the logarithms of a few columns whose variation grows with their level, and keeps the "
            "bands of plainly positive data above zero. `log` models every variable so, and `none` does neither.",
        ),
    ] = "auto"
    outliers: Annotated[
        Literal["drop", "keep"],
        Option("drop|keep", "whether single outliers count as missing", "The `paper` method always keeps them."),
    ] = "drop"


class Structure(Group):
    """For the regression."""

    operators: Annotated[
        Annotated[str, Check(_letters, after=True)] | None,
        Option(
            "LETTERS",
            "any of `c` (constant), `A` (linear), `H` (quadratic), `G` (cubic), `B` (input), `N` (input times state)",
            unset="chosen from the data; for `paper`, `cAH`, with `BN` if there are inputs",
        ),
    ] = None
    period: Annotated[
        Positive | None,
        Option(
            "P",
            "add seasonal inputs of this period, in the data's unit of time, or in days for dates",
            "They are the sine and cosine of the period and of its half.",
        ),
    ] = None


class Starting(Group):
    """For the posterior."""

    initial_state: Annotated[
        Literal["snapshot", "gp"],
        Option("snapshot|gp", "a `paper` forecast starts at the first snapshot, or at the GPs' estimate of it"),
    ] = "snapshot"


class Refining(Group):
    """For the refined fit."""

    families: Annotated[
        Annotated[Names, Check(_families, after=True)] | None,
        Option(
            "A,B",
            "the kinds of model to average: " + ", ".join(f"`{name}`" for name in FAMILIES),
            "See [the method](method.md#families).",
            unset="all; with `operators`, the polynomial and its fallback",
        ),
    ] = None


class Reduced(Ranked, Reducing, Structure, Starting, Refining):
    """All of the above."""

"""The settings that `fit` and `estimate` share, in one group for each stage that sees them."""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Ge, Gt, Interval

from gpopinf.options.kinds import COMMAS, RISING, Moment, Positive, Range, Seed, Whole
from gpopinf.options.option import Check, Group, Option, known_names
from gpopinf.runtime import limits


class Seeded(Group):
    """For every stage that draws random numbers."""

    seed: Annotated[Seed, Option("N", "the same seed gives the same numbers, on any number of cores")] = 0


class Integrated(Group):
    """For every stage that integrates."""

    integrator: Annotated[
        Literal["auto", "explicit", "stiff"],
        Option("auto|explicit|stiff", "`auto` is explicit until it detects stiffness"),
    ] = "auto"


class Methodical(Group):
    """The choice of method."""

    method: Annotated[
        Literal["refined", "paper"], Option("refined|paper", "how the model is learned", "See [the method](method.md).")
    ] = "refined"


class Window(Group):
    """Which observations are learned from."""

    train_until: Annotated[Moment | None, Option("T", "ignore later observations")] = None


@dataclass(frozen=True)
class GPBounds:
    """The lowest and highest value of each hyperparameter."""

    variance: Range | None = None
    length_scale: Range | None = None
    noise: Range | None = None

    def model_dump(self) -> dict[str, Range | None]:
        """The bounds by name, as a `Section` gives its settings."""
        return dict(vars(self))


class Smoothing(Group):
    """The search for the GPs' hyperparameters."""

    gp_search: Annotated[
        Literal["fast", "restarts"],
        Option("fast|restarts", "`restarts` is the paper's scikit-learn fit, from 100 starts"),
    ] = "fast"
    gp_bounds: Annotated[
        GPBounds,
        Check(lambda bounds: known_names(bounds, GPBounds.__annotations__)),
        Option(None, "`{variance: [low, high], length_scale: ..., noise: ...}`", unset="relative to the data"),
    ] = GPBounds()


class Weighing(Group):
    """The weighted regression."""

    points: Annotated[
        Annotated[Whole, Interval(ge=2, le=limits.POINTS)] | None,
        Option("N", "m', the number of estimation times per trajectory", unset="from the length scales"),
    ] = None
    jitter: Annotated[
        Positive, Option("TAU", "added to the derivatives' covariance", "It is raised tenfold until that factors.")
    ] = 1e-8


class Tuning(Group):
    """The choice of γ."""

    until: Annotated[
        Moment | None,
        Option(
            "T",
            "the horizon, at which default forecasts end",
            "A reduced model, and any `paper` model, must be stable up to it.",
            unset="the end of any data held back, or else half a span past the data",
        ),
    ] = None
    regularization: Annotated[
        Literal["scalar", "operator"] | Annotated[float, Ge(0)] | None,
        Option(
            "scalar|operator|NUMBER",
            "tune one gamma, tune one per operator or parameter, or fix it",
            "A refined reduced model takes the number in its natural units. A refined ODE ignores it.",
            unset="`scalar` for `paper`, `operator` for `refined`",
        ),
    ] = None
    gamma_grid: Annotated[
        tuple[Positive, Positive, Annotated[Whole, Interval(ge=2, le=10_000)]],
        COMMAS,
        RISING,
        Option("LOW,HIGH,COUNT", "the gammas that `paper` tries", "If none is stable, it goes on for ten decades."),
    ] = (1e-16, 1e4, 81)
    tuning_draws: Annotated[Whole, Interval(ge=1, le=1000), Option("N", "draws for each gamma")] = 20
    stability_margin: Annotated[
        float, Gt(1), Option("PHI", "a draw is unstable past this many times the data's range")
    ] = 5.0

"""The settings that only an experiment in config.yaml has: where its data come from, and how they are sampled."""

from typing import Annotated, Any, Literal

from annotated_types import Ge, Interval

from gpopinf.options.kinds import Positive, Texts, Whole
from gpopinf.options.option import Group, Option
from gpopinf.runtime import limits


class Sources(Group):
    """What the commands take as arguments."""

    data: Annotated[Texts, Option(None, "your files, one per trajectory", file=True)] = []
    equations: Annotated[
        str | dict[str, Any] | None,
        Option(None, "a file, or its contents; it makes the experiment an `estimate`", file=True),
    ] = None


class Simulating(Group):
    """The paper's systems."""

    system: Annotated[
        Literal["euler", "heat", "seird"] | None, Option(None, "in place of `data`: `euler`, `heat` or `seird`")
    ] = None
    diffusion: Annotated[Positive, Option(None, "μ of the heat equation")] = 0.005


class Observing(Group):
    """Sampling and noise."""

    noise: Annotated[
        float,
        Ge(0),
        Option(None, "for a system, the paper's ξ; for data, added noise as a share of each variable's RMS variation"),
    ] = 0.0
    m: Annotated[
        Annotated[Whole, Interval(ge=limits.MIN_TIMES, le=100_000)] | None,
        Option(None, "the number of times per trajectory: the first, the last up to `train_until`, and random ones"),
    ] = None


class Simulated(Group):
    """The user's own simulator, which the workflow runs over `ranges`."""

    simulator: Annotated[
        str | None,
        Option(
            None,
            "in place of `data`: a shell command with `{output}`, and `{NAME}` for each parameter in `ranges`",
            "See [running your simulator](workflow.md#running-your-simulator).",
        ),
    ] = None
    suffix: Annotated[str, Option(None, "of the simulator's `{output}`; empty for a folder")] = ".nc"
    runs: Annotated[
        Annotated[Whole, Interval(ge=3, le=10_000)] | None,
        Option(None, "the budget of simulations, failed ones included"),
    ] = None
    batch: Annotated[Whole, Interval(ge=1, le=limits.SUGGESTIONS), Option(None, "the simulations between two fits")] = 4

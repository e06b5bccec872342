"""The settings of `predict`."""

from typing import Annotated, Any, Literal

from annotated_types import Interval

from gpopinf.options.kinds import File, Whole
from gpopinf.options.option import Group, Option
from gpopinf.runtime import limits


class Scenario(Group):
    """What is forecast. In Python these are arguments, named as their flags are, and need not be files."""

    times: Annotated[
        File | None,
        Option(
            "START:STOP:COUNT|FILE",
            "even steps with both ends, or the times of a data file",
            "They are sorted, and none may precede the start.",
            unset="from the start to the horizon",
            file=True,
        ),
    ] = None
    start: Annotated[
        File | None,
        Option("FILE", "start from this file's first snapshot, at its time", unset="the first trajectory", file=True),
    ] = None
    forecast_inputs: Annotated[
        File | None,
        Option("FILE", "a table of time and u(t)", unset="the first trajectory's", file=True, flag="--inputs"),
    ] = None
    experiment: Annotated[
        str | int | None,
        Option("NAME", "an ODE's experiment to forecast: its group's value, or its file's number", unset="the first"),
    ] = None
    forecast_doses: Annotated[
        File | None,
        Option("FILE", "a table of an ODE's doses", unset="the experiment's own", file=True, flag="--doses"),
    ] = None
    forecast_parameters: Annotated[
        File | dict[str, Any] | list[dict[str, Any]] | None,
        Option(
            "A=1,B=2|FILE",
            "one case, or a table with a row for each: of a study, or what if an ODE's had these values",
            "A table gives the forecast the dimension `case`. The workflow's default is the first run's.",
            file=True,
            flag="--parameters",
        ),
    ] = None


class Drawing(Group):
    """How the band is made."""

    draws: Annotated[
        Whole, Interval(ge=2, le=limits.DRAWS), Option("N", "the number of random draws behind the band")
    ] = 500
    level: Annotated[float, Interval(gt=0, lt=1), Option("P", "the probability of the band")] = 0.95
    band: Annotated[
        Literal["state", "measurement"],
        Option("state|measurement", "a band for the true state, or for a new measurement with the data's noise"),
    ] = "state"
    new_experiment: Annotated[
        bool,
        Option(
            "",
            "forecast a subject or flask that was not seen, from an ODE's population",
            "It has the conditions and doses of `--experiment`, or those of `--doses`.",
        ),
    ] = False
    paths: Annotated[
        Whole,
        Interval(ge=0, le=limits.DRAWS // 2),
        Option(
            "N",
            "add `NAME_paths`: this many whole trajectories, for maxima, integrals and the like",
            "See [paths](outputs.md#paths).",
            unset="none",
        ),
    ] = 0

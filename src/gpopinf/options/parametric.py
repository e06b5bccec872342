"""The settings that bring a user's own tables and fields to `fit`, and those of `suggest` and `update`."""

from typing import Annotated, Any

from annotated_types import Interval

from gpopinf.options.kinds import File, Named, Ranges, Texts, Whole
from gpopinf.options.option import Group, Option
from gpopinf.runtime.limits import SUGGESTIONS


class Supplied(Group):
    """In Python these are arguments, and need not be files."""

    parameters: Annotated[
        File | list[str] | list[dict[str, Any]] | None,
        Option(
            "FILE|A,B",
            "each run's parameters: a table with a row for each, or their names in the data",
            "In the config it may also be a list such as `[{Re: 50}, {Re: 90}]`. See [parameters](parameters.md).",
            file=True,
        ),
    ] = None
    weights: Annotated[
        File | None,
        Option(
            "NAME|FILE",
            "cell volumes or areas, for the POD's inner product: a field of the data, or a file",
            unset="every point counts alike",
            file=True,
        ),
    ] = None
    basis: Annotated[
        File | None,
        Option("FILE", "your own modes, or a model whose modes to use", unset="the POD of the data", file=True),
    ] = None


class Fidelities(Group):
    """For reading a study."""

    fidelity: Annotated[
        str | None,
        Option(
            "NAME",
            "a column of the parameters' table, or an attribute; runs with its highest value are the fine ones",
            "See [several fidelities](parameters.md#several-fidelities).",
            unset="all runs are alike",
        ),
    ] = None


class Quantified(Group):
    """For `fit`, `predict` and `explore`."""

    quantities: Annotated[
        Named,
        Option(
            "NAME=EXPRESSION",
            "a number or a series to derive, such as `peak=max(T)`",
            "A study learns it from the runs themselves. See [quantities](questions.md#quantities).",
            repeat=True,
            flag="--quantity",
        ),
    ] = {}


class Exploring(Group):
    """For `explore`."""

    vary: Annotated[
        Named,
        Option(
            "NAME=DISTRIBUTION",
            "`uniform(low,high)`, `normal(mean,sd)`, `lognormal(median,sd_of_log)` or a number",
            unset="uniform over the trained range; for an ODE, the estimate",
            repeat=True,
        ),
    ] = {}
    limits: Annotated[
        Texts,
        Option("A<B", "a limit whose chance of holding is wanted, such as `peak<390`", repeat=True, flag="--limit"),
    ] = []


class Updating(Group):
    """For `update`. The config gives its data as `update`."""

    update_inputs: Annotated[
        Texts,
        Option(
            "FILE",
            "a table of u(t) up to the last measurement",
            unset="the model's own",
            file=True,
            repeat=True,
            flag="--inputs",
        ),
    ] = []
    update_experiment: Annotated[
        str | int | None,
        Option(
            "NAME",
            "the ODE's experiment that the data continue",
            unset="by their group, or a file for each",
            flag="--experiment",
        ),
    ] = None
    update_doses: Annotated[
        Texts,
        Option(
            "FILE", "a table of an ODE's later doses", unset="the model's own", file=True, repeat=True, flag="--doses"
        ),
    ] = []


class Updated(Updating, Group):
    """For an experiment in the config."""

    update: Annotated[
        Texts, Option(None, "files of later measurements, which the model takes in before it forecasts", file=True)
    ] = []


class Suggesting(Group):
    """For `suggest`."""

    count: Annotated[Whole, Interval(ge=1, le=SUGGESTIONS), Option("N", "how many runs to suggest")] = 1
    among: Annotated[
        File | None,
        Option("FILE", "a table of the parameters to choose from", unset="the ranges of the runs so far", file=True),
    ] = None

    target: Annotated[
        str | None,
        Option("NAME", "the quantity that the runs should narrow", unset="the whole forecast", flag="--for"),
    ] = None
    ranges: Annotated[
        Ranges, Option("A=LOW:HIGH,…", "the parameters' ranges: for a first design with no model, or to choose within")
    ] = {}
    sensors: Annotated[
        Annotated[Whole, Interval(ge=1, le=SUGGESTIONS)] | None, Option("N", "give this many places to measure instead")
    ] = None

"""The settings of `estimate` alone."""

from typing import Annotated, Literal

from gpopinf.options.kinds import Texts
from gpopinf.options.option import Group, Option


class OdeEstimation(Group):
    """For the stage that matches columns with the equations, and for the refined fit."""

    group: Annotated[
        str | None,
        Option("COLUMN", "the column that splits a table into experiments", unset="the equations' `group`"),
    ] = None
    doses: Annotated[
        Texts,
        Option(
            "FILE",
            "a table of the times and sizes of the equations' `doses`",
            "One serves every experiment, or is split by the group's column; or give one for each.",
            file=True,
            repeat=True,
        ),
    ] = []
    intervals: Annotated[
        Literal["profile", "quick"],
        Option("profile|quick", "limits from the profile likelihood, or from its Gaussian approximation"),
    ] = "profile"

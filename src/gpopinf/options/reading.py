"""The settings that say how to read data."""

from typing import Annotated, Literal

from gpopinf.options.kinds import Names, Positive, Texts
from gpopinf.options.option import Check, Group, Option


def _text(value: object) -> object:
    """An integer as text, since YAML reads a name such as 2020 as a number."""
    return str(value) if isinstance(value, int) else value


_FOUND = "found from the data"


class Reading(Group):
    """How to read a file, where it does not say so itself."""

    variables: Annotated[
        Names | None, Option("A,B", "the arrays or columns to use", unset="all that are numeric and have a time axis")
    ] = None
    time: Annotated[str | None, Option("NAME", "the column, array or dimension that is time", unset=_FOUND)] = None
    dt: Annotated[Positive | None, Option("STEP", "the step, for data without times; time starts at 0")] = None
    time_axis: Annotated[
        Literal["first", "last"] | None,
        Option("first|last", "the axis that is time, where the shape leaves it open", unset=_FOUND),
    ] = None
    split: Annotated[Names | None, Option("v,p,zeta", "names for the components of one array, or its equal parts")] = (
        None
    )
    join: Annotated[
        bool,
        Option("", "the files are steps or restarts of one run", "With `dt` and no `time_axis`, each is one snapshot."),
    ] = False
    space: Annotated[Names | None, Option("x,y", "the columns of a table that are positions", unset=_FOUND)] = None
    sheet: Annotated[str | None, Check(_text), Option("NAME", "the sheet of a workbook")] = None
    date_order: Annotated[
        Literal["day-first", "month-first", "year-first"] | None,
        Option("day-first|month-first|year-first", "how to read a date such as 01/02/2020", unset=_FOUND),
    ] = None
    decimal: Annotated[
        Literal["point", "comma"] | None,
        Option("point|comma", "the decimal mark, where a table leaves it open", unset=_FOUND),
    ] = None
    encoding: Annotated[str | None, Option("NAME", "that of a text file that is not Unicode, such as `cp1251`")] = None


class Driven(Group):
    """The inputs of the training data. In Python they are an argument, and need not be files."""

    inputs: Annotated[
        Texts,
        Option("FILE", "a table of time and u(t) for each trajectory, linear between its rows", file=True, repeat=True),
    ] = []

"""One look for every figure, in Okabe and Ito's colour-blind-safe palette. It needs no LaTeX."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike, replacing

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
PALETTE = [BLUE, ORANGE, GREEN, PURPLE, VERMILION, SKY]
WIDTH = 7.2  # inches: a page's text width

TRUTH: dict[str, Any] = {"color": "black", "linewidth": 0.7, "zorder": 3, "label": "truth"}
MEAN: dict[str, Any] = {"color": BLUE, "linewidth": 1.1, "linestyle": (0, (4, 1.2)), "zorder": 4, "label": "mean"}
BAND: dict[str, Any] = {"color": SKY, "alpha": 0.45, "linewidth": 0, "zorder": 1}
DATA: dict[str, Any] = {
    "color": VERMILION,
    "linestyle": "",
    "marker": "o",
    "markersize": 2.2,
    "markeredgewidth": 0,
    "zorder": 2,
    "label": "observations",
}

_RC_PARAMS: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.xmargin": 0.01,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-4, 5),
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "legend.frameon": False,
    "date.converter": "concise",
    "savefig.dpi": 170,
    "pdf.fonttype": 42,
    "text.usetex": False,
}
_FORMATS = ("png", "pdf", "svg")


def styled() -> Any:
    """A context with the package's matplotlib settings, in which to draw and save."""
    return matplotlib.rc_context(_RC_PARAMS)


def restyled(style: dict[str, Any], **changes: Any) -> dict[str, Any]:
    """A copy of `style` with these changes."""
    return style | changes


def literal(text: object) -> str:
    """A user's text, safe from being read as mathematics, and without control characters, which spoil an SVG."""
    printable = "".join(char if char.isprintable() or char == "\n" else " " for char in str(text))
    return printable.replace("$", r"\$")


def grid(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    """A figure of the standard width, and its (rows, columns) axes."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def shared_legend(figure: Figure) -> Figure:
    """Add one legend under all the panels, with each label once, and return the figure."""
    handles_by_label: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        handles_by_label.update(zip(labels, handles, strict=True))

    if handles_by_label:
        figure.legend(
            handles_by_label.values(),
            handles_by_label.keys(),
            loc="outside lower center",
            ncols=len(handles_by_label),
            columnspacing=1.2,
            markerscale=1.5,
        )
    return figure


def check_figure_format(path: PathLike) -> str:
    """The format that the file's extension names. Raises InputError if it is not supported."""
    extension = Path(path).suffix.lower().removeprefix(".")
    if extension not in _FORMATS:
        raise InputError(f"{path}: a figure's name must end in .png, .pdf or .svg, or in .gif for an animation.")
    return extension


def save_figure(figure: Figure, *paths: PathLike) -> None:
    """Write the figure to each path, atomically."""
    for path in paths:
        extension = check_figure_format(path)
        metadata = {"CreationDate": None} if extension == "pdf" else None  # so that a PDF is reproducible
        with replacing(path) as partial:
            figure.savefig(partial, format=extension, metadata=metadata)
        figure.set_layout_engine("none")  # laid out once, for all the formats

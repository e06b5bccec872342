"""One look for every figure, in Okabe and Ito's colour-blind-safe palette. It needs no LaTeX."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike, replacing

BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, GREY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#777777",
)  # fmt: skip
PALETTE = [BLUE, ORANGE, GREEN, PURPLE, VERMILION, SKY]
WIDTH = 7.2  # inches: a page's text width

TRUTH: dict[str, Any] = {"color": "black", "linewidth": 0.7, "zorder": 3, "label": "truth"}
MEAN: dict[str, Any] = {"color": BLUE, "linewidth": 1.1, "linestyle": (0, (4, 1.2)), "zorder": 4, "label": "mean"}
BAND: dict[str, Any] = {"color": SKY, "alpha": 0.45, "linewidth": 0, "zorder": 1}
DATA: dict[str, Any] = {
    "color": VERMILION, "linestyle": "", "marker": "o", "markersize": 2.2, "markeredgewidth": 0, "zorder": 2,
    "label": "observations",
}  # fmt: skip

_PARAMETERS: Any = {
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
    """A context in which to draw and save."""
    return matplotlib.rc_context(_PARAMETERS)


def restyled(style: dict[str, Any], **changes: Any) -> dict[str, Any]:
    """`style`, with changes."""
    return style | changes


def literal(text: object) -> str:
    """A user's text, safe from being read as mathematics, and without control characters, which spoil an SVG."""
    return "".join(each if each.isprintable() or each == "\n" else " " for each in str(text)).replace("$", r"\$")


def grid(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    """A figure of the standard width, and its (rows, columns) axes."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def shared_legend(figure: Figure) -> Figure:
    """One legend under all the panels, with each label once."""
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        options: dict[str, Any] = {"ncols": len(entries), "columnspacing": 1.2, "markerscale": 1.5}
        figure.legend(entries.values(), entries, loc="outside lower center", **options)
    return figure


def check_figure_format(path: PathLike) -> str:
    """The format that the name asks for, if it can be drawn."""
    extension = Path(path).suffix.lower().removeprefix(".")
    if extension not in _FORMATS:
        raise InputError(f"{path}: a figure's name must end in .png, .pdf or .svg, or in .gif for an animation.")
    return extension


def save_figure(figure: Figure, *paths: PathLike) -> None:
    """Write the figure to each path, atomically."""
    for path in paths:
        extension = check_figure_format(path)
        with replacing(path) as partial:
            figure.savefig(partial, format=extension, metadata={"CreationDate": None} if extension == "pdf" else None)
        figure.set_layout_engine("none")  # laid out once, for all the formats

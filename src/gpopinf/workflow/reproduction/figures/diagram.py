"""The flow diagram of the paper's method."""

from itertools import pairwise
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from gpopinf.plots.style import BLUE, GREEN, GREY, ORANGE, WIDTH


class _Box(NamedTuple):
    """One step of the method, centred on a point of a grid with unit spacing."""

    x: int
    y: int
    colour: str
    title: str
    lines: tuple[str, str]


_HALF_WIDTH = 0.41
_HALF_HEIGHT = 0.3
_ARROW = {"arrowstyle": "-|>", "color": "black", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}

# In the order of the arrows: along the top row, and back along the bottom one.
_BOXES = [
    _Box(
        x=0,
        y=1,
        colour=ORANGE,
        title="Snapshots",
        lines=("noisy, at uneven times", r"$\mathbf{q}_0, \ldots, \mathbf{q}_{m-1} \in \mathbb{R}^N$"),
    ),
    _Box(
        x=1,
        y=1,
        colour=ORANGE,
        title="POD",
        lines=("lift, scale, compress", r"$\hat\mathbf{q}_j = \mathbf{V}^\top(\mathbf{q}_j - \bar\mathbf{q})$"),
    ),
    _Box(
        x=2,
        y=1,
        colour=GREEN,
        title="Gaussian processes",
        lines=("one for each mode", r"$\max_{\theta_i}\ p(\mathbf{y}_i \mid \theta_i)$"),
    ),
    _Box(
        x=3,
        y=1,
        colour=GREEN,
        title="Estimates",
        lines=("states, slopes, weights", r"$\tilde\mathbf{y}_i,\ \tilde\mathbf{z}_i,\ \mathbf{W}_i$"),
    ),
    _Box(
        x=3,
        y=0,
        colour=BLUE,
        title="Regression",
        lines=(
            r"$\Vert\tilde\mathbf{D}\hat\mathbf{o}_i - \tilde\mathbf{z}_i\Vert^2_{\mathbf{W}_i}$",
            r"$+\ \Vert\gamma\,\hat\mathbf{o}_i\Vert^2$",
        ),
    ),
    _Box(
        x=2,
        y=0,
        colour=BLUE,
        title="Posterior",
        lines=("for each row of operators", r"$\hat\mathbf{o}_i \sim \mathcal{N}(\mu_i, \Sigma_i)$"),
    ),
    _Box(
        x=1,
        y=0,
        colour=BLUE,
        title="Draws",
        lines=(
            "one model each",
            r"$\mathrm{d}\hat\mathbf{q}/\mathrm{d}t = \hat\mathbf{O}\,\mathbf{d}(\hat\mathbf{q}, \mathbf{u})$",
        ),
    ),
    _Box(
        x=0,
        y=0,
        colour=ORANGE,
        title="Forecast",
        lines=("mean and 95% band of", r"$\mathbf{V}\hat\mathbf{q}(t) + \bar\mathbf{q}$"),
    ),
]


def flow_diagram() -> Figure:
    """Draw the steps from the snapshots to a forecast, as eight boxes."""
    figure = Figure(figsize=(WIDTH, 2.8))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.5, 3.5), ylim=(-0.72, 1.4))
    axes.set_axis_off()
    for box in _BOXES:
        _draw_box(axes, box)

    # Each arrow runs from the edge of one box to the edge of the next.
    for source, target in pairwise(_BOXES):
        dx = (target.x - source.x) * _HALF_WIDTH
        dy = (target.y - source.y) * _HALF_HEIGHT
        tail = (source.x + dx, source.y + dy)
        head = (target.x - dx, target.y - dy)
        axes.annotate("", head, tail, arrowprops=_ARROW)

    # The tuning of γ is a loop from the draws back to the regression.
    axes.plot([1, 1, 3], [-_HALF_HEIGHT, -0.5, -0.5], color=GREY, linewidth=0.8)
    axes.annotate("", (3, -_HALF_HEIGHT), (3, -0.5), arrowprops=_ARROW | {"color": GREY})
    note = r"tune $\gamma$: every draw stays bounded, and their mean fits $\tilde\mathbf{y}$"
    axes.text(2, -0.6, note, ha="center", va="center", fontsize=7.5)
    return figure


def _draw_box(axes: Axes, box: _Box) -> None:
    """Draw a rounded box, with its title above its two lines of text."""
    corner = (box.x - _HALF_WIDTH, box.y - _HALF_HEIGHT)
    outline = FancyBboxPatch(
        corner,
        width=2 * _HALF_WIDTH,
        height=2 * _HALF_HEIGHT,
        boxstyle="round,pad=0,rounding_size=0.04",
        fc=(box.colour, 0.12),
        ec=box.colour,
    )
    axes.add_patch(outline)
    axes.text(box.x, box.y + 0.18, box.title, ha="center", va="center", weight="bold")
    axes.text(box.x, box.y - 0.08, "\n".join(box.lines), ha="center", va="center", fontsize=7.5, linespacing=1.7)

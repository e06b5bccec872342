"""The flow diagram of the paper's method."""

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from gpopinf.plots.style import BLUE, GREEN, GREY, ORANGE, WIDTH

_HALF_WIDTH, _HALF_HEIGHT = 0.41, 0.3
# Column, row, colour, title and formula.
_BOXES = [
    (
        0,
        1,
        ORANGE,
        "Snapshots",
        "noisy, at uneven times\n" r"$\mathbf{q}_0, \ldots, \mathbf{q}_{m-1} \in \mathbb{R}^N$",
    ),
    (
        1,
        1,
        ORANGE,
        "POD",
        "lift, scale, compress\n" r"$\hat\mathbf{q}_j = \mathbf{V}^\top(\mathbf{q}_j - \bar\mathbf{q})$",
    ),
    (2, 1, GREEN, "Gaussian processes", "one for each mode\n" r"$\max_{\theta_i}\ p(\mathbf{y}_i \mid \theta_i)$"),
    (3, 1, GREEN, "Estimates", "states, slopes, weights\n" r"$\tilde\mathbf{y}_i,\ \tilde\mathbf{z}_i,\ \mathbf{W}_i$"),
    (
        3,
        0,
        BLUE,
        "Regression",
        r"$\Vert\tilde\mathbf{D}\hat\mathbf{o}_i - \tilde\mathbf{z}_i\Vert^2_{\mathbf{W}_i}$"
        + "\n"
        + r"$+\ \Vert\gamma\,\hat\mathbf{o}_i\Vert^2$",
    ),
    (2, 0, BLUE, "Posterior", "for each row of operators\n" r"$\hat\mathbf{o}_i \sim \mathcal{N}(\mu_i, \Sigma_i)$"),
    (
        1,
        0,
        BLUE,
        "Draws",
        "one model each\n"
        r"$\mathrm{d}\hat\mathbf{q}/\mathrm{d}t = \hat\mathbf{O}\,\mathbf{d}(\hat\mathbf{q}, \mathbf{u})$",
    ),
    (0, 0, ORANGE, "Forecast", "mean and 95% band of\n" r"$\mathbf{V}\hat\mathbf{q}(t) + \bar\mathbf{q}$"),
]


def flow_diagram() -> Figure:
    """From snapshots to a forecast, in eight boxes."""
    figure = Figure(figsize=(WIDTH, 2.8))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.5, 3.5), ylim=(-0.72, 1.4))
    axes.set_axis_off()
    for x, y, colour, title, formula in _BOXES:
        corner, style = (x - _HALF_WIDTH, y - _HALF_HEIGHT), "round,pad=0,rounding_size=0.04"
        box = FancyBboxPatch(corner, 2 * _HALF_WIDTH, 2 * _HALF_HEIGHT, boxstyle=style, fc=(colour, 0.12), ec=colour)
        axes.add_patch(box)
        axes.text(x, y + 0.18, title, ha="center", va="center", weight="bold")
        axes.text(x, y - 0.08, formula, ha="center", va="center", fontsize=7.5, linespacing=1.7)
    arrow = {"arrowstyle": "-|>", "color": "black", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
    for (x0, y0, *_), (x1, y1, *_) in zip(_BOXES, _BOXES[1:], strict=False):
        dx, dy = (x1 - x0) * _HALF_WIDTH, (y1 - y0) * _HALF_HEIGHT
        axes.annotate("", (x1 - dx, y1 - dy), (x0 + dx, y0 + dy), arrowprops=arrow)
    axes.plot([1, 1, 3], [-_HALF_HEIGHT, -0.5, -0.5], color=GREY, linewidth=0.8)
    axes.annotate("", (3, -_HALF_HEIGHT), (3, -0.5), arrowprops=arrow | {"color": GREY})
    note = r"tune $\gamma$: every draw stays bounded, and their mean fits $\tilde\mathbf{y}$"
    axes.text(2, -0.6, note, ha="center", va="center", fontsize=7.5)
    return figure

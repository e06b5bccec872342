"""The paper's figures and table, and the comparison of methods: what draws each, and from which experiments."""

from typing import NamedTuple


class Exhibit(NamedTuple):
    """A figure or a table: the function that makes it, and the experiments whose `Run`s are its arguments."""

    module: str  # relative to the package
    function: str
    experiments: tuple[str, ...]


_SEIRD_NOISY = ("seird-noisy-60", "seird-noisy-90", "seird-noisy-120")
_SEIRD_SPARSE = ("seird-sparse-60", "seird-sparse-90", "seird-sparse-120")

# Each experiment with the paper's method is followed by its counterpart with the refined method.
_COMPARED = (
    "euler-noisy",
    "euler-noisy-refined",
    "euler-sparse",
    "euler-sparse-refined",
    "heat",
    "heat-refined",
    "seird-sparse-120",
    "seird-sparse-120-refined",
)

FIGURES = {
    "GP-BayesOpInf-diagram": Exhibit("workflow.reproduction.figures.diagram", "flow_diagram", ()),
    "euler-fomdata": Exhibit("workflow.reproduction.figures.euler", "initial_state_and_data", ("euler-sparse",)),
    "euler-dims": Exhibit("workflow.reproduction.figures.euler", "spectrum_and_gps", ("euler-noisy",)),
    "euler-ddts": Exhibit("workflow.reproduction.figures.euler", "derivatives", ("euler-noisy",)),
    "euler-draws": Exhibit("workflow.reproduction.figures.euler", "draws", ("euler-noisy",)),
    "euler-noisy-reduced": Exhibit("workflow.reproduction.figures.euler", "reduced", ("euler-noisy",)),
    "euler-noisy-full": Exhibit("workflow.reproduction.figures.euler", "full", ("euler-noisy",)),
    "euler-noisy-closeup": Exhibit("workflow.reproduction.figures.euler", "closeup", ("euler-noisy",)),
    "euler-noisy-comparison": Exhibit(
        "workflow.reproduction.figures.euler", "compared", ("euler-noisy-1", "euler-noisy", "euler-noisy-5")
    ),
    "euler-sparse-fitandddts": Exhibit("workflow.reproduction.figures.euler", "gps_and_derivatives", ("euler-sparse",)),
    "euler-sparse-reduced": Exhibit("workflow.reproduction.figures.euler", "reduced", ("euler-sparse",)),
    "euler-sparse-full": Exhibit("workflow.reproduction.figures.euler", "full", ("euler-sparse",)),
    "euler-sparse-comparison": Exhibit(
        "workflow.reproduction.figures.euler", "compared", ("euler-sparse-20", "euler-sparse", "euler-sparse-80")
    ),
    "heat3-samples": Exhibit("workflow.reproduction.figures.heat", "samples", ("heat",)),
    "heat3-reduced": Exhibit("workflow.reproduction.figures.heat", "reduced", ("heat",)),
    "heat3-full": Exhibit("workflow.reproduction.figures.heat", "full", ("heat",)),
    "heat3-newparams": Exhibit("workflow.reproduction.figures.heat", "unseen", ("heat",)),
    "seird-noisy": Exhibit("workflow.reproduction.figures.seird", "compared", _SEIRD_NOISY),
    "seird-sparse": Exhibit("workflow.reproduction.figures.seird", "compared", _SEIRD_SPARSE),
    "method-comparison": Exhibit("workflow.reproduction.figures.comparison", "side_by_side", _COMPARED),
}
TABLES = {
    "seird-results": Exhibit("workflow.tables", "seird_table", _SEIRD_NOISY + _SEIRD_SPARSE),
    "method-comparison": Exhibit("workflow.tables", "score_table", _COMPARED),
}
HEAT_SHOWN = (0, 1, 4)  # the training trajectories that the heat figures follow
NEEDS_TRAINING_FORECASTS = ("heat3-reduced", "heat3-full")  # the figures that read those trajectories' forecasts

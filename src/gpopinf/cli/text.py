"""Summaries as text for a terminal."""

from typing import Any

from gpopinf.cli.answers_text import exploration_lines, quantity_lines
from gpopinf.cli.columns import cell_text, table
from gpopinf.cli.equations import equation_lines
from gpopinf.cli.ode_text import estimate_lines
from gpopinf.report.trust import lead_time_text, time_span_text, time_text, trust_sentences
from gpopinf.runtime.errors import counted

_MOST_UPDATES = 3  # only the latest are listed
_SCORE_DEFINITIONS = [
    "  Error is the RMS error over that of predicting the mean. The data's noise is taken off, and sets its floor.",
    "  Coverage is the share of those data inside the 95% band for a new measurement.",
]


def printable(text: str) -> str:
    """`text` with spaces in place of control characters, by which a name in a file could drive the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else " " for char in text)


def describe(summary: dict[str, Any], *, brief: bool = False) -> str:
    """The text for a summary of any kind of file. `brief` leaves out a model's choices and diagnostics."""
    kind = summary["kind"]
    if kind == "exploration":
        lines = exploration_lines(summary)
    elif kind == "model":
        lines = _model_lines(summary, brief)
    elif kind == "tuning" and "gamma" in summary:
        lines = [*_heading(summary), _tuning_line(summary)]
    else:
        lines = _heading(summary) + _variable_table(summary["variables"])

    if kind == "forecast" and "quantities" in summary:
        lines += quantity_lines(summary["quantities"])
    return printable("\n".join(lines))


def _extent_text(summary: dict[str, Any]) -> str:
    """The times and the number of trajectories that a file covers."""
    times = summary["times"]
    trajectory_count = summary.get("trajectories", 1)
    if times is None:
        return "steady"
    if summary.get("steady"):
        return f"{trajectory_count} steady runs"
    if trajectory_count > 1:
        return f"{time_span_text(times)}, in {trajectory_count} trajectories"
    return time_span_text(times)


def _heading(summary: dict[str, Any]) -> list[str]:
    """The first lines for a file that is not a model."""
    if summary["kind"] == "observations":
        unit = f", in {summary['time_unit']}" if summary["time_unit"] else ""
        return [f"Data: {_extent_text(summary)} (time is '{summary['time_name']}'{unit})"]
    if summary["kind"] == "forecast":
        bands = f"{summary['level']:.4g} bands, {summary['bands']}"
        stability = f"{summary['unstable_draws']} of {summary['draws']} draws unstable"
        return [
            f"Forecast ({summary['method']} method): {_extent_text(summary)}",
            f"  {bands}; {stability}",
            *_indented(summary["choices"]),
        ]
    return [f"Workflow file: {summary['kind']}"]


def _indented(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def _tuning_line(summary: dict[str, Any]) -> str:
    """The value of γ or the range of its values, and the training error."""
    smallest = f"{summary['gamma'][0]:.4g}"
    largest = f"{summary['gamma'][-1]:.4g}"
    gamma = smallest if smallest == largest else f"{smallest} to {largest}"
    error = f", with an error of {summary['training_error']:.3g}" if summary.get("training_error") else ""
    return f"  γ = {gamma}{error}. `gpopinf plot` draws it."


def _variable_table(variables: dict[str, Any]) -> list[str]:
    """Each variable's dimensions and units, and the statistics that all of them have."""
    statistics = [key for key in ("min", "max", "missing") if all(key in variable for variable in variables.values())]
    rows = []
    for name, variable in variables.items():
        dimensions = ", ".join(f"{dim} {size}" for dim, size in variable["dimensions"].items())
        values = [variable[key] for key in statistics]
        rows.append([name, dimensions, variable["units"], *values])
    return table(["variable", "dimensions", "units", *statistics], rows)


def _model_lines(summary: dict[str, Any], brief: bool) -> list[str]:
    lines = _model_heading(summary)
    if "skill" in summary or "parameter_ranges" in summary:
        lines += _member_lines(summary["members"])
    if "equations" in summary and "skill" in summary:
        lines += equation_lines(summary["equations"])
    if sentences := trust_sentences(summary):
        lines += ["How far to trust it", *_indented(sentences)]
    if brief:
        # The use of coarser runs is the only choice that the brief form reports.
        lines += _indented([choice for choice in summary["choices"] if "coarser runs" in choice])
    if "parameters" in summary:
        lines += estimate_lines(summary)

    if brief:
        lines.append("`gpopinf show` on the model gives its choices and diagnostics.")
    else:
        lines += _diagnostic_lines(summary)
    return lines


def _model_heading(summary: dict[str, Any]) -> list[str]:
    """What kind of model it is, and the data that it was fitted to and updated with."""
    if "modes" in summary:
        title = f"Reduced model of {counted(summary['modes'], 'mode')}"
    elif "operators" in summary:
        title = f"Reduced model, rank {summary['rank']}, operators {summary['operators']}"
    else:
        title = "ODE"
    horizon = "" if summary.get("steady") else f"; horizon {time_text(summary['until'])}"
    lines = [f"{title} ({summary['method']} method)", f"  learned from {_extent_text(summary)}{horizon}"]

    for update in summary.get("updates", [])[-_MOST_UPDATES:]:
        span = f"from {time_text(update['first'])} to {time_text(update['last'])}"
        contradiction = ", which contradict it" if update["contradicts"] else ""
        lines.append(f"  updated with {counted(update['values'], 'value')} {span}{contradiction}")
    if "reading" in summary:
        lines.append(f"  read as: {summary['reading']}")
    if summary["inputs"]:
        lines.append(f"  inputs: {', '.join(summary['inputs'])}")
    if summary.get("outliers"):
        lines.append(f"  {counted(summary['outliers'], 'outlier')} left out")
    if "gamma" in summary:
        gammas = summary["gamma"] if isinstance(summary["gamma"], list) else [summary["gamma"]]
        error = summary["training_error"]
        fit = "some draws are unstable" if error is None else f"training error {error:.3g} (predicting the mean: 1)"
        lines.append(f"  gamma {', '.join(map(cell_text, gammas))}; {fit}")
    return lines


def _diagnostic_lines(summary: dict[str, Any]) -> list[str]:
    """A model's choices, its scores on held-out data, and its GPs."""
    lines = []
    if summary["choices"]:
        lines += ["Choices", *_indented(summary["choices"])]
    if "skill" in summary:
        lines += _skill_lines(summary)
    elif "parameter_ranges" in summary:
        lines += _leave_one_out_lines(summary)
    if "verdict" in summary:
        lines += _verdict_lines(summary["verdict"])
    if summary["gp"]:
        lines += _gp_lines(summary)
    return lines


def _member_lines(members: list[dict[str, Any]]) -> list[str]:
    """The members of the mixture, with their weights."""
    lines = ["What was found, and its weight in the forecast"]
    for member in members:
        lines.append(f"  {member['weight']:4.0%}  {member['family']}: {member['found']}")
    return lines


def _leave_one_out_lines(summary: dict[str, Any]) -> list[str]:
    """A parametric model's error and coverage in each run, when that run is left out."""
    rows = [[*run["parameters"].values(), f"{run['error']:.2g}", f"{run['coverage']:.0%}"] for run in summary["runs"]]
    header = [*summary["parameter_ranges"], "error", "coverage"]
    return ["Each run, forecast without it", *table(header, rows), *_SCORE_DEFINITIONS]


def _skill_lines(summary: dict[str, Any]) -> list[str]:
    """The backtest error and coverage at each lead time."""
    rows = []
    for scores in summary["skill"]:
        lead = lead_time_text(scores["lead"], summary["time_unit"])
        rows.append([lead, f"{scores['error']:.2g}", f"{scores['fallback_error']:.2g}", f"{scores['coverage']:.0%}"])
    header = ["lead time", "error", "the fallback's", "coverage"]
    return ["Skill on held-out data", *table(header, rows), *_SCORE_DEFINITIONS]


def _verdict_lines(verdict: dict[str, Any]) -> list[str]:
    return [
        f"Verdict ({verdict['backtest']})",
        f"  backtest error        {verdict['backtest_error']:.2g} (predicting the mean: 1)",
        f"  backtest coverage     {verdict['backtest_coverage']:.0%}, before calibration",
        f"  unstable draws        {verdict['unstable_share']:.0%}",
        f"  modes without signal  {', '.join(map(str, verdict['modes_without_signal'])) or 'none'}",
        f"  long gaps             {verdict['long_gaps']} (over the length scale, {verdict['length_scale']:.3g})",
    ]


def _gp_lines(summary: dict[str, Any]) -> list[str]:
    """The hyperparameters of each GP. Trajectories and modes are counted from 1."""
    series_key = "column" if "experiments" in summary else "mode"
    keys = ["trajectory", series_key, "variance", "length_scale", "noise", "log_likelihood"]
    rows = []
    for gp in summary["gp"]:
        rows.append([gp[key] + 1 if key in ("trajectory", "mode") else gp[key] for key in keys])
    return ["Gaussian processes", *table(keys, rows)]

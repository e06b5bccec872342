"""Summaries as text for a terminal."""

from typing import Any

from gpopinf.cli import answers_text
from gpopinf.cli.columns import number as _number
from gpopinf.cli.columns import table as _table
from gpopinf.cli.equations import equation_lines
from gpopinf.cli.ode_text import estimates
from gpopinf.report.trust import lead_time, moment, trust
from gpopinf.runtime.errors import counted

_SCORES = [
    "  Error is the RMS error over that of predicting the mean. The data's noise is taken off, and sets its floor.",
    "  Coverage is the share of those data inside the 95% band for a new measurement.",
]


def printable(text: str) -> str:
    """Without the control characters by which a name in a file could drive the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else " " for char in text)


def describe(summary: dict[str, Any], *, brief: bool = False) -> str:
    """`brief` leaves out a model's choices and diagnostics."""
    kind = summary["kind"]
    if kind == "exploration":
        return printable("\n".join(answers_text.exploration(summary)))
    lines = _model(summary, brief) if kind == "model" else [*_heading(summary), *_variables(summary["variables"])]
    if kind == "tuning" and "gamma" in summary:
        error = f", with an error of {summary['training_error']:.3g}" if summary.get("training_error") else ""
        ends = dict.fromkeys(f"{each:.4g}" for each in (summary["gamma"][0], summary["gamma"][-1]))
        lines[1:] = [f"  γ = {' to '.join(ends)}{error}. `gpopinf plot` draws it."]
    if kind == "forecast" and "quantities" in summary:
        lines += answers_text.quantities(summary["quantities"])
    return printable("\n".join(lines))


def _span(summary: dict[str, Any]) -> str:
    times, count = summary["times"], summary.get("trajectories", 1)
    if times is None or summary.get("steady"):
        return "steady" if times is None else f"{count} steady runs"
    return f"{times['count']} times from {moment(times['first'])} to {moment(times['last'])}" + (
        f", in {count} trajectories" * (count > 1)
    )


def _heading(summary: dict[str, Any]) -> list[str]:
    if summary["kind"] == "observations":
        unit = f", in {summary['time_unit']}" if summary["time_unit"] else ""
        return [f"Data: {_span(summary)} (time is '{summary['time_name']}'{unit})"]
    if summary["kind"] == "forecast":
        return [
            f"Forecast ({summary['method']} method): {_span(summary)}",
            f"  {summary['level']:.4g} bands, {summary['bands']}; "
            f"{summary['unstable_draws']} of {summary['draws']} draws unstable",
            *(f"  {choice}" for choice in summary["choices"]),
        ]
    return [f"Workflow file: {summary['kind']}"]


def _variables(variables: dict[str, Any]) -> list[str]:
    extras = [key for key in ("min", "max", "missing") if all(key in entry for entry in variables.values())]
    rows = [
        [name, ", ".join(f"{dim} {size}" for dim, size in entry["dimensions"].items()), entry["units"]]
        + [entry[key] for key in extras]
        for name, entry in variables.items()
    ]
    return _table(["variable", "dimensions", "units", *extras], rows)


def _model(summary: dict[str, Any], brief: bool) -> list[str]:
    lines = _learned(summary)
    if "skill" in summary or "parameter_ranges" in summary:
        lines += _members(summary)
    if "equations" in summary and "skill" in summary:
        lines += equation_lines(summary["equations"])
    if facts := trust(summary):
        lines += ["How far to trust it", *(f"  {fact}" for fact in facts)]
    lines += [f"  {choice}" for choice in summary["choices"] if brief and "coarser runs" in choice]
    if "parameters" in summary:
        lines += estimates(summary)
    return lines + (["`gpopinf show` on the model gives its choices and diagnostics."] if brief else _details(summary))


def _learned(summary: dict[str, Any]) -> list[str]:
    title = "ODE"
    if "modes" in summary:
        title = f"Reduced model of {counted(summary['modes'], 'mode')}"
    elif "operators" in summary:
        title = f"Reduced model, rank {summary['rank']}, operators {summary['operators']}"
    horizon = "" if summary.get("steady") else f"; horizon {moment(summary['until'])}"
    lines = [f"{title} ({summary['method']} method)", f"  learned from {_span(summary)}{horizon}"]
    for each in summary.get("updates", [])[-3:]:
        span, verdict = f"from {moment(each['first'])} to {moment(each['last'])}", ", which contradict it"
        lines.append(f"  updated with {counted(each['values'], 'value')} {span}{verdict * each['contradicts']}")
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
        lines.append(f"  gamma {', '.join(map(_number, gammas))}; {fit}")
    return lines


def _details(summary: dict[str, Any]) -> list[str]:
    lines = ["Choices", *(f"  {choice}" for choice in summary["choices"])] if summary["choices"] else []
    lines += _skill(summary) if "skill" in summary else _left_out(summary) if "parameter_ranges" in summary else []
    if "verdict" in summary:
        lines += _verdict(summary["verdict"])
    if summary["gp"]:
        keys = ["trajectory", "column" if "experiments" in summary else "mode", "variance", "length_scale", "noise"]
        keys.append("log_likelihood")
        rows = [[gp[key] + 1 if key in ("trajectory", "mode") else gp[key] for key in keys] for gp in summary["gp"]]
        lines += ["Gaussian processes", *_table(keys, rows)]
    return lines


def _members(summary: dict[str, Any]) -> list[str]:
    lines = ["What was found, and its weight in the forecast"]
    return lines + [f"  {each['weight']:4.0%}  {each['family']}: {each['found']}" for each in summary["members"]]


def _left_out(summary: dict[str, Any]) -> list[str]:
    rows = [[*run["parameters"].values(), f"{run['error']:.2g}", f"{run['coverage']:.0%}"] for run in summary["runs"]]
    header = [*summary["parameter_ranges"], "error", "coverage"]
    return ["Each run, forecast without it", *_table(header, rows), *_SCORES]


def _skill(summary: dict[str, Any]) -> list[str]:
    rows = [
        [
            lead_time(row["lead"], summary["time_unit"]),
            *(f"{row[key]:.2g}" for key in ("error", "fallback_error")),
            f"{row['coverage']:.0%}",
        ]
        for row in summary["skill"]
    ]
    header = ["lead time", "error", "the fallback's", "coverage"]
    return ["Skill on held-out data", *_table(header, rows), *_SCORES]


def _verdict(verdict: dict[str, Any]) -> list[str]:
    return [
        f"Verdict ({verdict['backtest']})",
        f"  backtest error        {verdict['backtest_error']:.2g} (predicting the mean: 1)",
        f"  backtest coverage     {verdict['backtest_coverage']:.0%}, before calibration",
        f"  unstable draws        {verdict['unstable_share']:.0%}",
        f"  modes without signal  {', '.join(map(str, verdict['modes_without_signal'])) or 'none'}",
        f"  long gaps             {verdict['long_gaps']} (over the length scale, {verdict['length_scale']:.3g})",
    ]

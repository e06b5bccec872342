"""Summaries as text for a terminal."""

from typing import Any

from gpopinf.cli import answers_text
from gpopinf.cli.columns import number as _number
from gpopinf.cli.columns import table as _table
from gpopinf.cli.equations import equation_lines
from gpopinf.cli.ode_text import estimates


def printable(text: str) -> str:
    """Without the control characters by which a name in a file could drive the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else " " for char in text)


def describe(summary: dict[str, Any], *, brief: bool = False) -> str:
    """`brief` leaves out the table of GPs."""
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
    return f"{times['count']} times from {times['first']} to {times['last']}" + (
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
    title = (
        f"Reduced model, rank {summary['rank']}, operators {summary['operators']}" if "operators" in summary else "ODE"
    )
    title = f"Reduced model of {summary['modes']} mode(s)" if "modes" in summary else title
    horizon = "" if summary.get("steady") else f"; horizon {summary['until']}"
    lines = [f"{title} ({summary['method']} method)", f"  learned from {_span(summary)}{horizon}"]
    for each in summary.get("updates", [])[-3:]:
        verdict = ", which contradict it" * each["contradicts"]
        lines.append(f"  updated with {each['values']} value(s) from {each['first']} to {each['last']}{verdict}")
    if "reading" in summary:
        lines.append(f"  read as: {summary['reading']}")
    if summary["inputs"]:
        lines.append(f"  inputs: {', '.join(summary['inputs'])}")
    if "gamma" in summary:
        gammas = summary["gamma"] if isinstance(summary["gamma"], list) else [summary["gamma"]]
        error = summary["training_error"]
        fit = "some draws are unstable" if error is None else f"training error {error:.3g} (predicting the mean: 1)"
        lines.append(f"  gamma {', '.join(map(_number, gammas))}; {fit}")
    if summary["choices"]:
        lines += ["Choices", *(f"  {choice}" for choice in summary["choices"])]
    if "skill" in summary:
        lines += _members(summary) + _skill(summary)
    if "equations" in summary and "skill" in summary:
        lines += equation_lines(summary["equations"])
    if "parameter_ranges" in summary:
        lines += _members(summary) + _left_out(summary)
    if "verdict" in summary:
        lines += _verdict(summary["verdict"])
    if "parameters" in summary:
        lines += estimates(summary)
    if not brief and summary["gp"]:
        keys = ["trajectory", "column" if "experiments" in summary else "mode", "variance", "length_scale", "noise"]
        keys.append("log_likelihood")
        rows = [[gp[key] + 1 if key in ("trajectory", "mode") else gp[key] for key in keys] for gp in summary["gp"]]
        lines += ["Gaussian processes", *_table(keys, rows)]
    return lines


def _members(summary: dict[str, Any]) -> list[str]:
    lines = ["What was found, with its weight up to the horizon"]
    return lines + [f"  {each['weight']:4.0%}  {each['family']}: {each['found']}" for each in summary["members"]]


def _left_out(summary: dict[str, Any]) -> list[str]:
    rows = [[*run["parameters"].values(), f"{run['error']:.2g}", f"{run['coverage']:.0%}"] for run in summary["runs"]]
    header = [*summary["parameter_ranges"], "error", "coverage"]
    return ["Each run, forecast without it (predicting the mean: 1)", *_table(header, rows)]


def _skill(summary: dict[str, Any]) -> list[str]:
    rows = [
        [f"{row['lead']:.3g}", f"{row['error']:.2g}", f"{row['fallback_error']:.2g}", f"{row['coverage']:.0%}"]
        for row in summary["skill"]
    ]
    end = "at every lead tested" if summary["useful_until"] is None else f"until {_number(summary['useful_until'])}"
    return [f"Skill: useful {end}", *_table(["lead", "error", "the fallback's", "coverage"], rows)]


def _verdict(verdict: dict[str, Any]) -> list[str]:
    return [
        f"Verdict ({verdict['backtest']})",
        f"  backtest error        {verdict['backtest_error']:.2g} (predicting the mean: 1)",
        f"  backtest coverage     {verdict['backtest_coverage']:.0%}, before the bands were widened by this test",
        f"  unstable draws        {verdict['unstable_share']:.0%}",
        f"  modes without signal  {', '.join(map(str, verdict['modes_without_signal'])) or 'none'}",
        f"  long gaps             {verdict['long_gaps']} longer than the length scale, {verdict['length_scale']:.3g}",
    ]

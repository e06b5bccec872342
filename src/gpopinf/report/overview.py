"""A short account of a result, as text or HTML, for a notebook and for the head of the workflow's report."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

from gpopinf.report.trust import time_span_text, time_text, trust_sentences
from gpopinf.runtime.errors import counted

_MOST_NAMES = 12  # of variables, in a forecast's title
_WARNING_STYLE = "border-left: 4px solid #e69f00; padding-left: .6em"


@dataclass(frozen=True)
class Overview:
    """A title, sentences, warnings and a table, all in plain text. The table's first row is its header."""

    title: str
    facts: list[str]
    warnings: list[str]
    table: list[list[str]] = field(default_factory=list)

    def text(self) -> str:
        """The overview as indented lines, for `print`."""
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        table_lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in self.table]
        warning_lines = [f"Warning: {warning}" for warning in self.warnings]
        return "\n  ".join([self.title, *self.facts, *table_lines, *warning_lines])

    def html(self) -> str:
        """The overview as an HTML fragment. Every name and message is escaped, and hidden from MathJax."""
        items = "".join(f"<li>{escape(fact)}</li>" for fact in self.facts)
        parts = [f"<p><b>{escape(self.title)}</b></p>", f"<ul>{items}</ul>"]

        if self.table:
            header, *rows = self.table
            body = "".join(_html_row(row, "td") for row in rows)
            parts.append(f"<table>{_html_row(header, 'th')}{body}</table>")
        for warning in self.warnings:
            parts.append(f'<p style="{_WARNING_STYLE}">Warning: {escape(warning)}</p>')
        return '<div class="gpopinf tex2jax_ignore mathjax_ignore">' + "".join(parts) + "</div>"


def _html_row(cells: list[str], tag: str) -> str:
    elements = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{elements}</tr>"


def overview(summary: dict[str, Any]) -> Overview:
    """The overview of a model, a forecast or an exploration, from its summary."""
    if summary["kind"] == "exploration":
        return _exploration_overview(summary)
    if summary["kind"] == "forecast":
        return _forecast_overview(summary)
    if "experiments" in summary:
        return _ode_overview(summary)
    return _reduced_model_overview(summary)


def _is_steady(summary: dict[str, Any]) -> bool:
    return summary["times"] is None or bool(summary.get("steady"))


def _extent_text(summary: dict[str, Any]) -> str:
    return "a steady state" if _is_steady(summary) else time_span_text(summary["times"])


def _forecast_overview(summary: dict[str, Any]) -> Overview:
    names = list(summary["variables"])
    listed_names = ", ".join(names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        listed_names += f" and {len(names) - _MOST_NAMES} more"

    quantities = summary.get("quantities", {})
    example = next(iter([*names, *quantities]))
    percent = 100 * summary["level"]
    bands = f"{percent:g}% bands, as in {example}_lower and {example}_upper, from {summary['draws']} draws."

    # In a table of cases a quantity has a list of values, which would not fit a row.
    scalars = {name: quantity for name, quantity in quantities.items() if not isinstance(quantity["mean"], list)}
    return Overview(
        title=f"Forecast of {listed_names} ({summary['method']} method)",
        facts=[f"At {_extent_text(summary)}.", bands],
        warnings=summary["warnings"],
        table=_interval_table(scalars),
    )


def _training_facts(summary: dict[str, Any]) -> list[str]:
    """Sentences on a model's training data, its horizon and its training error."""
    runs = f", in {summary['trajectories']} runs" if summary["trajectories"] > 1 else ""
    horizon = "" if _is_steady(summary) else f" The horizon is {time_text(summary['until'])}."
    facts = [f"Learned from {_extent_text(summary)}{runs}.{horizon}"]
    if summary.get("training_error") is not None:
        facts.append(f"Its training error is {summary['training_error']:.2g}, where predicting the mean has 1.")
    return facts


def _ode_overview(summary: dict[str, Any]) -> Overview:
    facts = _training_facts(summary)
    if summary["time_unit"]:
        facts.append(f"Time is in {summary['time_unit']}.")
    estimates = summary["parameters"] | summary.get("initial_states", {}) | (summary.get("derived") or {})
    return Overview(
        title=f"Parameters of an ODE ({summary['method']} method)",
        facts=facts,
        warnings=summary["warnings"],
        table=_interval_table(estimates),
    )


def _reduced_model_overview(summary: dict[str, Any]) -> Overview:
    members = [member for member in summary.get("members", []) if member["found"]]
    table = []
    if members:
        table.append(["family", "what it found", "weight"])
        table += [[member["family"], member["found"], f"{member['weight']:.0%}"] for member in members]

    size = f"of {counted(summary['modes'], 'mode')}" if "modes" in summary else f"of rank {summary['rank']}"
    operators = f", with operators {summary['operators']}" if not members and "operators" in summary else ""
    return Overview(
        title=f"Reduced model {size}{operators} ({summary['method']} method)",
        facts=_training_facts(summary) + trust_sentences(summary),
        warnings=summary["warnings"],
        table=table,
    )


def _exploration_overview(summary: dict[str, Any]) -> Overview:
    facts = [f"{name} is {distribution}." for name, distribution in summary["vary"].items()]
    for limit, probability in summary["limits"].items():
        interval = f"{probability['lower']:.1%} to {probability['upper']:.1%}"
        facts.append(f"{limit} holds with probability {probability['estimate']:.1%} ({interval}).")
    for name, indices in summary["sobol"].items():
        shares = ", ".join(f"{parameter} {orders['total']['estimate']:.0%}" for parameter, orders in indices.items())
        facts.append(f"Total shares of the variance of {name}: {shares}.")
    return Overview(
        title="What the uncertain parameters do",
        facts=facts,
        warnings=summary["warnings"],
        table=_interval_table(summary["quantities"]),
    )


def _number_text(value: float | None) -> str:
    return "open" if value is None else f"{value:.4g}"


def _interval_table(estimates: dict[str, Any]) -> list[list[str]]:
    """A header and a row for each estimate, or no rows at all if there are no estimates."""
    if not estimates:
        return []
    rows = [["name", "estimate", "95% interval"]]
    for name, estimate in estimates.items():
        interval = f"{_number_text(estimate['lower'])} to {_number_text(estimate['upper'])}"
        rows.append([name, _number_text(estimate["mean"]), interval])
    return rows

"""What was found, in a few sentences and as HTML: for a notebook, and for the head of the workflow's report."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

from gpopinf.report.trust import moment, trust
from gpopinf.runtime.errors import counted

_MOST_NAMES = 12
_WARNING = "border-left: 4px solid #e69f00; padding-left: .6em"


@dataclass(frozen=True)
class Overview:
    """Plain text throughout. The table's first row is its header."""

    title: str
    facts: list[str]
    warnings: list[str]
    table: list[list[str]] = field(default_factory=list)

    def text(self) -> str:
        """The same, for `print`."""
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in self.table]
        return "\n  ".join([self.title, *self.facts, *rows, *(f"Warning: {text}" for text in self.warnings)])

    def html(self) -> str:
        """A fragment in which every name and message stays text."""
        rows = [
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for row, tag in zip(self.table, ["th", *["td"] * len(self.table)], strict=False)
        ]
        parts = [f"<p><b>{escape(self.title)}</b></p>"]
        parts.append("<ul>" + "".join(f"<li>{escape(fact)}</li>" for fact in self.facts) + "</ul>")
        parts += ["<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"] if rows else []
        parts += [f'<p style="{_WARNING}">Warning: {escape(text)}</p>' for text in self.warnings]
        return '<div class="gpopinf tex2jax_ignore mathjax_ignore">' + "".join(parts) + "</div>"


def overview(summary: dict[str, Any]) -> Overview:
    """Of a model's or a forecast's summary."""
    if summary["kind"] == "exploration":
        return _answers(summary)
    times, method, warnings = summary["times"], f"({summary['method']} method)", summary["warnings"]
    steady = times is None or summary.get("steady")
    span = (
        "a steady state"
        if steady
        else f"{times['count']} times from {moment(times['first'])} to {moment(times['last'])}"
    )
    if summary["kind"] == "forecast":
        names = list(summary["variables"])
        first = next(iter([*names, *summary.get("quantities", {})]))
        listed = ", ".join(names[:_MOST_NAMES]) + f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
        numbers = {
            name: each for name, each in summary.get("quantities", {}).items() if not isinstance(each["mean"], list)
        }
        bands = (
            f"{100 * summary['level']:g}% bands, as in {first}_lower and {first}_upper, from {summary['draws']} draws."
        )
        return Overview(f"Forecast of {listed} {method}", [f"At {span}.", bands], warnings, _intervals(numbers))
    runs = f", in {summary['trajectories']} runs" * (summary["trajectories"] > 1)
    facts = [f"Learned from {span}{runs}." + f" The horizon is {moment(summary['until'])}." * (not steady)]
    if summary.get("training_error") is not None:
        facts.append(f"Its training error is {summary['training_error']:.2g}, where predicting the mean has 1.")
    if "experiments" in summary:
        facts += [f"Time is in {summary['time_unit']}."] if summary["time_unit"] else []
        return Overview(f"Parameters of an ODE {method}", facts, warnings, _estimates(summary))
    members = [each for each in summary.get("members", []) if each["found"]]
    table = [[each["family"], each["found"], f"{each['weight']:.0%}"] for each in members]
    size = f"of {counted(summary['modes'], 'mode')}" if "modes" in summary else f"of rank {summary['rank']}"
    size += f", with operators {summary['operators']}" if not members and "operators" in summary else ""
    header = [["family", "what it found", "weight"]] * bool(table)
    return Overview(f"Reduced model {size} {method}", facts + trust(summary), warnings, header + table)


def _number(value: float | None) -> str:
    return "open" if value is None else f"{value:.4g}"


def _estimates(summary: dict[str, Any]) -> list[list[str]]:
    entries = summary["parameters"] | summary.get("initial_states", {}) | (summary.get("derived") or {})
    return _intervals(entries)


def _answers(summary: dict[str, Any]) -> Overview:
    facts = [f"{name} is {text}." for name, text in summary["vary"].items()]
    for text, each in summary["limits"].items():
        facts.append(
            f"{text} holds with probability {each['estimate']:.1%} ({each['lower']:.1%} to {each['upper']:.1%})."
        )
    for name, indices in summary["sobol"].items():
        shares = ", ".join(f"{parameter} {each['total']['estimate']:.0%}" for parameter, each in indices.items())
        facts.append(f"Total shares of the variance of {name}: {shares}.")
    return Overview("What the uncertain parameters do", facts, summary["warnings"], _intervals(summary["quantities"]))


def _intervals(entries: dict[str, Any]) -> list[list[str]]:
    rows = [
        [name, _number(each["mean"]), f"{_number(each['lower'])} to {_number(each['upper'])}"]
        for name, each in entries.items()
    ]
    return [["name", "estimate", "95% interval"], *rows] * bool(rows)

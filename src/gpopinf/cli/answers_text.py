"""Quantities, chances and Sobol's indices, in words."""

import math
from typing import Any

from gpopinf.cli.columns import table

_MATTERS = 0.05  # a total index


def quantities(entries: dict[str, Any]) -> list[str]:
    """Of a forecast. Those of a table of cases are left to its file."""
    rows = [[name, *_figures(each)] for name, each in entries.items() if not isinstance(each["mean"], list)]
    return table(["quantity", "mean", "lower", "upper"], rows) if rows else [f"  quantities: {', '.join(entries)}"]


def exploration(summary: dict[str, Any]) -> list[str]:
    """What `explore` found."""
    varied = "; ".join(f"{name} {text}" for name, text in summary["vary"].items())
    lines = [f"With {varied}:" if varied else "From the model's own uncertainty:"]
    for name, each in summary["quantities"].items():
        mean, lower, upper = _figures(each)
        lines.append(f"  {name} is {mean} on average, and from {lower} to {upper} in 95% of cases.")
    lines += [f"  {text} holds {_chance(each)}" for text, each in summary["limits"].items()]
    for name, indices in summary["sobol"].items():
        ranked = sorted(indices.items(), key=lambda pair: -pair[1]["total"]["estimate"])
        leading = [parameter for parameter, each in ranked if each["total"]["estimate"] > _MATTERS]
        lines.append(f"What matters to {name}: {', '.join(leading) or 'nothing that varies'}")
        rows = [[parameter, _share(each["first"]), _share(each["total"])] for parameter, each in ranked]
        lines += table(["parameter", "share of the variance, alone", "with its interactions"], rows)
    return lines


def _figures(entry: dict[str, Any]) -> list[str]:
    """The mean and the limits, with enough digits to show the interval's width."""
    values = [entry[key] for key in ("mean", "lower", "upper")]
    width = 0 if None in values else values[2] - values[1]
    digits = min(max(4, 2 + math.ceil(math.log10(max(map(abs, values)) / width))), 12) if width else 4
    return ["infinite" if value is None else f"{value:.{digits}g}" for value in values]


def _share(entry: dict[str, float]) -> str:
    return f"{entry['estimate']:.0%} ({entry['lower']:.0%} to {entry['upper']:.0%})"


def _chance(entry: dict[str, float]) -> str:
    estimate, lower, upper = entry["estimate"], entry["lower"], entry["upper"]
    text = f"with probability {estimate:.1%} ({lower:.1%} to {upper:.1%})."
    if upper - lower > max(0.02, min(estimate, 1 - estimate)):
        return f"{text} The model's own doubt is most of that: more runs or data would settle it."
    return text + " More runs or data would change that little." * (0.005 < estimate < 0.995)

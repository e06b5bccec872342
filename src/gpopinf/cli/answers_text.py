"""Quantities of interest, probabilities of limits and Sobol indices, as text for a terminal."""

import math
from typing import Any

from gpopinf.cli.columns import table

_LEAST_INFLUENTIAL_INDEX = 0.05  # a parameter is named as influential if its total Sobol index exceeds this


def quantity_lines(quantities: dict[str, Any]) -> list[str]:
    """A table of a forecast's quantities. Those of a table of cases are only named; their values are in its file."""
    rows = [
        [name, *_mean_and_limits(quantity)]
        for name, quantity in quantities.items()
        if not isinstance(quantity["mean"], list)
    ]
    if not rows:
        return [f"  quantities: {', '.join(quantities)}"]
    return table(["quantity", "mean", "lower", "upper"], rows)


def exploration_lines(summary: dict[str, Any]) -> list[str]:
    """The results of `explore`: what was varied, each quantity's interval, the limits, and the Sobol indices."""
    varied = "; ".join(f"{name} {distribution}" for name, distribution in summary["vary"].items())
    lines = [f"With {varied}:" if varied else "From the model's own uncertainty:"]

    for name, quantity in summary["quantities"].items():
        mean, lower, upper = _mean_and_limits(quantity)
        lines.append(f"  {name} is {mean} on average, and from {lower} to {upper} in 95% of cases.")
    for limit, probability in summary["limits"].items():
        lines.append(f"  {limit} holds {_probability_text(probability)}")
    for name, indices in summary["sobol"].items():
        lines += _sobol_lines(name, indices)
    return lines


def _sobol_lines(quantity: str, indices: dict[str, Any]) -> list[str]:
    """The influential parameters, and a table of first-order and total indices with the largest total first."""
    totals = {parameter: orders["total"]["estimate"] for parameter, orders in indices.items()}
    ranked = sorted(totals, key=lambda parameter: -totals[parameter])
    influential = [parameter for parameter in ranked if totals[parameter] > _LEAST_INFLUENTIAL_INDEX]
    heading = f"What matters to {quantity}: {', '.join(influential) or 'nothing that varies'}"

    rows = []
    for parameter in ranked:
        orders = indices[parameter]
        rows.append([parameter, _index_text(orders["first"]), _index_text(orders["total"])])
    return [heading, *table(["parameter", "share of the variance, alone", "with its interactions"], rows)]


def _mean_and_limits(quantity: dict[str, Any]) -> list[str]:
    """The mean and the interval's limits, with enough significant digits (4 to 12) to show the interval's width."""
    values = [quantity["mean"], quantity["lower"], quantity["upper"]]
    width = 0 if None in values else quantity["upper"] - quantity["lower"]

    digits = 4
    if width:
        magnitude = max(map(abs, values))
        needed_digits = 2 + math.ceil(math.log10(magnitude / width))
        digits = min(max(4, needed_digits), 12)
    return ["infinite" if value is None else f"{value:.{digits}g}" for value in values]


def _index_text(index: dict[str, float]) -> str:
    return f"{index['estimate']:.0%} ({index['lower']:.0%} to {index['upper']:.0%})"


def _probability_text(probability: dict[str, float]) -> str:
    """A probability with its interval, and whether more data would change it."""
    estimate = probability["estimate"]
    lower = probability["lower"]
    upper = probability["upper"]
    text = f"with probability {estimate:.1%} ({lower:.1%} to {upper:.1%})."

    distance_from_certainty = min(estimate, 1 - estimate)
    if upper - lower > max(0.02, distance_from_certainty):
        return f"{text} The model's own doubt is most of that: more runs or data would settle it."
    if 0.005 < estimate < 0.995:
        return f"{text} More runs or data would change that little."
    return text

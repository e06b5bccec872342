"""How far a reduced model can be trusted, in sentences, from its summary."""

from statistics import median
from typing import Any


def time_text(label: str | float) -> str:
    """A time, to five significant digits. Dates and large numbers stay as they are."""
    try:
        time = float(label)
    except ValueError:
        return str(label)
    return f"{time:.5g}" if abs(time) < 1e4 else str(label)


def time_span_text(times: dict[str, Any]) -> str:
    """The number of times in a summary, with the first and the last."""
    return f"{times['count']} times from {time_text(times['first'])} to {time_text(times['last'])}"


def lead_time_text(lead: float, unit: str | None) -> str:
    """A lead time, to three significant digits, in the data's unit."""
    rounded = float(f"{lead:.3g}")  # formatted again below, so that 1230 is not written as 1.23e+03
    return f"{rounded:g} {unit}" if unit else f"{rounded:g}"


def trust_sentences(summary: dict[str, Any]) -> list[str]:
    """Sentences on how well the model predicted held-out data. There are none if it was not tested."""
    if "parameter_ranges" in summary:
        return _parametric_sentences(summary)

    sentences = []
    if "skill" in summary:
        sentences.append(_useful_horizon_sentence(summary))
    error = summary.get("verdict", {}).get("backtest_error")
    if error is not None:
        sentences.append(f"On held-out data its backtest error is {error:.2g}, where predicting the mean has 1.")
    return sentences


def _parametric_sentences(summary: dict[str, Any]) -> list[str]:
    """The ranges of the parameters in the training runs, and the leave-one-out errors."""
    errors = [run["error"] for run in summary["runs"]]
    ranges = [f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in summary["parameter_ranges"].items()]
    return [
        f"It holds for {', '.join(ranges)}.",
        f"Each run, forecast without it, has an error of {median(errors):.2g} at the median and {max(errors):.2g} "
        "at worst, where predicting the mean has 1.",
    ]


def _useful_horizon_sentence(summary: dict[str, Any]) -> str:
    useful_until = summary["useful_until"]
    if useful_until is None:
        longest_lead = lead_time_text(summary["skill"][-1]["lead"], summary["time_unit"])
        return f"It is useful as far ahead as could be tested, about {longest_lead}."
    if time_text(useful_until) == time_text(summary["times"]["last"]):
        return "It forecasts no better than the last state fading to the mean. Rely on its band alone."
    return f"It is useful until {time_text(useful_until)}. After that it tells little more than the mean does."

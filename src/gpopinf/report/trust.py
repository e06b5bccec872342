"""How far a reduced model can be trusted, in sentences, from its summary."""

from statistics import median
from typing import Any


def moment(label: Any) -> str:
    """A time, to five figures. Dates and large numbers stay as they are."""
    try:
        return f"{float(label):.5g}" if abs(float(label)) < 1e4 else str(label)
    except ValueError:
        return str(label)


def lead_time(lead: float, unit: str | None) -> str:
    """To three figures, in the data's own unit."""
    return f"{float(f'{lead:.3g}'):g}" + (f" {unit}" if unit else "")


def trust(summary: dict[str, Any]) -> list[str]:
    """How it did on data that it had not seen."""
    if "parameter_ranges" in summary:
        errors, ranges = [run["error"] for run in summary["runs"]], summary["parameter_ranges"]
        spans = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items())
        return [
            f"It holds for {spans}.",
            f"Each run, forecast without it, has an error of {median(errors):.2g} at the median and {max(errors):.2g} "
            "at worst, where predicting the mean has 1.",
        ]
    facts = []
    if "skill" in summary:
        longest, end = lead_time(summary["skill"][-1]["lead"], summary["time_unit"]), summary["useful_until"]
        if end is None:
            facts.append(f"It is useful as far ahead as could be tested, about {longest}.")
        elif moment(end) == moment(summary["times"]["last"]):
            facts.append("It forecasts no better than the last state fading to the mean. Rely on its band alone.")
        else:
            facts.append(f"It is useful until {moment(end)}. After that it tells little more than the mean does.")
    if (error := summary.get("verdict", {}).get("backtest_error")) is not None:
        facts.append(f"On held-out data its backtest error is {error:.2g}, where predicting the mean has 1.")
    return facts

"""An ODE's estimates as text for a terminal."""

from typing import Any

from gpopinf.cli.columns import cell_text, table

_MOST_CORRELATED_PARAMETERS = 12  # a wider table of correlations would not fit a terminal


def estimate_lines(summary: dict[str, Any]) -> list[str]:
    """The lines for the parameters, what is derived from them, any equally good fits, and the noise."""
    unit = f" (time in {summary['time_unit']})" if summary["time_unit"] else ""
    lines = [f"Parameters{unit}"]
    lines += _interval_table(summary["parameters"] | summary.get("initial_states", {}))
    if summary.get("spreads"):
        lines.append("Spreads between experiments (sd; of the logarithm if positive)")
        lines += _interval_table(summary["spreads"])
    if summary.get("process_noise"):
        lines.append("Process noise (sd in a unit of time)")
        lines += _interval_table(summary["process_noise"])
    if summary.get("derived"):
        lines.append("Derived")
        lines += _interval_table(summary["derived"])

    optima = summary.get("optima", [])
    if len(optima) > 1:
        for number, optimum in enumerate(optima, 1):
            lines.append(f"Optimum {number} of {len(optima)} (chi-square {optimum['chi_square_excess']:+.2f})")
            lines += _interval_table(optimum["parameters"] | optimum["initial_states"] | optimum["derived"])

    names = list(summary["parameters"])
    if 1 < len(names) <= _MOST_CORRELATED_PARAMETERS:
        lines.append("Correlations")
        lines += _correlation_table(names, summary["correlations"])

    if "noise_sd" in summary:
        noise_models = summary.get("noise", {})
        noise_texts = [
            f"{column} {cell_text(sd, 3)}{_noise_model_text(noise_models.get(column))}"
            for column, sd in summary["noise_sd"].items()
        ]
        lines.append("Noise (RMS): " + ", ".join(noise_texts))
    if summary.get("aic") is not None:
        lines.append("Log likelihood {log_likelihood:.2f}, AIC {aic:.2f}, BIC {bic:.2f}".format(**summary))
    return lines


def ranking_text(ranking: list[dict[str, Any]]) -> str:
    """The result of `questions.comparison.ranked`, as a table."""
    rows = []
    for model in ranking:
        scores = [f"{model[key]:.2f}" for key in ("log_likelihood", "aic", "delta_aic", "weight", "bic")]
        rows.append([model["model"], *scores])
    header = ["model", "log likelihood", "AIC", "above the best", "weight", "BIC"]
    return "\n".join(["Models, the best first", *table(header, rows)])


def _limit_text(limit: float | None, digits: int = 4) -> str:
    """One limit of an interval, which is None where the interval is unbounded."""
    return "open" if limit is None else cell_text(limit, digits)


def _interval_table(estimates: dict[str, Any]) -> list[str]:
    rows = []
    for name, estimate in estimates.items():
        interval = f"{_limit_text(estimate['lower'])} to {_limit_text(estimate['upper'])}"
        rows.append([name, estimate["mean"], estimate["sd"], interval])
    return table(["name", "estimate", "sd", "95% interval"], rows)


def _correlation_table(names: list[str], correlations: list[list[float]]) -> list[str]:
    rows = []
    for name, values in zip(names, correlations, strict=True):
        cells = [f"{value:.2f}" for value in values]
        rows.append([name, *cells])
    return table(["", *names], rows)


def _noise_model_text(noise: dict[str, Any] | None) -> str:
    """A column's noise model in parentheses, or nothing for the default model."""
    if noise is None or noise["kind"] == "auto":
        return ""
    if "size" in noise:
        size = cell_text(noise["size"]["mean"], 3)
        lower = _limit_text(noise["size"]["lower"], 3)
        upper = _limit_text(noise["size"]["upper"], 3)
        return f" ({noise['kind']}, size {size} [{lower}, {upper}])"
    if "sd_of_logarithm" in noise:
        return f" ({noise['kind']}, sd of the logarithm {noise['sd_of_logarithm']:.3g})"
    return f" ({noise['kind']})"

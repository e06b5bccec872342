"""An ODE's estimates as text for a terminal."""

from typing import Any

from gpopinf.cli.columns import number, table

_MOST_CORRELATIONS = 12  # parameters; a wider table would not fit a terminal


def estimates(summary: dict[str, Any]) -> list[str]:
    """The lines for the parameters, what is derived from them, any equally good fits, and the noise."""
    unit = f" (time in {summary['time_unit']})" if summary["time_unit"] else ""
    lines = [f"Parameters{unit}", *_intervals(summary["parameters"] | summary.get("initial_states", {}))]
    if summary.get("spreads"):
        lines += ["Spreads between experiments (sd; of the logarithm if positive)", *_intervals(summary["spreads"])]
    if summary.get("process_noise"):
        lines += ["Process noise (sd in a unit of time)", *_intervals(summary["process_noise"])]
    if summary.get("derived"):
        lines += ["Derived", *_intervals(summary["derived"])]
    if len(optima := summary.get("optima", [])) > 1:
        for k, optimum in enumerate(optima, 1):
            lines.append(f"Optimum {k} of {len(optima)} (chi-square {optimum['chi_square_excess']:+.2f})")
            lines += _intervals(optimum["parameters"] | optimum["initial_states"] | optimum["derived"])
    if 1 < len(names := list(summary["parameters"])) <= _MOST_CORRELATIONS:
        rows = [
            [name, *(f"{value:.2f}" for value in row)] for name, row in zip(names, summary["correlations"], strict=True)
        ]
        lines += ["Correlations", *table(["", *names], rows)]
    if "noise_sd" in summary:
        kinds = summary.get("noise", {})
        sizes = [f"{name} {number(sd, 3)}{_kind(kinds.get(name))}" for name, sd in summary["noise_sd"].items()]
        lines.append("Noise (RMS): " + ", ".join(sizes))
    if summary.get("aic") is not None:
        lines.append("Log likelihood {log_likelihood:.2f}, AIC {aic:.2f}, BIC {bic:.2f}".format(**summary))
    return lines


def ranking(rows: list[dict[str, Any]]) -> str:
    """The table of `questions.comparison.ranked`."""
    keys = ("log_likelihood", "aic", "delta_aic", "weight", "bic")
    cells = [[row["model"], *(f"{row[key]:.2f}" for key in keys)] for row in rows]
    header = ["model", "log likelihood", "AIC", "above the best", "weight", "BIC"]
    return "\n".join(["Models, the best first", *table(header, cells)])


def _limits(entry: dict[str, Any]) -> list[Any]:
    return ["open" if entry[key] is None else entry[key] for key in ("lower", "upper")]


def _intervals(entries: dict[str, Any]) -> list[str]:
    rows = [
        [name, entry["mean"], entry["sd"], " to ".join(map(number, _limits(entry)))] for name, entry in entries.items()
    ]
    return table(["name", "estimate", "sd", "95% interval"], rows)


def _kind(noise: dict[str, Any] | None) -> str:
    if noise is None or noise["kind"] == "auto":
        return ""
    if "size" in noise:
        size, lower, upper = (number(value, 3) for value in (noise["size"]["mean"], *_limits(noise["size"])))
        return f" ({noise['kind']}, size {size} [{lower}, {upper}])"
    if "sd_of_logarithm" in noise:
        return f" ({noise['kind']}, sd of the logarithm {noise['sd_of_logarithm']:.3g})"
    return f" ({noise['kind']})"

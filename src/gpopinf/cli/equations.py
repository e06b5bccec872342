"""A reduced model's learned equations, as a table and as a file for `estimate`."""

import re
from collections.abc import Iterable
from typing import Any

from gpopinf.cli.columns import table
from gpopinf.runtime.errors import InputError

_HEADER = "# Learned by gpopinf fit. Each guess is its estimate there.\n"


def equation_lines(equations: dict[str, list[dict[str, Any]]]) -> list[str]:
    """Each equation, and then its terms."""
    if not equations:
        return ["Equations: no short equation fits these data"]
    lines, rows = ["Equations"], []
    for name, terms in equations.items():
        written = (f"{each['estimate']:.3g}" + f"*{each['term']}" * (each["term"] != "1") for each in terms)
        lines.append(f"  d{name}/dt = " + (" + ".join(written).replace("+ -", "- ") or "0"))
        rows += [
            [
                name,
                each["term"],
                *(f"{each[key]:.4g}" for key in ("estimate", "lower", "upper")),
                f"{each['probability']:.0%}",
            ]
            for each in terms
        ]
    return lines + table(["rate of", "term", "estimate", "95% from", "to", "probability"], rows)


def _unused(wanted: str, taken: Iterable[str]) -> str:
    taken = set(taken)
    return next(name for k in range(len(taken) + 1) if (name := wanted + "_" * k) not in taken)


def equations_file(summary: dict[str, Any]) -> str:
    """YAML, with a parameter for each term. A column whose name cannot stand in an expression gets another."""
    import yaml

    from gpopinf.expressions import NAME

    if "equations" not in summary:
        raise InputError(
            "--as-equations needs a model from `fit` of up to 8 columns, with the family `sparse`, "
            "and without --period or --transform log."
        )
    if not (equations := summary["equations"]):
        raise InputError("no short equation fits these data, so there is none to write.")
    inputs, names = summary["inputs"], dict[str, str]()
    for column in equations:
        plain = re.sub(r"\W+", "_", column).strip("_")
        plain = plain if re.fullmatch(NAME, plain) else f"x_{plain}"
        names[column] = _unused(plain, ["t", "pi", *inputs, *names.values(), *(set(equations) - {column})])
    pattern = "|".join(re.escape(name) for name in sorted([*equations, *inputs], key=len, reverse=True))
    rates, parameters = {}, dict[str, dict[str, float]]()
    for column, terms in equations.items():
        products = []
        for each in terms:
            parameter = _unused(f"c{len(parameters) + 1}", [*names.values(), *inputs])
            parameters[parameter] = {"guess": float(f"{each['estimate']:.4g}")}
            term = re.sub(
                rf"(?:^|(?<=[^*]\*))(?:{pattern})(?=\*|$)", lambda found: names.get(found[0], found[0]), each["term"]
            )
            products.append(parameter + f"*{term}" * (each["term"] != "1"))
        rates[names[column]] = " + ".join(products) or "0"
    for name in (
        name for name in inputs if not re.fullmatch(NAME, name) and any(name in rate for rate in rates.values())
    ):
        raise InputError(f"the input '{name}' cannot stand in an expression. Rename its column, and fit again.")
    lifted = [each.partition("=")[0].strip() for each in summary["settings"]["lift"]]
    observed = {column: name for column, name in names.items() if column not in lifted}
    renamed = {"observe": observed} if any(column != name for column, name in observed.items()) else {}
    return (
        _HEADER
        + str(
            yaml.safe_dump(
                {"equations": rates, "parameters": parameters} | renamed, sort_keys=False, allow_unicode=True, width=120
            )
        ).rstrip()
    )

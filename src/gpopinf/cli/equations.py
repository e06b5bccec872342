"""A reduced model's learned equations, as a table and as a file for `estimate`."""

import re
from collections.abc import Iterable
from typing import Any

from gpopinf.cli.columns import table
from gpopinf.runtime.errors import InputError

_HEADER = "# Learned by gpopinf fit. Each guess is its estimate there.\n"

# For each column, the terms of its time derivative. A term has its monomial ("term"), the coefficient's "estimate",
# "lower" and "upper", and its "probability" of inclusion.
Equations = dict[str, list[dict[str, Any]]]


def equation_lines(equations: Equations) -> list[str]:
    """Each equation on a line, and then a table of all their terms."""
    if not equations:
        return ["Equations: no short equation fits these data"]

    lines = ["Equations"]
    rows = []
    for column, terms in equations.items():
        products = [_product(f"{term['estimate']:.3g}", term["term"]) for term in terms]
        right_side = " + ".join(products).replace("+ -", "- ") or "0"
        lines.append(f"  d{column}/dt = {right_side}")
        for term in terms:
            coefficient = [f"{term[key]:.4g}" for key in ("estimate", "lower", "upper")]
            rows.append([column, term["term"], *coefficient, f"{term['probability']:.0%}"])
    return lines + table(["rate of", "term", "estimate", "95% from", "to", "probability"], rows)


def equations_file(summary: dict[str, Any]) -> str:
    """The learned equations as YAML for `estimate`, with a parameter for each term.

    A column whose name is not valid in an expression is renamed, and `observe` then maps it to its state.
    """
    import yaml

    from gpopinf.expressions import NAME

    if "equations" not in summary:
        raise InputError(
            "--as-equations needs a model from `fit` of up to 8 columns, with the family `sparse`, "
            "and without --period or --transform log."
        )
    equations = summary["equations"]
    if not equations:
        raise InputError("no short equation fits these data, so there is none to write.")

    inputs = summary["inputs"]
    state_names = _state_names(list(equations), inputs, NAME)
    rates, parameters = _rates_and_parameters(equations, inputs, state_names)
    for name in inputs:
        if not re.fullmatch(NAME, name) and any(name in rate for rate in rates.values()):
            raise InputError(f"the input '{name}' cannot stand in an expression. Rename its column, and fit again.")
    document: dict[str, Any] = {"equations": rates, "parameters": parameters}

    # A lifted variable is computed from the others, so the data have no column for it.
    lifted = [definition.partition("=")[0].strip() for definition in summary["settings"]["lift"]]
    observed = {column: state for column, state in state_names.items() if column not in lifted}
    if any(column != state for column, state in observed.items()):
        document["observe"] = observed

    text = yaml.safe_dump(document, sort_keys=False, allow_unicode=True, width=120)
    return _HEADER + str(text).rstrip()


def _state_names(columns: list[str], inputs: list[str], name_pattern: str) -> dict[str, str]:
    """For each column, a distinct name that matches `name_pattern` and is not reserved."""
    state_names: dict[str, str] = {}
    for column in columns:
        identifier = re.sub(r"\W+", "_", column).strip("_")
        if not re.fullmatch(name_pattern, identifier):
            identifier = f"x_{identifier}"
        other_columns = set(columns) - {column}
        state_names[column] = _unused_name(identifier, ["t", "pi", *inputs, *state_names.values(), *other_columns])
    return state_names


def _rates_and_parameters(
    equations: Equations, inputs: list[str], state_names: dict[str, str]
) -> tuple[dict[str, str], dict[str, dict[str, float]]]:
    """Each state's right-hand side with coefficients named c1, c2, …, and each coefficient's initial guess."""
    # A factor of a monomial is a whole name at its start or after a single `*`. The longest names are tried first.
    longest_first = sorted([*equations, *inputs], key=len, reverse=True)
    any_name = "|".join(re.escape(name) for name in longest_first)
    factor_pattern = rf"(?:^|(?<=[^*]\*))(?:{any_name})(?=\*|$)"

    rates = {}
    parameters: dict[str, dict[str, float]] = {}
    for column, terms in equations.items():
        products = []
        for term in terms:
            parameter = _unused_name(f"c{len(parameters) + 1}", [*state_names.values(), *inputs])
            parameters[parameter] = {"guess": float(f"{term['estimate']:.4g}")}
            if term["term"] == "1":
                products.append(parameter)
            else:
                monomial = re.sub(factor_pattern, lambda factor: state_names.get(factor[0], factor[0]), term["term"])
                products.append(f"{parameter}*{monomial}")
        rates[state_names[column]] = " + ".join(products) or "0"
    return rates, parameters


def _product(coefficient: str, monomial: str) -> str:
    return coefficient if monomial == "1" else f"{coefficient}*{monomial}"


def _unused_name(name: str, taken: Iterable[str]) -> str:
    """`name`, with as many underscores appended as make it differ from all of `taken`."""
    taken = set(taken)
    while name in taken:
        name += "_"
    return name

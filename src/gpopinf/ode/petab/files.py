"""The files of a PEtab problem (format 1): loading them, and what the rows of their tables say."""

import logging
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import petab.v1 as petab

from gpopinf.ode.petab.formulas import substitute
from gpopinf.ode.petab.multistart import PREDICTION, Bounded
from gpopinf.ode.petab.sbml import formula_text, unsupported
from gpopinf.reading.parsing.yaml_files import read_yaml
from gpopinf.runtime.errors import InputError

_TO_NATURAL_LOG = {"lin": 1.0, "log": 1.0, "log10": math.log(10)}  # the factor for a difference on each scale


class _ErrorLog(logging.Handler):
    """Collects the errors that petab logs, since its linter returns only whether there were any."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def load_problem(path: Any) -> Any:
    """Load and check the `petab.Problem` that a YAML file describes. Its files must be local."""
    config = read_yaml(path)
    if not isinstance(config, Mapping) or "format_version" not in config:
        raise InputError(f"{path} is not a PEtab problem. For a table of measurements, give --equations.")
    if str(config["format_version"]).split(".")[0] != "1":
        raise unsupported(f"format_version {config['format_version']}")
    if "://" in repr([config.get("parameter_file"), config.get("problems")]):
        raise InputError(f"{path} names a file by its address. Download it, and give its path.")

    error_log = _ErrorLog()
    logger = logging.getLogger("petab")
    logger.addHandler(error_log)
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # from petab's use of pandas
            problem = petab.Problem.from_yaml(Path(path))
            has_errors = petab.lint_problem(problem)
    except Exception as error:  # petab raises whatever its parsers do
        raise InputError(f"{path} cannot be read as a PEtab problem: {error}") from None
    finally:
        logger.removeHandler(error_log)
    if has_errors:
        raise InputError(f"{path} is not a valid PEtab problem: {'; '.join(error_log.messages[:3])}")
    return problem


def _cell(row: Any, name: str, default: str = "") -> str:
    """A cell's text, or `default` if the cell is empty or its column is absent."""
    value = row.get(name)
    if pd.isna(value) or value == "":
        return default
    return str(value).strip()


def measurement_table(problem: Any) -> pd.DataFrame:
    """A row for each measurement, with its conditions, its column's name and formula, and the formula of its noise.

    An observable whose placeholders take different values has a column for each formula that results.
    """
    rows = []
    formulas_by_observable: dict[str, list[str]] = {}
    for _, row in problem.measurement_df.iterrows():
        name = row["observableId"]
        observable = problem.observable_df.loc[name]
        scale = _cell(observable, "observableTransformation", "lin")
        distribution = _cell(observable, "noiseDistribution", "normal")
        if distribution != "normal":
            raise unsupported(f"{distribution} noise, for '{name}'")
        if not np.isfinite(row["time"]):
            raise unsupported(f"a measurement of '{name}' at steady state (time inf)")

        placeholders = _placeholders(row, name)
        formula = substitute(formula_text(observable["observableFormula"]), placeholders)
        formulas = formulas_by_observable.setdefault(name, [])
        if formula not in formulas:
            formulas.append(formula)
        number = formulas.index(formula) + 1
        noise = substitute(formula_text(observable["noiseFormula"]), placeholders | {name: PREDICTION})

        rows.append(
            {
                "preequilibration": _cell(row, "preequilibrationConditionId"),
                "simulation": _cell(row, "simulationConditionId"),
                "time": float(row["time"]),
                "measurement": float(row["measurement"]),
                "column": name if number == 1 else f"{name}_{number}",
                "formula": formula,
                "kind": "constant" if scale == "lin" else "log-normal",
                "noise": f"{_TO_NATURAL_LOG[scale]!r} * {noise}",
            }
        )
    return pd.DataFrame(rows).dropna(subset="measurement")


def _placeholders(row: Any, observable: str) -> dict[str, str]:
    """The values that a measurement's row gives to the placeholders in its observable's two formulas."""
    placeholders = {}
    for kind in ("observable", "noise"):
        values = _cell(row, f"{kind}Parameters").split(";")
        for number, value in enumerate(values, 1):
            placeholders[f"{kind}Parameter{number}_{observable}"] = value.strip()
    return placeholders


def overrides_of(conditions: pd.DataFrame, name: str) -> dict[str, str]:
    """The values that the condition `name` gives to the model's parameters, compartments and initial states."""
    row = conditions.loc[name]
    return {key: _cell(row, key) for key in conditions.columns if key != "conditionName" and _cell(row, key)}


def split_parameters(parameters: pd.DataFrame) -> tuple[dict[str, Bounded], dict[str, float]]:
    """The parameters to estimate, with their bounds; and the others, with their values. Equal bounds fix one."""
    free = {}
    for name, row in parameters.iterrows():
        if row["estimate"] and row["lowerBound"] < row["upperBound"]:
            free[name] = _bounds(row)

    fixed = {}
    for name, row in parameters.iterrows():
        if name not in free:
            fixed[name] = float(row["lowerBound"] if row["estimate"] else row["nominalValue"])
    return free, fixed


def _bounds(row: Any) -> Bounded:
    lower = float(row["lowerBound"])
    upper = float(row["upperBound"])
    if not np.isfinite([lower, upper]).all():
        raise unsupported(f"an infinite bound on '{row.name}'")
    return Bounded(lower, upper, logarithmic=lower > 0 and row["parameterScale"] != "lin")


def prior_text(row: Any, name: str) -> str | None:
    """A parameter's objective prior, as the key `prior` of an equations file would give it; or None."""
    kind = _cell(row, "objectivePriorType")
    arguments = _cell(row, "objectivePriorParameters")
    if not arguments:
        return None

    mean, sd = map(float, arguments.split(";"))
    scale = row["parameterScale"]
    if kind == "normal" or (kind == "parameterScaleNormal" and scale == "lin"):
        return f"normal({mean}, {sd})"
    if kind == "parameterScaleNormal":
        factor = _TO_NATURAL_LOG[scale]
        return f"lognormal({math.exp(mean * factor)}, {sd * factor})"
    raise unsupported(f"a {kind or 'uniform'} prior on '{name}'")

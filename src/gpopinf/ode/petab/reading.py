"""A PEtab problem (format 1) as equations and experiments. It needs the extra `petab`.

Each pair of a pre-equilibration and a simulation condition is an experiment. Each observable, with the values of its
placeholders, is a column.
"""

import logging
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import petab.v1 as petab

from gpopinf import expressions
from gpopinf.expressions import Tree
from gpopinf.ode.equations.schema import TIME, Equations
from gpopinf.ode.petab.multistart import PREDICTION, Bounded
from gpopinf.ode.petab.sbml import SbmlModel, formula_text, translate, unsupported
from gpopinf.reading.parsing.yaml_files import read_yaml
from gpopinf.runtime.errors import InputError

_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*(?![\w(])")
_DEEPEST = 50
_NARROW = 1e-9
_TO_NATURAL = {"lin": 1.0, "log": 1.0, "log10": math.log(10)}


@dataclass(frozen=True)
class PetabProblem:
    """`noise` has each measurement's sd, of its natural logarithm if it is log-normal, in the order of the `tables`."""

    equations: Equations
    tables: dict[str, pd.DataFrame]  # by experiment, with one measurement in each row
    noise: list[Tree]
    unknowns: dict[str, Bounded]  # the equations' parameters, and then those of the noise alone
    estimated: int  # how many of them the problem asks for


def read_petab(path: Any) -> PetabProblem:
    """The nominal values of the estimated parameters are not used."""
    source = _loaded(path)
    model, table = translate(source.model.sbml_document), source.parameter_df
    rows = _measurements(source)
    pairs = list(dict.fromkeys(zip(rows["before"], rows["during"], strict=True)))
    overrides = [
        [_overrides(source.condition_df, name) for name in (before or during, during)] for before, during in pairs
    ]
    model = SbmlModel(model.rates, model.rules, {k: text for k, text in model.values.items() if k not in table.index})
    starts = [model.rules | model.values | before | {TIME: "0"} for before, _ in overrides]

    parts = model.rules | {k: text for k, text in model.values.items() if k not in model.rates}
    for name in (name for name in model.values if name in parts):  # an initial assignment holds at the start alone
        parts[name] = _substituted(
            parts[name], model.rules | {k: model.values[k] for k in model.rates if k in model.values} | {TIME: "0"}
        )
    conditions: dict[str, list[float]] = {}
    for name in dict.fromkeys(name for pair in overrides for each in pair for name in each if name not in model.rates):
        if name in model.rules:
            raise unsupported(f"a condition for '{name}', which a rule assigns")
        before, during = ([pair[k].get(name, parts.get(name, name)) for pair in overrides] for k in (0, 1))
        parts[name] = _by_experiment(f"{name}_value", during, conditions)
        if before != during:
            parts[name] = (
                f"({parts[name]}) * step(t) + ({_by_experiment(f'{name}_before', before, conditions)}) * (1 - step(t))"
            )

    initial = [{state: _substituted(state, start) for state in model.rates} for start in starts]
    resets = [
        {state: _substituted(during[state], start | during) for state in model.rates if state in during}
        if before
        else own
        for (before, _), (_, during), start, own in zip(pairs, overrides, starts, initial, strict=True)
    ]
    settles, observe = rows["before"].any(), dict(zip(rows["column"], rows["formula"], strict=True))
    texts = [*model.rates.values(), *observe.values()]
    texts += [text for entry in [*initial, *(resets if settles else [])] for text in entry.values()]
    used = _closure(texts, parts)
    if unset := sorted(used - {*parts, *model.rates, *table.index, *conditions, TIME}):
        raise InputError(f"the PEtab problem gives no value for '{unset[0]}'.")

    rows["experiment"] = [pairs.index(pair) for pair in zip(rows["before"], rows["during"], strict=True)]
    rows = rows.sort_values(["experiment", "time"], kind="stable")
    free = {
        name: _bounded(row)
        for name, row in table.iterrows()
        if row["estimate"] and row["lowerBound"] < row["upperBound"]
    }
    fixed = {
        name: float(row["lowerBound" if row["estimate"] else "nominalValue"])
        for name, row in table.iterrows()
        if name not in free
    }
    numbers = {name: repr(value) for name, value in fixed.items()}
    noise = [
        _noise_tree(_substituted(text, parts | overrides[k][1] | numbers), free)
        for text, k in zip(rows["noise"], rows["experiment"], strict=True)
    ]
    unknowns = {name: each for name, each in free.items() if name in used}
    of_noise = {name: each for name, each in free.items() if name in expressions.names_in(("+", *noise)) - used}
    estimated, priors = len(unknowns | of_noise), {name: _prior(table.loc[name], name) for name in free}
    if any(priors[name] for name in of_noise):
        raise unsupported("a prior on a parameter of the noise")
    if not unknowns:  # equations need a parameter, so one is held between bounds that all but meet
        if (held := next((name for name in fixed if name in used), None)) is None:
            raise InputError("the PEtab problem's table of parameters has none that its model uses.")
        value = fixed.pop(held)
        unknowns = {held: Bounded(value, value + _NARROW * (abs(value) or 1), False)}
    equations = {
        "equations": model.rates,
        "parameters": {
            k: {"min": each.lower, "max": each.upper, "prior": priors.get(k)} for k, each in unknowns.items()
        },
        "constants": {name: value for name, value in fixed.items() if name in used},
        "define": {name: text for name, text in parts.items() if name in used},
        "initial": [entry | {"time": 0} for entry in initial],
        "steady_start": resets if settles else False,
        "observe": observe,
        "noise": dict(zip(rows["column"], rows["kind"], strict=True)),
        "group": False,
    }
    tables = {}
    for k, (before, during) in enumerate(pairs):
        own = rows[rows["experiment"] == k]
        columns = {name: own["measurement"].where(own["column"] == name).to_numpy() for name in observe}
        known = {name: values[k] for name, values in conditions.items() if name in used}
        shared = sum(other == during for _, other in pairs) > 1
        tables[f"{during} after {before}" if before and shared else during] = pd.DataFrame(
            {"time": own["time"].to_numpy()} | columns | known
        )
    return PetabProblem(Equations.parse(equations, str(path)), tables, noise, unknowns | of_noise, estimated)


def _loaded(path: Any) -> Any:
    config = read_yaml(path)
    if not isinstance(config, Mapping) or "format_version" not in config:
        raise InputError(f"{path} is not a PEtab problem. For a table of measurements, give --equations.")
    if str(config["format_version"]).split(".")[0] != "1":
        raise unsupported(f"format_version {config['format_version']}")
    if "://" in repr([config.get("parameter_file"), config.get("problems")]):
        raise InputError(f"{path} names a file by its address. Download it, and give its path.")
    messages: list[str] = []
    handler, logger = logging.Handler(logging.ERROR), logging.getLogger("petab")
    handler.emit = lambda record: messages.append(record.getMessage())  # type: ignore[method-assign]
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of its own use of pandas
            problem = petab.Problem.from_yaml(Path(path))
            faulty = petab.lint_problem(problem)
    except Exception as error:  # petab raises whatever its parsers do
        raise InputError(f"{path} cannot be read as a PEtab problem: {error}") from None
    finally:
        logger.removeHandler(handler)
    if faulty:
        raise InputError(f"{path} is not a valid PEtab problem: {'; '.join(messages[:3])}")
    return problem


def _cell(row: Any, name: str, default: str = "") -> str:
    return default if pd.isna(value := row.get(name)) or value == "" else str(value).strip()


def _measurements(source: Any) -> pd.DataFrame:
    """Each with its column's name and formula, and the formula of its noise."""
    rows, variants = [], dict[str, list[str]]()
    for _, row in source.measurement_df.iterrows():
        name = row["observableId"]
        observable = source.observable_df.loc[name]
        scale = _cell(observable, "observableTransformation", "lin")
        if (distribution := _cell(observable, "noiseDistribution", "normal")) != "normal":
            raise unsupported(f"{distribution} noise, for '{name}'")
        if not np.isfinite(row["time"]):
            raise unsupported(f"a measurement of '{name}' at steady state (time inf)")
        placeholders = {
            f"{kind}Parameter{k}_{name}": value.strip()
            for kind in ("observable", "noise")
            for k, value in enumerate(_cell(row, f"{kind}Parameters").split(";"), 1)
        }
        formula = _substituted(formula_text(observable["observableFormula"]), placeholders)
        if formula not in variants.setdefault(name, []):
            variants[name].append(formula)
        number = variants[name].index(formula) + 1
        noise = formula_text(observable["noiseFormula"])
        rows.append(
            {
                "before": _cell(row, "preequilibrationConditionId"),
                "during": _cell(row, "simulationConditionId"),
                "time": float(row["time"]),
                "measurement": float(row["measurement"]),
                "column": name if number == 1 else f"{name}_{number}",
                "formula": formula,
                "kind": "constant" if scale == "lin" else "log-normal",
                "noise": f"{_TO_NATURAL[scale]!r} * " + _substituted(noise, placeholders | {name: PREDICTION}),
            }
        )
    return pd.DataFrame(rows).dropna(subset="measurement")


def _overrides(conditions: pd.DataFrame, name: str) -> dict[str, str]:
    row = conditions.loc[name]
    return {key: _cell(row, key) for key in conditions.columns if key != "conditionName" and _cell(row, key)}


def _by_experiment(name: str, values: list[str], conditions: dict[str, list[float]]) -> str:
    """One expression that has each experiment's value, through columns that are added to `conditions`."""
    if len(set(values)) == 1:
        return values[0]
    terms, named = [], [text for text in dict.fromkeys(values) if _NAME.search(text)]
    numbers = [
        0.0 if text in named else float(expressions.evaluate(expressions.parse(text, [], name), {})) for text in values
    ]
    if any(numbers):
        conditions[name] = numbers
        terms.append(name)
    for k, text in enumerate(named, 1):
        conditions[f"{name}_{k}"] = [float(each == text) for each in values]
        terms.append(f"{name}_{k} * ({text})")
    return " + ".join(terms) or "0"


def _substituted(text: str, values: Mapping[str, str], depth: int = 0) -> str:
    """With each name that has a value replaced by it, until none is left."""
    if depth > _DEEPEST:
        raise InputError(f"the PEtab problem's `{text[:80]}` depends on itself.")
    return _NAME.sub(lambda x: f"({_substituted(values[x[0]], values, depth + 1)})" if x[0] in values else x[0], text)


def _closure(texts: Iterable[str], parts: Mapping[str, str]) -> set[str]:
    """The names that the texts use, directly or through `parts`."""
    used, pending = set[str](), list(texts)
    while pending:
        fresh = set(_NAME.findall(pending.pop())) - used
        used |= fresh
        pending += [parts[name] for name in fresh if name in parts]
    return used


def _noise_tree(text: str, parameters: Iterable[str]) -> Tree:
    names = [*parameters, PREDICTION]
    if others := [name for name in _NAME.findall(text) if name not in names]:
        raise unsupported(f"a noise formula that uses '{others[0]}' other than through its observable")
    return expressions.parse(text, names, "a noise formula")


def _bounded(row: Any) -> Bounded:
    lower, upper = float(row["lowerBound"]), float(row["upperBound"])
    if not np.isfinite([lower, upper]).all():
        raise unsupported(f"an infinite bound on '{row.name}'")
    return Bounded(lower, upper, lower > 0 and row["parameterScale"] != "lin")


def _prior(row: Any, name: str) -> str | None:
    kind, numbers = _cell(row, "objectivePriorType"), _cell(row, "objectivePriorParameters")
    if not numbers:
        return None
    (first, second), scale = map(float, numbers.split(";")), row["parameterScale"]
    if kind == "normal" or (kind == "parameterScaleNormal" and scale == "lin"):
        return f"normal({first}, {second})"
    if kind == "parameterScaleNormal":
        return f"lognormal({math.exp(first * _TO_NATURAL[scale])}, {second * _TO_NATURAL[scale]})"
    raise unsupported(f"a {kind or 'uniform'} prior on '{name}'")

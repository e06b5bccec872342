"""A PEtab problem (format 1) as equations and experiments. It needs the extra `petab`.

Each pair of a pre-equilibration and a simulation condition is an experiment. Each observable, with the values of its
placeholders, is a column.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from gpopinf import expressions
from gpopinf.expressions import Tree
from gpopinf.ode.equations.schema import TIME, Equations
from gpopinf.ode.petab.files import load_problem, measurement_table, overrides_of, prior_text, split_parameters
from gpopinf.ode.petab.formulas import names_reached, names_used, substitute
from gpopinf.ode.petab.multistart import PREDICTION, Bounded
from gpopinf.ode.petab.sbml import SbmlModel, translate, unsupported
from gpopinf.runtime.errors import InputError

_PINNED_WIDTH = 1e-9  # the relative distance between the bounds of a parameter that is estimated only in form


@dataclass(frozen=True)
class PetabProblem:
    """A PEtab problem in the terms of this package.

    `noise` has each measurement's standard deviation, in the order of the `tables`. For log-normal noise it is that
    of the natural logarithm.
    """

    equations: Equations
    tables: dict[str, pd.DataFrame]  # by experiment, with one measurement in each row
    noise: list[Tree]
    unknowns: dict[str, Bounded]  # the equations' parameters, and then those of the noise alone
    estimated: int  # how many of them the problem asks for


class _Experiment(NamedTuple):
    """The names of an experiment's two conditions, and the values that each of them overrides."""

    preequilibration: str  # empty if there is none
    simulation: str
    initial_overrides: dict[str, str]  # of the pre-equilibration, or else of the simulation
    simulation_overrides: dict[str, str]


class _Dynamics(NamedTuple):
    """The model's formulas under the experiments' conditions."""

    rates: dict[str, str]
    definitions: dict[str, str]  # the named parts
    conditions: dict[str, list[float]]  # columns that are added to the tables, with a value for each experiment
    initial: list[dict[str, str]]  # each experiment's initial states
    resets: list[dict[str, str]]  # the states that each experiment sets after its steady start


def read_petab(path: Any) -> PetabProblem:
    """Read a PEtab problem from its YAML file. The nominal values of the estimated parameters are not used."""
    source = load_problem(path)
    model = translate(source.model.sbml_document)
    parameter_table = source.parameter_df
    rows = measurement_table(source)
    experiments, row_experiments = _experiments(rows, source.condition_df)
    rows["experiment"] = row_experiments

    # The table of parameters overrides the model's own values.
    values = {name: text for name, text in model.values.items() if name not in parameter_table.index}
    dynamics = _dynamics(SbmlModel(model.rates, model.rules, values), experiments)
    has_steady_start = any(experiment.preequilibration for experiment in experiments)
    observe = dict(zip(rows["column"], rows["formula"], strict=True))
    used = _used_names(dynamics, observe.values(), has_steady_start, parameter_table.index)

    rows = rows.sort_values(["experiment", "time"], kind="stable")
    free, fixed = split_parameters(parameter_table)
    fixed_texts = {name: repr(value) for name, value in fixed.items()}
    noise = []
    for text, k in zip(rows["noise"], rows["experiment"], strict=True):
        known = dynamics.definitions | experiments[k].simulation_overrides | fixed_texts
        noise.append(_noise_tree(substitute(text, known), free))

    model_unknowns = {name: bounds for name, bounds in free.items() if name in used}
    noise_only_names = expressions.names_in(("+", *noise)) - used
    noise_unknowns = {name: bounds for name, bounds in free.items() if name in noise_only_names}
    estimated_count = len(model_unknowns) + len(noise_unknowns)
    priors = {name: prior_text(parameter_table.loc[name], name) for name in free}
    if any(priors[name] for name in noise_unknowns):
        raise unsupported("a prior on a parameter of the noise")

    constants = {name: value for name, value in fixed.items() if name in used}
    if not model_unknowns:
        model_unknowns = _pin_first_constant(constants)
    parameters = {
        name: {"min": bounds.lower, "max": bounds.upper, "prior": priors.get(name)}
        for name, bounds in model_unknowns.items()
    }
    equations = {
        "equations": dynamics.rates,
        "parameters": parameters,
        "constants": constants,
        "define": {name: text for name, text in dynamics.definitions.items() if name in used},
        "initial": [entry | {"time": 0} for entry in dynamics.initial],
        "steady_start": dynamics.resets if has_steady_start else False,
        "observe": observe,
        "noise": dict(zip(rows["column"], rows["kind"], strict=True)),
        "group": False,
    }
    conditions = {name: column for name, column in dynamics.conditions.items() if name in used}
    return PetabProblem(
        equations=Equations.parse(equations, str(path)),
        tables=_experiment_tables(rows, experiments, list(observe), conditions),
        noise=noise,
        unknowns=model_unknowns | noise_unknowns,
        estimated=estimated_count,
    )


def _experiments(rows: pd.DataFrame, condition_table: pd.DataFrame) -> tuple[list[_Experiment], list[int]]:
    """The experiments, in the order of their first measurements; and the index of each row's experiment."""
    row_pairs = list(zip(rows["preequilibration"], rows["simulation"], strict=True))
    pairs = list(dict.fromkeys(row_pairs))
    experiments = []
    for preequilibration, simulation in pairs:
        initial_overrides = overrides_of(condition_table, preequilibration or simulation)
        simulation_overrides = overrides_of(condition_table, simulation)
        experiments.append(_Experiment(preequilibration, simulation, initial_overrides, simulation_overrides))
    return experiments, [pairs.index(pair) for pair in row_pairs]


def _dynamics(model: SbmlModel, experiments: list[_Experiment]) -> _Dynamics:
    definitions, conditions = _definitions(model, experiments)

    start_values = [
        model.rules | model.values | experiment.initial_overrides | {TIME: "0"} for experiment in experiments
    ]
    initial = [{state: substitute(state, values) for state in model.rates} for values in start_values]

    # After a pre-equilibration, only the states that the simulation condition gives are set anew. An experiment
    # without one sets them all, which undoes the steady start that the other experiments need.
    resets = []
    for experiment, values, initial_states in zip(experiments, start_values, initial, strict=True):
        if experiment.preequilibration:
            overrides = experiment.simulation_overrides
            states = [state for state in model.rates if state in overrides]
            resets.append({state: substitute(overrides[state], values | overrides) for state in states})
        else:
            resets.append(initial_states)
    return _Dynamics(model.rates, definitions, conditions, initial, resets)


def _definitions(model: SbmlModel, experiments: list[_Experiment]) -> tuple[dict[str, str], dict[str, list[float]]]:
    """The formula of each name that is not a state, and the columns through which it depends on the experiment."""
    # An initial assignment is evaluated at the start alone, so it uses the initial states and time zero.
    initial_states = {state: model.values[state] for state in model.rates if state in model.values}
    start_values = model.rules | initial_states | {TIME: "0"}
    definitions = dict(model.rules)
    for name, text in model.values.items():
        if name not in model.rates:
            definitions[name] = substitute(text, start_values)

    overridden: dict[str, str] = {}
    for experiment in experiments:
        overridden |= experiment.initial_overrides | experiment.simulation_overrides

    conditions: dict[str, list[float]] = {}
    for name in overridden:
        if name in model.rates:
            continue
        if name in model.rules:
            raise unsupported(f"a condition for '{name}', which a rule assigns")
        default = definitions.get(name, name)
        values_before = [experiment.initial_overrides.get(name, default) for experiment in experiments]
        values_during = [experiment.simulation_overrides.get(name, default) for experiment in experiments]

        formula = _by_experiment(f"{name}_value", values_during, conditions)
        if values_before != values_during:  # a steady start is computed just before time zero
            formula_before = _by_experiment(f"{name}_before", values_before, conditions)
            formula = f"({formula}) * step(t) + ({formula_before}) * (1 - step(t))"
        definitions[name] = formula
    return definitions, conditions


def _by_experiment(name: str, values: list[str], conditions: dict[str, list[float]]) -> str:
    """One formula that has each experiment's entry of `values`, through columns that are added to `conditions`.

    The values that are numbers share the column `name`. Each other value gets an indicator column.
    """
    if len(set(values)) == 1:
        return values[0]

    symbolic_values = [text for text in dict.fromkeys(values) if names_used(text)]
    numbers = []
    for text in values:
        if text in symbolic_values:
            numbers.append(0.0)
        else:
            numbers.append(float(expressions.evaluate(expressions.parse(text, [], name), {})))

    terms = []
    if any(numbers):
        conditions[name] = numbers
        terms.append(name)
    for k, text in enumerate(symbolic_values, 1):
        conditions[f"{name}_{k}"] = [float(value == text) for value in values]
        terms.append(f"{name}_{k} * ({text})")
    return " + ".join(terms) or "0"


def _used_names(
    dynamics: _Dynamics, observed: Iterable[str], has_steady_start: bool, parameters: Iterable[str]
) -> set[str]:
    """The names on which the predictions depend. Each of them must have a value."""
    texts = [*dynamics.rates.values(), *observed]
    for entry in dynamics.initial:
        texts += entry.values()
    if has_steady_start:
        for entry in dynamics.resets:
            texts += entry.values()

    used = names_reached(texts, dynamics.definitions)
    defined = {*dynamics.definitions, *dynamics.rates, *parameters, *dynamics.conditions, TIME}
    if undefined := sorted(used - defined):
        raise InputError(f"the PEtab problem gives no value for '{undefined[0]}'.")
    return used


def _noise_tree(text: str, parameters: Iterable[str]) -> Tree:
    """Parse a formula of the noise, which may use only the estimated `parameters` and the prediction."""
    names = [*parameters, PREDICTION]
    for name in names_used(text):
        if name not in names:
            raise unsupported(f"a noise formula that uses '{name}' other than through its observable")
    return expressions.parse(text, names, "a noise formula")


def _pin_first_constant(constants: dict[str, float]) -> dict[str, Bounded]:
    """Remove the first of the `constants`, and return it as an unknown between bounds that all but meet.

    Equations need at least one parameter, even if the problem estimates none.
    """
    if not constants:
        raise InputError("the PEtab problem's table of parameters has none that its model uses.")
    name = next(iter(constants))
    value = constants.pop(name)
    return {name: Bounded(value, value + _PINNED_WIDTH * (abs(value) or 1), logarithmic=False)}


def _experiment_tables(
    rows: pd.DataFrame, experiments: list[_Experiment], observed: list[str], conditions: dict[str, list[float]]
) -> dict[str, pd.DataFrame]:
    """Each experiment's table, by its label: the time, the `observed` columns and the `conditions`."""
    simulations = [experiment.simulation for experiment in experiments]
    tables = {}
    for k, experiment in enumerate(experiments):
        measurements = rows[rows["experiment"] == k]
        columns: dict[str, Any] = {"time": measurements["time"].to_numpy()}
        for name in observed:
            columns[name] = measurements["measurement"].where(measurements["column"] == name).to_numpy()
        for name, values in conditions.items():
            columns[name] = values[k]

        label = experiment.simulation
        if experiment.preequilibration and simulations.count(experiment.simulation) > 1:
            label = f"{experiment.simulation} after {experiment.preequilibration}"
        tables[label] = pd.DataFrame(columns)
    return tables

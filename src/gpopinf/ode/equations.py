"""The equations file: its schema, and its check against itself."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from gpopinf import expressions
from gpopinf.errors import InputError, suggestion
from gpopinf.expressions import Tree
from gpopinf.settings import Moment, Section

TIME = "t"
_MOST_NAMES = 200
Noise = Literal["auto", "constant", "proportional", "equal"]


def _text(value: Any) -> Any:
    return repr(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _parameters(value: Any) -> Any:
    """A list of names, a mapping, or a list that mixes the two. A bare number is a guess."""
    entries = value.split(",") if isinstance(value, str) else value if isinstance(value, list) else [value]
    merged: dict[str, Any] = {}
    for entry in entries:
        for name, details in (entry if isinstance(entry, Mapping) else {str(entry).strip(): None}).items():
            if name in merged:
                raise ValueError(f"'{name}' is listed twice")
            merged[name] = details if isinstance(details, Mapping) else {"guess": details}
    return merged


def _or_empty(value: Any) -> Any:
    return {} if value is None else value


def _per_experiment(value: Any) -> Any:
    return value if isinstance(value, list) else [_or_empty(value)]


class Unknown(Section):
    """A parameter or an initial state to estimate."""

    guess: float | None = None
    min: float | None = Field(default=None, allow_inf_nan=True)
    max: float | None = Field(default=None, allow_inf_nan=True)

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and upper bound, infinite where not given."""
        return -np.inf if self.min is None else self.min, np.inf if self.max is None else self.max

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        low, high = self.bounds
        if not low < high:
            raise ValueError("min must be below max; put a known value under constants")
        if self.guess is not None and not low <= self.guess <= high:
            raise ValueError("the guess lies outside min and max")
        return self


Expression = Annotated[str, BeforeValidator(_text)]


class Equations(Section):
    """The contents of an equations file."""

    equations: Annotated[dict[str, Expression], Field(min_length=1, max_length=_MOST_NAMES)]
    parameters: Annotated[dict[str, Unknown], BeforeValidator(_parameters), Field(min_length=1, max_length=_MOST_NAMES)]
    constants: Annotated[dict[str, float], BeforeValidator(_or_empty)] = {}
    initial: Annotated[list[dict[str, Unknown | Moment | None]], BeforeValidator(_per_experiment)] = [{}]
    observe: Annotated[dict[str, Expression], BeforeValidator(_or_empty)] = {}
    noise: Noise = "auto"

    @property
    def states(self) -> list[str]:
        """The states' names, in the order of their equations."""
        return list(self.equations)

    @property
    def columns(self) -> list[str]:
        """The columns to look for in the data."""
        return list(self.observe or self.equations)

    def initial_of(self, experiment: int) -> dict[str, Any]:
        """An experiment's entry of `initial`. A single entry serves them all."""
        return self.initial[experiment if len(self.initial) > 1 else 0]


class ParsedEquations:
    """Equations as trees, once the inputs' names and the observed columns are known."""

    def __init__(self, spec: Equations, inputs: list[str], columns: list[str]) -> None:
        self.spec, self.inputs, self.columns = spec, inputs, columns
        self.states, self.parameters = spec.states, list(spec.parameters)
        self.names = self._checked_names()
        hint = " Declare a new name under `parameters` or `constants`, or give it as a column of --inputs."
        self.rates = [
            expressions.parse(text, self.names, f"the equation for {state}", hint)
            for state, text in spec.equations.items()
        ]
        self.observed = [
            expressions.parse(spec.observe.get(column, column), self.names, f"observe: {column}") for column in columns
        ]
        used = set().union(*map(expressions.names_in, [*self.rates, *self.observed, *self._initial_trees()]))
        if idle := [name for name in self.parameters if name not in used]:
            raise InputError(f"the parameter '{idle[0]}' appears in no equation, so the data cannot determine it.")

    def _checked_names(self) -> list[str]:
        roles = {TIME: "time", "time": "time"}
        groups = {"state": self.states, "input": self.inputs, "parameter": self.parameters}
        for role, names in (groups | {"constant": list(self.spec.constants)}).items():
            for name in names:
                if role != "input" and not re.fullmatch(expressions.NAME, name):
                    raise InputError(f"the {role} '{name}' needs a name made of letters, digits and underscores.")
                if name in roles:
                    raise InputError(f"the name '{name}' is used twice, as {roles[name]} and as {role}.")
                roles[name] = role
        return [name for name in roles if name != "time"]

    def _initial_trees(self) -> list[Tree]:
        return [tree for entry in self.initial_states for tree in entry.values() if not isinstance(tree, Unknown)]

    @cached_property
    def initial_states(self) -> list[dict[str, Tree | Unknown]]:
        """For each entry of `initial`, each state's value: an expression in the parameters, or an unknown."""
        known = [*self.parameters, *self.spec.constants]
        result = []
        for entry in self.spec.initial:
            for name in entry.keys() - {"time", *self.states}:
                raise InputError(f"initial: '{name}' is not a state. {suggestion(name, [*self.states, 'time'])}")
            values = {state: Unknown() if entry.get(state) is None else entry[state] for state in self.states}
            result.append(
                {
                    state: expressions.parse(value, known, f"initial: {state}") if isinstance(value, str) else value
                    for state, value in values.items()
                }
            )
        return result  # type: ignore[return-value]

    def initial_of(self, experiment: int) -> dict[str, Tree | Unknown]:
        """An experiment's entry of `initial_states`."""
        return self.initial_states[experiment if len(self.initial_states) > 1 else 0]

    def column_of(self, state: str) -> int | None:
        """The column that observes this state itself, if one does."""
        return self.observed.index(state) if state in self.observed else None

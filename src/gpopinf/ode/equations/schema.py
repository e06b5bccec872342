"""The equations file: its schema, and its check against itself."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from gpopinf import expressions
from gpopinf.expressions import DELAY, Tree
from gpopinf.ode.equations.priors import prior_of
from gpopinf.options.kinds import Moment
from gpopinf.runtime.errors import InputError, suggestion
from gpopinf.settings import Section

TIME = "t"
_MOST_NAMES = 200
INCREASE = "increase"
NOISE_KINDS = ("auto", "constant", "proportional", "equal", "log-normal", "poisson", "negative-binomial")
COUNTS = ("poisson", "negative-binomial")
_MOST_OPERATIONS, _DEEPEST_PART = 5000, 30  # parts that use parts could otherwise grow without limit
_NOT_VALUES = ("named part", "reported quantity")
_HINT = " Declare a new name under `parameters` or `constants`, or give it as a column of the data or of --inputs."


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


def _as_list(value: Any) -> Any:
    return [] if value is None else value if isinstance(value, list) else [value]


def _noise_kind(value: Any) -> str:
    """However its words are joined: lognormal, Log_Normal and log-normal are one."""
    for kind in NOISE_KINDS:
        if re.sub(r"[-_ ]", "", str(value).lower()) == kind.replace("-", ""):
            return kind
    raise ValueError(f"should be one of {', '.join(NOISE_KINDS)}; or, for a column, {{sd: its column of errors}}")


def _noise(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return _noise_kind("auto" if value is None else value)
    if set(value) == {"sd"} and value["sd"] not in NOISE_KINDS:
        raise ValueError("say which column has these errors, as in {y: {sd: y_sd}}")
    return {name: kind if isinstance(kind, Mapping) else _noise_kind(kind) for name, kind in value.items()}


class KnownErrors(Section):
    """Gaussian noise whose standard deviation is a number, or is in a column."""

    sd: Annotated[float, Field(gt=0)] | str


class Unknown(Section):
    """A parameter or an initial state to estimate."""

    prior: str | None = None
    guess: float | None = None
    min: float | None = Field(default=None, allow_inf_nan=True)
    max: float | None = Field(default=None, allow_inf_nan=True)

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and upper bound, infinite where neither the user nor the prior gives one."""
        low, high = prior_of(self.prior).support if self.prior else (-np.inf, np.inf)
        return low if self.min is None else max(low, self.min), high if self.max is None else min(high, self.max)

    @property
    def expected(self) -> float | None:
        """The guess, or else the prior's median."""
        return prior_of(self.prior).median if self.guess is None and self.prior else self.guess

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        low, high = self.bounds
        if not low < high:
            raise ValueError("min must be below max, and within any prior; put a known value under constants")
        if self.guess is not None and not low <= self.guess <= high:
            raise ValueError("the guess lies outside min and max")
        return self


class Parameter(Unknown):
    """An unknown that the experiments share, unless `each` has its own, or it `varies` about a typical value."""

    each: bool = False
    varies: bool = False

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.each and self.varies:
            raise ValueError("give `each` or `varies`, not both")
        return self


Expression = Annotated[str, BeforeValidator(_text)]
Expressions = Annotated[dict[str, Expression], BeforeValidator(_or_empty), Field(max_length=_MOST_NAMES)]


class Equations(Section):
    """The contents of an equations file."""

    equations: Annotated[dict[str, Expression], Field(min_length=1, max_length=_MOST_NAMES)]
    parameters: Annotated[
        dict[str, Parameter], BeforeValidator(_parameters), Field(min_length=1, max_length=_MOST_NAMES)
    ]
    constants: Annotated[dict[str, float], BeforeValidator(_or_empty)] = {}
    initial: Annotated[list[dict[str, Unknown | Moment | None]], BeforeValidator(_per_experiment)] = [{}]
    observe: Annotated[dict[str, Expression], BeforeValidator(_or_empty)] = {}
    noise: Annotated[str | dict[str, KnownErrors | str], BeforeValidator(_noise)] = "auto"
    define: Expressions = {}
    report: Expressions = {}
    doses: Expressions = {}
    group: str | Literal[False] | None = None  # False: the rows are one experiment, whatever they look like
    cumulated: Annotated[list[str], BeforeValidator(_as_list)] = []
    process_noise: Annotated[list[str], BeforeValidator(_as_list)] = []
    steady_start: bool | list[dict[str, Expression]] = False  # a list has each experiment's states to set afterwards

    @model_validator(mode="after")
    def _known_columns(self) -> Self:
        for key, names in (("noise", {} if isinstance(self.noise, str) else self.noise), ("cumulated", self.cumulated)):
            for name in (name for name in names if name not in self.columns):
                raise ValueError(f"{key}: '{name}' is not an observed column. {suggestion(name, self.columns)}")
        for name in (name for name in self.process_noise if name not in self.equations):
            raise ValueError(f"process_noise: '{name}' is not a state. {suggestion(name, self.states)}")
        return self

    @property
    def varying(self) -> list[str]:
        """The parameters that vary between experiments about a typical value."""
        return [name for name, parameter in self.parameters.items() if parameter.varies]

    @property
    def states(self) -> list[str]:
        """The states' names, in the order of their equations."""
        return list(self.equations)

    @property
    def columns(self) -> list[str]:
        """The columns to look for in the data."""
        return list(self.observe or self.equations)

    @property
    def conditions(self) -> list[str]:
        """The names that the expressions use and the file does not declare: columns of the data, or inputs."""
        initial = [v for entry in self.initial for name, v in entry.items() if isinstance(v, str) and name != "time"]
        resets = [] if isinstance(self.steady_start, bool) else self.steady_start
        tables = (self.equations, self.observe, self.define, self.report, *resets)
        return self._undeclared([*(text for table in tables for text in table.values()), *initial])

    @property
    def dose_columns(self) -> list[str]:
        """The names that only `doses` uses: columns of the table of doses."""
        return [name for name in self._undeclared(self.doses.values()) if name not in self.conditions]

    def _undeclared(self, texts: Iterable[str]) -> list[str]:
        declared = {TIME, "time", "pi", *self.equations, *self.parameters, *self.constants, *self.define}
        names = dict.fromkeys(name for text in texts for name in expressions.names_in_text(text))
        return [name for name in names if name not in declared]

    def noise_of(self, column: str) -> str:
        """One of `NOISE_KINDS`, or "known"."""
        kind = self.noise if isinstance(self.noise, str) else self.noise.get(column, "auto")
        return kind if isinstance(kind, str) else "known"

    @property
    def known_errors(self) -> dict[str, float | str]:
        """For each column whose errors are known: their standard deviation, or the column that holds it."""
        kinds = {} if isinstance(self.noise, str) else self.noise
        return {name: kind.sd for name, kind in kinds.items() if isinstance(kind, KnownErrors)}

    def initial_of(self, experiment: int) -> dict[str, Any]:
        """An experiment's entry of `initial`. A single entry serves them all."""
        return self.initial[experiment if len(self.initial) > 1 else 0]


class Increase(NamedTuple):
    """One `increase(total)` in an observed expression, where `name` stands for it."""

    name: str
    total: Tree
    column: int


class ParsedEquations:
    """Equations as trees, once the names of the inputs, the observed columns and the conditions are known."""

    def __init__(self, spec: Equations, inputs: list[str], columns: list[str], conditions: Sequence[str] = ()) -> None:
        self.spec, self.inputs, self.columns, self.conditions = spec, inputs, columns, list(conditions)
        self.states, self.parameters = spec.states, list(spec.parameters)
        self.names = self._checked_names()
        self._fixed = [*self.parameters, *self.conditions, *spec.constants]  # these do not change in time
        self._parts: dict[str, tuple[Tree, int]] = {}
        self.rates = [self._tree(text, f"the equation for {q}", is_rate=True) for q, text in spec.equations.items()]
        self.resets = self._resets()
        self.increases: list[Increase] = []
        self.observed = [self._observed(name, column) for column, name in enumerate(columns)]
        self.jumps = self._jumps()
        report = {name: self._tree(text, f"report: {name}", over_paths=True) for name, text in spec.report.items()}
        self.over_paths = {name: tree for name, tree in report.items() if expressions.is_over_paths(tree)}
        report = {name: tree for name, tree in report.items() if name not in self.over_paths}
        self.derived = {name: tree for name, tree in report.items() if expressions.names_in(tree) <= {*self._fixed}}
        self.reported = {name: tree for name, tree in report.items() if name not in self.derived}  # these are series
        initial = [tree for entry in self.initial_states for tree in entry.values() if not isinstance(tree, Unknown)]
        trees = [*self.rates, *self.observed, *(each.total for each in self.increases), *self.jumps, *initial]
        trees += [tree for entry in self.resets for tree in entry.values()]
        used = set().union(*map(expressions.names_in, trees))
        if idle := [name for name in self.parameters if name not in used]:
            raise InputError(f"the parameter '{idle[0]}' appears in no equation, so the data cannot determine it.")

    def _checked_names(self) -> list[str]:
        spec, roles = self.spec, {TIME: "time", "time": "time"}
        groups = {"state": self.states, "input": self.inputs, "parameter": self.parameters}
        groups |= {"constant": list(spec.constants), "condition": self.conditions, "named part": list(spec.define)}
        groups["reported quantity"] = [name for name, text in spec.report.items() if text.strip() != name]
        for role, names in groups.items():
            for name in names:
                if role not in ("input", "reported quantity") and not re.fullmatch(expressions.NAME, name):
                    raise InputError(f"the {role} '{name}' needs a name made of letters, digits and underscores.")
                if name in roles:
                    raise InputError(f"the name '{name}' is used twice, as {roles[name]} and as {role}.")
                roles[name] = role
        return [name for name, role in roles.items() if name != "time" and role not in _NOT_VALUES]

    def _tree(
        self,
        text: str,
        where: str,
        names: Sequence[str] | None = None,
        increases: bool = False,
        over_paths: bool = False,
        is_rate: bool = False,
    ) -> Tree:
        """With each named part in its place. It may use `names`, or by default all of them."""
        known = [*self.names, *(names or []), *self.spec.define]
        tree, size = self._expanded(expressions.parse(text, known, where, _HINT, [INCREASE, DELAY], over_paths), ())
        if size > _MOST_OPERATIONS:
            raise InputError(f"{where}: with its named parts written out, it has over {_MOST_OPERATIONS} operations.")
        tree = self._delayed(tree, None, where)
        if not is_rate and has_operation(tree, DELAY):
            raise InputError(f"{where}: an input can be delayed only in a state's equation.")
        if not increases and has_operation(tree, INCREASE):
            raise InputError(f"{where}: {INCREASE}() is a rise between observations, so it belongs under `observe`.")
        if names is not None and (changing := sorted(expressions.names_in(tree) - {*names})):
            raise InputError(f"{where}: it cannot use '{changing[0]}', which changes in time.")
        return tree

    def _expanded(self, tree: Tree, within: tuple[str, ...]) -> tuple[Tree, int]:
        """The tree without named parts, and the number of its operations."""
        if isinstance(tree, tuple):
            operands, sizes = zip(*(self._expanded(operand, within) for operand in tree[1:]), strict=True)
            return (tree[0], *operands), 1 + sum(sizes)
        if not isinstance(tree, str) or tree not in self.spec.define:
            return tree, 0
        if tree in within:
            raise InputError(f"define: '{tree}' depends on itself, through {' → '.join([*within, tree])}.")
        if len(within) >= _DEEPEST_PART:
            raise InputError(f"define: '{within[0]}' is nested more than {_DEEPEST_PART} parts deep.")
        if tree not in self._parts:
            known = [*self.names, *self.spec.define]
            own = expressions.parse(self.spec.define[tree], known, f"define: {tree}", _HINT, [INCREASE, DELAY])
            self._parts[tree] = self._expanded(own, (*within, tree))
        return self._parts[tree]

    def _delayed(self, tree: Tree, lag: Tree | None, where: str) -> Tree:
        """The tree as it was `lag` earlier. Each delay that is left in it is of one input."""
        if isinstance(tree, tuple) and tree[0] == DELAY:
            if has_operation(tree[2], DELAY) or expressions.names_in(tree[2]) - {*self._fixed}:
                raise InputError(f"{where}: the lag of {DELAY}() cannot change in time.")
            return self._delayed(tree[1], tree[2] if lag is None else ("+", lag, tree[2]), where)
        if isinstance(tree, tuple):
            return (tree[0], *(self._delayed(operand, lag, where) for operand in tree[1:]))
        if lag is None:
            return tree
        if tree in self.states:
            raise InputError(
                f"{where}: {DELAY}() is for an input or the time, and '{tree}' is a state. "
                "Pass it through a chain of further states instead."
            )
        return ("+", TIME, ("*", -1.0, lag)) if tree == TIME else (DELAY, tree, lag) if tree in self.inputs else tree

    def _resets(self) -> list[dict[str, Tree]]:
        """For each entry of `steady_start`, the states that are set anew once all have settled."""
        entries = [] if isinstance(self.spec.steady_start, bool) else self.spec.steady_start
        for name in (name for entry in entries for name in entry if name not in self.states):
            raise InputError(f"steady_start: '{name}' is not a state. {suggestion(name, self.states)}")
        return [
            {name: self._tree(text, f"steady_start: {name}", self._fixed) for name, text in entry.items()}
            for entry in entries
        ]

    def _observed(self, name: str, column: int) -> Tree:
        def named(tree: Tree) -> Tree:
            if not isinstance(tree, tuple):
                return tree
            if tree[0] != INCREASE:
                return (tree[0], *map(named, tree[1:]))
            if has_operation(tree[1], INCREASE):
                raise InputError(f"observe: {name}: one {INCREASE}() cannot hold another.")
            self.increases.append(Increase(f"increase {len(self.increases)}", tree[1], column))
            return self.increases[-1].name

        return named(self._tree(self.spec.observe.get(name, name), f"observe: {name}", increases=True))

    def _jumps(self) -> list[Tree]:
        """What a dose adds to each state."""
        doses, names = self.spec.doses, [*self._fixed, *self.spec.dose_columns]
        for name in (name for name in doses if name not in self.states):
            raise InputError(f"doses: '{name}' is not a state. {suggestion(name, self.states)}")
        return [self._tree(doses[name], f"doses: {name}", names) if name in doses else 0.0 for name in self.states]

    @cached_property
    def initial_states(self) -> list[dict[str, Tree | Unknown]]:
        """For each entry of `initial`, each state's value: an expression in the parameters, or an unknown."""
        result = []
        for entry in self.spec.initial:
            for name in entry.keys() - {"time", *self.states}:
                raise InputError(f"initial: '{name}' is not a state. {suggestion(name, [*self.states, 'time'])}")
            # A state that settles forgets where it began, so there is nothing to estimate.
            absent = 0.0 if self.spec.steady_start else Unknown()
            values = {state: absent if entry.get(state) is None else entry[state] for state in self.states}
            result.append(
                {
                    state: self._tree(value, f"initial: {state}", self._fixed) if isinstance(value, str) else value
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


def has_operation(tree: Tree, name: str) -> bool:
    """Whether the tree uses this function anywhere."""
    return isinstance(tree, tuple) and (tree[0] == name or any(has_operation(each, name) for each in tree[1:]))

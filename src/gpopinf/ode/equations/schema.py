"""The equations file: its schema, and its expressions as trees that have been checked against one another."""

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
INCREASE = "increase"
NOISE_KINDS = ("auto", "constant", "proportional", "equal", "log-normal", "poisson", "negative-binomial")
COUNTS = ("poisson", "negative-binomial")

_MOST_NAMES = 200
# Without these two limits, named parts that use other parts could make an expression grow without bound.
_MOST_OPERATIONS = 5000
_DEEPEST_NESTING = 30
_ROLES_WITHOUT_VALUES = ("named part", "reported quantity")
_UNKNOWN_NAME_HINT = (
    " Declare a new name under `parameters` or `constants`, or give it as a column of the data or of --inputs."
)


def _text(value: Any) -> Any:
    """Accept a bare number as an expression."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return repr(value) if is_number else value


def _parameters(value: Any) -> Any:
    """Accept a list of names, a mapping, or a list that mixes the two. A bare number is a guess."""
    if isinstance(value, str):
        entries = value.split(",")
    elif isinstance(value, list):
        entries = value
    else:
        entries = [value]

    merged: dict[str, Any] = {}
    for entry in entries:
        details_by_name = entry if isinstance(entry, Mapping) else {str(entry).strip(): None}
        for name, details in details_by_name.items():
            if name in merged:
                raise ValueError(f"'{name}' is listed twice")
            merged[name] = details if isinstance(details, Mapping) else {"guess": details}
    return merged


def _or_empty(value: Any) -> Any:
    return {} if value is None else value


def _per_experiment(value: Any) -> Any:
    return value if isinstance(value, list) else [_or_empty(value)]


def _as_list(value: Any) -> Any:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def _noise_kind(value: Any) -> str:
    """The entry of `NOISE_KINDS` that is meant: lognormal, Log_Normal and log-normal are the same."""
    letters = re.sub(r"[-_ ]", "", str(value).lower())
    for kind in NOISE_KINDS:
        if letters == kind.replace("-", ""):
            return kind
    raise ValueError(f"should be one of {', '.join(NOISE_KINDS)}; or, for a column, {{sd: its column of errors}}")


def _noise(value: Any) -> Any:
    """Accept one kind of noise for all the columns, or a mapping from columns to kinds or known errors."""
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
        if self.min is not None:
            low = max(low, self.min)
        if self.max is not None:
            high = min(high, self.max)
        return low, high

    @property
    def expected(self) -> float | None:
        """The guess, or else the prior's median."""
        if self.guess is None and self.prior:
            return prior_of(self.prior).median
        return self.guess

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
    def _not_each_and_varies(self) -> Self:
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
        noise_columns = [] if isinstance(self.noise, str) else list(self.noise)
        for key, names in (("noise", noise_columns), ("cumulated", self.cumulated)):
            for name in names:
                if name not in self.columns:
                    raise ValueError(f"{key}: '{name}' is not an observed column. {suggestion(name, self.columns)}")
        for name in self.process_noise:
            if name not in self.equations:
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
        resets = [] if isinstance(self.steady_start, bool) else self.steady_start
        texts: list[str] = []
        for table in (self.equations, self.observe, self.define, self.report, *resets):
            texts += table.values()
        for entry in self.initial:
            texts += [value for name, value in entry.items() if isinstance(value, str) and name != "time"]
        return self._undeclared(texts)

    @property
    def dose_columns(self) -> list[str]:
        """The names that only `doses` uses: columns of the table of doses."""
        return [name for name in self._undeclared(self.doses.values()) if name not in self.conditions]

    def _undeclared(self, texts: Iterable[str]) -> list[str]:
        """The names in `texts` that the file does not declare, in the order of their first use."""
        declared = {TIME, "time", "pi", *self.equations, *self.parameters, *self.constants, *self.define}
        names = dict.fromkeys(name for text in texts for name in expressions.names_in_text(text))
        return [name for name in names if name not in declared]

    def noise_of(self, column: str) -> str:
        """The column's kind of noise: one of `NOISE_KINDS`, or "known"."""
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
    """One `increase(total)` in the expression that `column` observes. In that tree, `name` stands for it."""

    name: str
    total: Tree
    column: int


class ParsedEquations:
    """Equations as trees, once the names of the inputs, the observed columns and the conditions are known."""

    def __init__(self, spec: Equations, inputs: list[str], columns: list[str], conditions: Sequence[str] = ()) -> None:
        self.spec = spec
        self.inputs = inputs
        self.columns = columns
        self.conditions = list(conditions)
        self.states = spec.states
        self.parameters = list(spec.parameters)
        self.names = self._checked_names()
        self._time_invariant = [*self.parameters, *self.conditions, *spec.constants]
        self._expanded_parts: dict[str, tuple[Tree, int]] = {}

        self.rates = [
            self._parse(text, f"the equation for {state}", allow_delay=True) for state, text in spec.equations.items()
        ]
        self.resets = self._parse_resets()
        self.increases: list[Increase] = []
        self.observed = [self._parse_observed(name, column) for column, name in enumerate(columns)]
        self.jumps = self._parse_jumps()

        # The entries of `report` are of three kinds.
        self.over_paths: dict[str, Tree] = {}  # functions of a whole path, such as its maximum
        self.derived: dict[str, Tree] = {}  # constants
        self.reported: dict[str, Tree] = {}  # time series
        for name, text in spec.report.items():
            tree = self._parse(text, f"report: {name}", allow_over_paths=True)
            if expressions.is_over_paths(tree):
                self.over_paths[name] = tree
            elif expressions.names_in(tree) <= set(self._time_invariant):
                self.derived[name] = tree
            else:
                self.reported[name] = tree

        self._check_parameters_are_used()

    def _checked_names(self) -> list[str]:
        """The names that have a value in an expression. Every declared name must be valid and have only one role."""
        spec = self.spec
        names_by_role = {
            "state": self.states,
            "input": self.inputs,
            "parameter": self.parameters,
            "constant": list(spec.constants),
            "condition": self.conditions,
            "named part": list(spec.define),
            "reported quantity": [name for name, text in spec.report.items() if text.strip() != name],
        }
        roles = {TIME: "time", "time": "time"}
        for role, names in names_by_role.items():
            for name in names:
                if role not in ("input", "reported quantity") and not re.fullmatch(expressions.NAME, name):
                    raise InputError(f"the {role} '{name}' needs a name made of letters, digits and underscores.")
                if name in roles:
                    raise InputError(f"the name '{name}' is used twice, as {roles[name]} and as {role}.")
                roles[name] = role
        return [name for name, role in roles.items() if name != "time" and role not in _ROLES_WITHOUT_VALUES]

    def _check_parameters_are_used(self) -> None:
        trees = [*self.rates, *self.observed, *self.jumps]
        trees += [increase.total for increase in self.increases]
        for initial in self.initial_states:
            trees += [value for value in initial.values() if not isinstance(value, Unknown)]
        for reset in self.resets:
            trees += reset.values()

        used = set().union(*map(expressions.names_in, trees))
        for name in self.parameters:
            if name not in used:
                raise InputError(f"the parameter '{name}' appears in no equation, so the data cannot determine it.")

    def _check_are_states(self, names: Iterable[str], key: str) -> None:
        for name in names:
            if name not in self.states:
                raise InputError(f"{key}: '{name}' is not a state. {suggestion(name, self.states)}")

    def _parse(
        self,
        text: str,
        where: str,
        allowed_names: Sequence[str] | None = None,
        allow_increase: bool = False,
        allow_over_paths: bool = False,
        allow_delay: bool = False,
    ) -> Tree:
        """Parse an expression, and write out its named parts. Messages call it `where`.

        It may use `allowed_names`, or by default every name.
        """
        known = [*self.names, *(allowed_names or []), *self.spec.define]
        tree = expressions.parse(text, known, where, _UNKNOWN_NAME_HINT, [INCREASE, DELAY], allow_over_paths)
        tree, operation_count = self._expand_parts(tree, ())
        if operation_count > _MOST_OPERATIONS:
            raise InputError(f"{where}: with its named parts written out, it has over {_MOST_OPERATIONS} operations.")

        tree = self._distribute_delays(tree, None, where)
        if not allow_delay and has_operation(tree, DELAY):
            raise InputError(f"{where}: an input can be delayed only in a state's equation.")
        if not allow_increase and has_operation(tree, INCREASE):
            raise InputError(f"{where}: {INCREASE}() is a rise between observations, so it belongs under `observe`.")
        if allowed_names is not None:
            forbidden = sorted(expressions.names_in(tree) - set(allowed_names))
            if forbidden:
                raise InputError(f"{where}: it cannot use '{forbidden[0]}', which changes in time.")
        return tree

    def _expand_parts(self, tree: Tree, enclosing: tuple[str, ...]) -> tuple[Tree, int]:
        """The tree without named parts, and the number of its operations. It lies within the parts `enclosing`."""
        if isinstance(tree, tuple):
            expanded = [self._expand_parts(operand, enclosing) for operand in tree[1:]]
            operands, operation_counts = zip(*expanded, strict=True)
            return (tree[0], *operands), 1 + sum(operation_counts)
        if not isinstance(tree, str) or tree not in self.spec.define:
            return tree, 0

        part = tree
        if part in enclosing:
            raise InputError(f"define: '{part}' depends on itself, through {' → '.join([*enclosing, part])}.")
        if len(enclosing) >= _DEEPEST_NESTING:
            raise InputError(f"define: '{enclosing[0]}' is nested more than {_DEEPEST_NESTING} parts deep.")
        if part not in self._expanded_parts:
            known = [*self.names, *self.spec.define]
            text = self.spec.define[part]
            definition = expressions.parse(text, known, f"define: {part}", _UNKNOWN_NAME_HINT, [INCREASE, DELAY])
            self._expanded_parts[part] = self._expand_parts(definition, (*enclosing, part))
        return self._expanded_parts[part]

    def _distribute_delays(self, tree: Tree, lag: Tree | None, where: str) -> Tree:
        """The tree as it was `lag` earlier, with delays moved down to the leaves, so that each is of one input."""
        if isinstance(tree, tuple) and tree[0] == DELAY:
            inner_lag = tree[2]
            if has_operation(inner_lag, DELAY) or expressions.names_in(inner_lag) - set(self._time_invariant):
                raise InputError(f"{where}: the lag of {DELAY}() cannot change in time.")
            total_lag = inner_lag if lag is None else ("+", lag, inner_lag)
            return self._distribute_delays(tree[1], total_lag, where)
        if isinstance(tree, tuple):
            return (tree[0], *(self._distribute_delays(operand, lag, where) for operand in tree[1:]))

        if lag is None:
            return tree
        if tree in self.states:
            raise InputError(
                f"{where}: {DELAY}() is for an input or the time, and '{tree}' is a state. "
                "Pass it through a chain of further states instead."
            )
        if tree == TIME:
            return ("+", TIME, ("*", -1.0, lag))
        if tree in self.inputs:
            return (DELAY, tree, lag)
        return tree

    def _parse_resets(self) -> list[dict[str, Tree]]:
        """For each entry of `steady_start`, the states that are set anew once all have settled."""
        entries = [] if isinstance(self.spec.steady_start, bool) else self.spec.steady_start
        for entry in entries:
            self._check_are_states(entry, "steady_start")

        resets = []
        for entry in entries:
            trees = {}
            for state, text in entry.items():
                trees[state] = self._parse(text, f"steady_start: {state}", self._time_invariant)
            resets.append(trees)
        return resets

    def _parse_observed(self, name: str, column: int) -> Tree:
        """The expression that a column observes. Each increase() in it is added to `increases`, and becomes a name."""

        def extract_increases(tree: Tree) -> Tree:
            if not isinstance(tree, tuple):
                return tree
            if tree[0] != INCREASE:
                return (tree[0], *map(extract_increases, tree[1:]))
            if has_operation(tree[1], INCREASE):
                raise InputError(f"observe: {name}: one {INCREASE}() cannot hold another.")
            increase = Increase(name=f"increase {len(self.increases)}", total=tree[1], column=column)
            self.increases.append(increase)
            return increase.name

        text = self.spec.observe.get(name, name)
        return extract_increases(self._parse(text, f"observe: {name}", allow_increase=True))

    def _parse_jumps(self) -> list[Tree]:
        """What a dose adds to each state."""
        doses = self.spec.doses
        allowed_names = [*self._time_invariant, *self.spec.dose_columns]
        self._check_are_states(doses, "doses")

        jumps: list[Tree] = []
        for state in self.states:
            if state in doses:
                jumps.append(self._parse(doses[state], f"doses: {state}", allowed_names))
            else:
                jumps.append(0.0)
        return jumps

    @cached_property
    def initial_states(self) -> list[dict[str, Tree | Unknown]]:
        """For each entry of `initial`, each state's value: an expression in the parameters, or an unknown."""
        return [self._parse_initial(entry) for entry in self.spec.initial]

    def _parse_initial(self, entry: Mapping[str, Any]) -> dict[str, Tree | Unknown]:
        for name in entry:
            if name != "time" and name not in self.states:
                raise InputError(f"initial: '{name}' is not a state. {suggestion(name, [*self.states, 'time'])}")

        # A state that settles forgets where it began, so there is nothing to estimate.
        default = 0.0 if self.spec.steady_start else Unknown()
        values: dict[str, Tree | Unknown] = {}
        for state in self.states:
            value = entry.get(state)
            if value is None:
                values[state] = default
            elif isinstance(value, str):
                values[state] = self._parse(value, f"initial: {state}", self._time_invariant)
            else:
                values[state] = value
        return values

    def initial_of(self, experiment: int) -> dict[str, Tree | Unknown]:
        """An experiment's entry of `initial_states`."""
        return self.initial_states[experiment if len(self.initial_states) > 1 else 0]

    def column_of(self, state: str) -> int | None:
        """The column that observes this state itself, if one does."""
        return self.observed.index(state) if state in self.observed else None


def has_operation(tree: Tree, name: str) -> bool:
    """Whether the tree uses this function anywhere."""
    if not isinstance(tree, tuple):
        return False
    return tree[0] == name or any(has_operation(operand, name) for operand in tree[1:])

"""An SBML model as expressions in the syntax of an equations file. What those cannot express is refused by name."""

import math
from dataclasses import dataclass
from typing import Any

import libsbml

from gpopinf.runtime.errors import InputError

_FUNCTIONS = {  # from the name in SBML to that in an equations file
    **{name: name for name in ("exp", "ln", "abs", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
}
_VARIADIC = {  # operations with any number of operands: the separator, and the value for none
    libsbml.AST_PLUS: (" + ", "0"),
    libsbml.AST_TIMES: (" * ", "1"),
    libsbml.AST_LOGICAL_AND: (" * ", "1"),
}
_TEMPLATES = {  # by the type of node and the number of its operands; true is 1 and false is 0
    (libsbml.AST_NAME_TIME, 0): "t",
    (libsbml.AST_CONSTANT_PI, 0): repr(math.pi),
    (libsbml.AST_CONSTANT_E, 0): repr(math.e),
    (libsbml.AST_CONSTANT_TRUE, 0): "1",
    (libsbml.AST_CONSTANT_FALSE, 0): "0",
    (libsbml.AST_MINUS, 1): "(-{0})",
    (libsbml.AST_MINUS, 2): "({0} - {1})",
    (libsbml.AST_DIVIDE, 2): "({0} / {1})",
    (libsbml.AST_POWER, 2): "({0} ^ {1})",
    (libsbml.AST_FUNCTION_POWER, 2): "({0} ^ {1})",
    (libsbml.AST_FUNCTION_ROOT, 1): "sqrt({0})",
    (libsbml.AST_FUNCTION_ROOT, 2): "({1} ^ (1 / {0}))",
    (libsbml.AST_FUNCTION_LOG, 1): "log10({0})",
    (libsbml.AST_FUNCTION_LOG, 2): "(log({1}) / log({0}))",
    (libsbml.AST_FUNCTION_MIN, 2): "min({0}, {1})",
    (libsbml.AST_FUNCTION_MAX, 2): "max({0}, {1})",
    (libsbml.AST_RELATIONAL_GEQ, 2): "step({0} - {1})",
    (libsbml.AST_RELATIONAL_LEQ, 2): "step({1} - {0})",
    (libsbml.AST_RELATIONAL_LT, 2): "(1 - step({0} - {1}))",
    (libsbml.AST_RELATIONAL_GT, 2): "(1 - step({1} - {0}))",
    (libsbml.AST_RELATIONAL_EQ, 2): "(step({0} - {1}) * step({1} - {0}))",
    (libsbml.AST_RELATIONAL_NEQ, 2): "(1 - step({0} - {1}) * step({1} - {0}))",
    (libsbml.AST_LOGICAL_NOT, 1): "(1 - {0})",
    (libsbml.AST_LOGICAL_OR, 2): "max({0}, {1})",
}


@dataclass(frozen=True)
class SbmlModel:
    """A model's expressions as text. A species is a concentration, unless it has only substance units."""

    rates: dict[str, str]  # the time derivative of each state
    rules: dict[str, str]  # assignments that hold at all times, including each reaction's rate
    values: dict[str, str]  # of each state and each constant, at the start


def unsupported(what: str) -> InputError:
    """The error for a part of a problem that the equations cannot express."""
    return InputError(f"the PEtab problem has {what}, which gpopinf cannot express.")


def translate(document: Any) -> SbmlModel:
    """Translate a libsbml document, which is left as it is."""
    document = document.clone()
    _convert(document, "expandFunctionDefinitions")  # a function that remains is refused where it is used
    if not _convert(document, "promoteLocalParameters"):
        raise unsupported("local parameters that cannot be made global")
    model = document.getModel()
    _refuse_unsupported(model)

    rules = {rule.getVariable(): _text(rule.getMath()) for rule in model.getListOfRules() if rule.isAssignment()}
    rates = {rule.getVariable(): _text(rule.getMath()) for rule in model.getListOfRules() if rule.isRate()}
    values = {}
    for parameter in model.getListOfParameters():
        if parameter.isSetValue():
            values[parameter.getId()] = repr(parameter.getValue())
    for compartment in model.getListOfCompartments():
        values[compartment.getId()] = repr(compartment.getSize() if compartment.isSetSize() else 1.0)

    reaction_rates, fluxes = _reactions(model)
    rules |= reaction_rates
    for species in model.getListOfSpecies():
        name = species.getId()
        initial_value = _initial_value(species)
        if initial_value is not None:
            values[name] = initial_value
        if name not in rules and name not in rates:
            rates[name] = _species_rate(species, fluxes.get(name, []))

    for assignment in model.getListOfInitialAssignments():
        values[assignment.getSymbol()] = _text(assignment.getMath())
    return SbmlModel(rates, rules, {name: text for name, text in values.items() if name not in rules})


def _convert(document: Any, option: str) -> bool:
    """Apply one of libsbml's conversions in place, and return whether it succeeded."""
    properties = libsbml.ConversionProperties()
    properties.addOption(option, True)
    return bool(document.convert(properties) == libsbml.LIBSBML_OPERATION_SUCCESS)


def _initial_value(species: Any) -> str | None:
    """A species' initial amount or concentration, whichever it is measured in; or None if it has neither."""
    compartment = species.getCompartment()
    is_amount = species.getHasOnlySubstanceUnits()
    if species.isSetInitialConcentration():
        concentration = repr(species.getInitialConcentration())
        return f"{concentration} * {compartment}" if is_amount else concentration
    if species.isSetInitialAmount():
        amount = repr(species.getInitialAmount())
        return amount if is_amount else f"{amount} / {compartment}"
    return None


def _species_rate(species: Any, fluxes: list[str]) -> str:
    """The time derivative of a species, given the amounts per unit of time that the reactions add to it."""
    if species.getBoundaryCondition() or species.getConstant() or not fluxes:
        return "0"
    total = f"({' + '.join(fluxes)})"
    return total if species.getHasOnlySubstanceUnits() else f"{total} / {species.getCompartment()}"


def _reactions(model: Any) -> tuple[dict[str, str], dict[str, list[str]]]:
    """Each reaction's rate; and for each species, the terms that the reactions add to its amount's derivative."""
    reaction_rates = {}
    fluxes: dict[str, list[str]] = {}
    for reaction in model.getListOfReactions():
        name = reaction.getId()
        if not reaction.isSetKineticLaw() or (reaction.isSetFast() and reaction.getFast()):
            raise unsupported(f"a reaction, '{name}', that is fast or has no kinetic law")
        reaction_rates[name] = _text(reaction.getKineticLaw().getMath())

        for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for reference in references:
                coefficient = sign * _stoichiometry(model, reference, name)
                fluxes.setdefault(reference.getSpecies(), []).append(f"{coefficient!r} * {name}")
    return reaction_rates, fluxes


def _stoichiometry(model: Any, reference: Any, reaction: str) -> float:
    """The stoichiometric coefficient of a reactant or a product, which is one by default."""
    name = reference.getId()
    is_assigned = reference.isSetId() and (model.getRule(name) or model.getInitialAssignment(name))
    if reference.isSetStoichiometryMath() or is_assigned:
        raise unsupported(f"a stoichiometry that is not a number, in '{reaction}'")
    stoichiometry: float = reference.getStoichiometry()
    return 1.0 if math.isnan(stoichiometry) else stoichiometry


def _refuse_unsupported(model: Any) -> None:
    if model.getNumEvents():
        raise unsupported(f"an SBML event, '{model.getEvent(0).getId()}'")
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise unsupported("an algebraic rule")
    for compartment in model.getListOfCompartments():
        if model.getRule(compartment.getId()):
            raise unsupported(f"a compartment whose size changes, '{compartment.getId()}'")
    if any(element.isSetConversionFactor() for element in [model, *model.getListOfSpecies()]):
        raise unsupported("a conversion factor")
    composition = model.getPlugin("comp")
    if composition and composition.getNumSubmodels():
        raise unsupported("submodels")


def formula_text(formula: Any) -> str:
    """Translate a formula of PEtab's tables, in which log is the natural logarithm and ** is a power."""
    settings = libsbml.L3ParserSettings()
    settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_LN)
    node = libsbml.parseL3FormulaWithSettings(str(formula).replace("**", "^"), settings)
    if node is None:
        raise unsupported(f"the formula `{formula}`")
    return _text(node)


def _text(node: Any) -> str:
    """Translate a node of libsbml's syntax tree."""
    if node is None:
        raise unsupported("a rule or a kinetic law without mathematics")
    kind = node.getType()
    operands = [_text(node.getChild(k)) for k in range(node.getNumChildren())]

    if node.isNumber():
        return f"({node.getValue()!r})"
    if kind == libsbml.AST_NAME:
        return str(node.getName())
    if kind in _VARIADIC:
        separator, identity = _VARIADIC[kind]
        return f"({separator.join(operands) or identity})"
    if (kind, len(operands)) in _TEMPLATES:
        return _TEMPLATES[kind, len(operands)].format(*operands)
    if kind == libsbml.AST_FUNCTION_PIECEWISE:
        # The operands are pairs of a value and its condition, and then perhaps the value that holds otherwise.
        text = operands.pop() if len(operands) % 2 else "0"
        pieces = list(zip(operands[::2], operands[1::2], strict=True))
        for value, condition in reversed(pieces):
            text = f"({condition} * {value} + (1 - {condition}) * {text})"
        return text
    if kind != libsbml.AST_FUNCTION and node.getName() in _FUNCTIONS:
        return f"{_FUNCTIONS[node.getName()]}({operands[0]})"
    raise unsupported(f"the function '{node.getName()}', in `{libsbml.formulaToL3String(node)}`")

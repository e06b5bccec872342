"""An SBML model as expressions in the text of an equations file. What those cannot say is refused by name."""

import math
from dataclasses import dataclass
from typing import Any

import libsbml

from gpopinf.runtime.errors import InputError

_FUNCTIONS = {
    **{name: name for name in ("exp", "ln", "abs", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"arcsin": "asin", "arccos": "acos", "arctan": "atan"},
}
_JOINED = {  # each with its value for no operands
    libsbml.AST_PLUS: (" + ", "0"),
    libsbml.AST_TIMES: (" * ", "1"),
    libsbml.AST_LOGICAL_AND: (" * ", "1"),
}
_FORMS = {  # by the type of node and the number of its operands; truth is 1 and falsehood 0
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
    """A species is a concentration, unless it has only substance units."""

    rates: dict[str, str]  # by state
    rules: dict[str, str]  # these hold at all times
    values: dict[str, str]  # of each state and each constant, at the start


def unsupported(what: str) -> InputError:
    """The error for a part of a problem that the equations cannot express."""
    return InputError(f"the PEtab problem has {what}, which gpopinf cannot express.")


def translate(document: Any) -> SbmlModel:
    """From a libsbml document, which is left as it is."""
    document = document.clone()
    for option in ("expandFunctionDefinitions", "promoteLocalParameters"):
        properties = libsbml.ConversionProperties()
        properties.addOption(option, True)
        if document.convert(properties) != libsbml.LIBSBML_OPERATION_SUCCESS and option.startswith("promote"):
            raise unsupported("local parameters that cannot be made global")
    model = document.getModel()
    _refuse_the_rest(model)
    rules = {rule.getVariable(): _text(rule.getMath()) for rule in model.getListOfRules() if rule.isAssignment()}
    rates = {rule.getVariable(): _text(rule.getMath()) for rule in model.getListOfRules() if rule.isRate()}
    values = {each.getId(): repr(each.getValue()) for each in model.getListOfParameters() if each.isSetValue()}
    values |= {
        each.getId(): repr(each.getSize() if each.isSetSize() else 1.0) for each in model.getListOfCompartments()
    }
    flows = _flows(model, rules)
    for species in model.getListOfSpecies():
        name, room, is_amount = species.getId(), species.getCompartment(), species.getHasOnlySubstanceUnits()
        if species.isSetInitialConcentration():
            values[name] = f"{species.getInitialConcentration()!r}" + f" * {room}" * is_amount
        elif species.isSetInitialAmount():
            values[name] = f"{species.getInitialAmount()!r}" + f" / {room}" * (not is_amount)
        if name not in rules and name not in rates:
            terms = [] if species.getBoundaryCondition() or species.getConstant() else flows.get(name, [])
            rates[name] = f"({' + '.join(terms)})" + f" / {room}" * (not is_amount) if terms else "0"
    values |= {each.getSymbol(): _text(each.getMath()) for each in model.getListOfInitialAssignments()}
    return SbmlModel(rates, rules, {name: text for name, text in values.items() if name not in rules})


def _flows(model: Any, rules: dict[str, str]) -> dict[str, list[str]]:
    """What the reactions add to each species. Their rates are added to `rules`."""
    flows: dict[str, list[str]] = {}
    for reaction in model.getListOfReactions():
        name = reaction.getId()
        if not reaction.isSetKineticLaw() or (reaction.isSetFast() and reaction.getFast()):
            raise unsupported(f"a reaction, '{name}', that is fast or has no kinetic law")
        rules[name] = _text(reaction.getKineticLaw().getMath())
        for sign, parts in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for part in parts:
                assigned = part.isSetId() and (model.getRule(part.getId()) or model.getInitialAssignment(part.getId()))
                if part.isSetStoichiometryMath() or assigned:
                    raise unsupported(f"a stoichiometry that is not a number, in '{name}'")
                count = 1.0 if math.isnan(part.getStoichiometry()) else part.getStoichiometry()
                flows.setdefault(part.getSpecies(), []).append(f"{sign * count!r} * {name}")
    return flows


def _refuse_the_rest(model: Any) -> None:
    for event in model.getListOfEvents():
        raise unsupported(f"an SBML event, '{event.getId()}'")
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise unsupported("an algebraic rule")
    for compartment in (each for each in model.getListOfCompartments() if model.getRule(each.getId())):
        raise unsupported(f"a compartment whose size changes, '{compartment.getId()}'")
    if any(each.isSetConversionFactor() for each in [model, *model.getListOfSpecies()]):
        raise unsupported("a conversion factor")
    if (plugin := model.getPlugin("comp")) and plugin.getNumSubmodels():
        raise unsupported("submodels")


def formula_text(formula: Any) -> str:
    """A formula of PEtab's tables, in which log is the natural logarithm and ** is a power."""
    settings = libsbml.L3ParserSettings()
    settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_LN)
    if (node := libsbml.parseL3FormulaWithSettings(str(formula).replace("**", "^"), settings)) is None:
        raise unsupported(f"the formula `{formula}`")
    return _text(node)


def _text(node: Any) -> str:
    if node is None:
        raise unsupported("a rule or a kinetic law without mathematics")
    kind, operands = node.getType(), [_text(node.getChild(k)) for k in range(node.getNumChildren())]
    if node.isNumber():
        return f"({node.getValue()!r})"
    if kind == libsbml.AST_NAME:
        return str(node.getName())
    if kind in _JOINED:
        return f"({_JOINED[kind][0].join(operands) or _JOINED[kind][1]})"
    if (kind, len(operands)) in _FORMS:
        return _FORMS[kind, len(operands)].format(*operands)
    if kind == libsbml.AST_FUNCTION_PIECEWISE:
        text = operands.pop() if len(operands) % 2 else "0"
        for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=True))):
            text = f"({condition} * {value} + (1 - {condition}) * {text})"
        return text
    if kind != libsbml.AST_FUNCTION and node.getName() in _FUNCTIONS:
        return f"{_FUNCTIONS[node.getName()]}({operands[0]})"
    raise unsupported(f"the function '{node.getName()}', in `{libsbml.formulaToL3String(node)}`")

"""Which groups of settings each command takes, under the titles of its help."""

from gpopinf.options.forecasting import Drawing, Scenario
from gpopinf.options.learning import Integrated, Methodical, Seeded, Smoothing, Tuning, Weighing, Window
from gpopinf.options.ode import OdeEstimation
from gpopinf.options.option import Option, options_of
from gpopinf.options.parametric import Exploring, Fidelities, Quantified, Suggesting, Supplied, Updating
from gpopinf.options.reading import Driven, Reading
from gpopinf.options.reduced import Reduced


class Learning(Methodical, Window, Tuning, Weighing, Smoothing, Seeded, Integrated):
    """What `fit` and `estimate` share."""


_READING = {"reading data": options_of(Reading)}
_LEARNING = {"the fit": options_of(Driven, Learning)}
GROUPS = {
    "fit": {"the reduced model": options_of(Reduced, Supplied, Fidelities, Quantified), **_LEARNING, **_READING},
    "estimate": {"the equations": options_of(OdeEstimation), **_LEARNING, **_READING},
    "predict": {"the forecast": options_of(Scenario, Drawing, Quantified, Seeded, Integrated), **_READING},
    "suggest": {"the suggestions": options_of(Suggesting, Seeded)},
    "explore": {"the question": options_of(Quantified, Exploring, Seeded) | {"times": options_of(Scenario)["times"]}},
    "update": {"the new measurements": options_of(Updating), **_READING},
    "show": _READING,
    "plot": _READING,
}


def arguments_of(command: str) -> dict[str, Option]:
    """A command's settings, by the names of its function's arguments."""
    groups = GROUPS.get(command, {}).values()
    return {argument_name(name, option): option for group in groups for name, option in group.items()}


def argument_name(name: str, option: Option) -> str:
    """A setting's name as an argument of its function.

    That is its name in the config, without any prefix that its flag lacks: `forecast_inputs` becomes `inputs`.
    """
    flag_name = option.flag[2:].replace("-", "_")
    return flag_name if name.endswith(flag_name) else name

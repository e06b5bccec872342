"""The command line's options. Values stay text here; `gpopinf.settings` checks them."""

import argparse
from typing import Any, NoReturn

from gpopinf._version import __version__
from gpopinf.options.commands import GROUPS, argument_name, arguments_of
from gpopinf.options.option import Option
from gpopinf.runtime.errors import InputError, suggestion

_EXAMPLES = {
    None: """gpopinf fit snapshots.nc --until 0.15 -o model.nc
gpopinf estimate cases.csv --equations sir.yaml -o model.nc
gpopinf predict model.nc -o forecast.nc
gpopinf plot forecast.nc --data snapshots.nc -o forecast.png
gpopinf init study && cd study && gpopinf run --cores 2""",
    "fit": """gpopinf fit snapshots.nc --until 0.15 -o model.nc
gpopinf fit a.nc b.nc --inputs a.csv --inputs b.csv --lift "w=q**2" -o model.nc
gpopinf fit flow.npy --dt 0.005 --time-axis last --split v,p,zeta --method paper --rank 6 -o model.nc""",
    "estimate": """gpopinf estimate cases.csv --equations sir.yaml -o model.nc
gpopinf estimate run1.csv run2.csv --equations kinetics.yaml -o model.nc""",
    "predict": """gpopinf predict model.nc --times 0:0.15:301 -o forecast.nc
gpopinf predict model.nc --start today.csv --inputs plan.csv -o forecast.csv""",
    "update": "gpopinf update model.nc sensors.csv -o newer.nc",
    "suggest": """gpopinf suggest --ranges k=0.01:0.05,h=0.3:1.2 --count 12
gpopinf suggest model.nc --count 3 --for peak
gpopinf suggest model.nc --among candidates.csv --json
gpopinf suggest model.nc --sensors 3""",
    "explore": """gpopinf explore model.nc --quantity "peak=max(T)" --limit "peak<390" -o explored.nc
gpopinf explore model.nc --vary "k=normal(0.03,0.005)" --vary h=0.8 -o explored.nc""",
    "show": """gpopinf show model.nc --json
gpopinf show measurements.csv""",
    "plot": """gpopinf plot model.nc -o diagnostics.png
gpopinf plot forecast.nc --data snapshots.nc -o forecast.pdf""",
    "init": """gpopinf init study
gpopinf init --paper reproduction""",
    "run": """gpopinf run --cores 2
gpopinf run --cores 2 sweep --config noise=[0.01,0.05]""",
}
_VALUE_FLAGS = [option.flag for command in GROUPS for option in arguments_of(command).values() if option.placeholder]
_OTHER_FLAGS = ["--equations", "--output", "--json", "--as-equations", "--data", "--paper"]  # these are not settings


class _Parser(argparse.ArgumentParser):
    """A parser that raises InputError instead of exiting, with a hint for an unknown flag."""

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments: --"):
            flag = message.split()[2].partition("=")[0]
            known_flags = _VALUE_FLAGS + _OTHER_FLAGS
            hint = "It belongs to another command." if flag in known_flags else suggestion(flag, known_flags)
            message += ". " + hint
        full_stop = "" if message.endswith("?") else "."
        raise InputError(f"{message.rstrip('.')}{full_stop} See `{self.prog} --help`.")


def _parser_keywords(command: str | None, description: str) -> dict[str, Any]:
    """The arguments of ArgumentParser for a command, or for the whole program if `command` is None."""
    examples = "\n".join(f"  {line}" for line in _EXAMPLES[command].splitlines())
    return {
        "description": description,
        "epilog": "examples:\n" + examples,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def _help_text(option: Option) -> str:
    notes = []
    if option.repeat:
        notes.append("repeatable")
    if option.default_text:
        notes.append(f"default: {option.default_text}")

    text = option.help
    if notes:
        text += f" ({'; '.join(notes)})"
    # The backticks are Markdown for the manual, and argparse reads % as a format.
    return text.replace("`", "").replace("%", "%%")


def _add_option(group: argparse._ArgumentGroup, name: str, option: Option) -> None:
    """Add a setting's flag. An empty placeholder marks a switch, and None a setting that has no flag."""
    if option.placeholder:
        action = "append" if option.repeat else "store"
        group.add_argument(option.flag, dest=name, action=action, metavar=option.placeholder, help=_help_text(option))
    elif option.placeholder is not None:
        group.add_argument(option.flag, action="store_const", const=True, help=_help_text(option))


def _add_command(commands: Any, name: str, purpose: str, output_help: str | None = None) -> argparse.ArgumentParser:
    """Add a command with the flags of its settings, and with a required --output if `output_help` is given."""
    keywords = _parser_keywords(name, purpose.capitalize() + ".")
    parser: argparse.ArgumentParser = commands.add_parser(name, help=purpose, **keywords)
    if output_help:
        parser.add_argument("-o", "--output", required=True, metavar="FILE", help=output_help)
    for title, options in GROUPS.get(name, {}).items():
        group = parser.add_argument_group(title)
        for setting, option in options.items():
            _add_option(group, argument_name(setting, option), option)
    return parser


def _add_model_commands(commands: Any) -> None:
    """Add the commands that fit a model or compute with one."""
    fit = _add_command(commands, "fit", "learn a reduced model from snapshots", "the model, as NetCDF")
    estimate = _add_command(
        commands, "estimate", "estimate the parameters of your own equations", "the model, as NetCDF"
    )
    estimate.add_argument("--equations", metavar="FILE", help="the ODE, as YAML; leave it out for a PEtab problem")
    for parser in (fit, estimate):
        parser.add_argument("data", nargs="+", metavar="DATA", help="one file per trajectory, or the steps of one")

    predict = _add_command(
        commands, "predict", "forecast from a model", "the forecast: .nc, .csv, .pvd, .xdmf, .npz or .mat"
    )
    predict.add_argument("model", metavar="MODEL")

    update = _add_command(commands, "update", "take later measurements into a model", "the newer model, as NetCDF")
    update.add_argument("model", metavar="MODEL")
    update.add_argument("data", nargs="+", metavar="DATA", help="they may cover only some points or columns")

    suggest = _add_command(commands, "suggest", "give the parameters to simulate next, or the places to measure")
    suggest.add_argument("model", nargs="?", metavar="MODEL", help="not needed for a first design, from --ranges")
    suggest.add_argument("--json", action="store_true", help="print JSON")

    explore = _add_command(
        commands, "explore", "find what uncertain parameters do, and which matter", "the answers, as NetCDF"
    )
    explore.add_argument("model", metavar="MODEL")


def _add_viewing_commands(commands: Any) -> None:
    show = _add_command(commands, "show", "summarise a model, a forecast, or a data file as it was understood")
    show.add_argument("--json", action="store_true", help="print JSON")
    show.add_argument(
        "--as-equations", action="store_true", help="print a model's learned equations, as a file for estimate"
    )

    plot = _add_command(
        commands, "plot", "draw a model's diagnostics, a forecast, or data", "the figure: .png, .pdf, .svg or .gif"
    )
    plot.add_argument("--data", metavar="FILE", help="observations to draw over a forecast")

    for parser in (show, plot):
        parser.add_argument(
            "file", nargs="+", metavar="FILE", help="a model or a forecast; or data, which may be several files"
        )


def _add_workflow_commands(commands: Any) -> None:
    init = _add_command(commands, "init", "write a commented config.yaml and a small example")
    init.add_argument("folder", nargs="?", default=".", metavar="DIR")
    init.add_argument("--paper", action="store_true", help="write the config that reproduces the paper")

    run = _add_command(commands, "run", "run the workflow in the current folder")
    run.add_argument("arguments", nargs="*", metavar="SNAKEMAKE ARGUMENTS")


def build_parser() -> argparse.ArgumentParser:
    """The parser of all the commands, each with the flags of its groups in `options.commands`."""
    description = "Learn a dynamical model, with error bars, from sparse and noisy data."
    parser = _Parser("gpopinf", **_parser_keywords(None, description))
    parser.add_argument("--version", action="version", version=f"gpopinf {__version__}")

    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_model_commands(commands)
    _add_viewing_commands(commands)
    _add_workflow_commands(commands)
    return parser


def parse_arguments(arguments: list[str]) -> dict[str, Any]:
    """The command and the options that were given, by their names in the settings."""
    # Whatever follows `run` is for Snakemake, except a lone request for help.
    if arguments[:1] == ["run"] and arguments[1:] not in (["-h"], ["--help"]):
        return {"command": "run", "arguments": arguments[1:]}
    parsed = build_parser().parse_args(_join_negative_values(arguments))
    return {name: value for name, value in vars(parsed).items() if value is not None}


def _join_negative_values(arguments: list[str]) -> list[str]:
    """Rewrite `--flag -1:1:5` as `--flag=-1:1:5`, because argparse would take -1:1:5 or -1e3 for a flag."""
    joined: list[str] = []
    for argument in arguments:
        is_negative = argument[:1] == "-" and argument[1:2] in tuple("0123456789.")
        if is_negative and joined and joined[-1] in _VALUE_FLAGS:
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined

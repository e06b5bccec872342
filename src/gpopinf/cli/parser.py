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
    "show": "gpopinf show model.nc --json\ngpopinf show measurements.csv",
    "plot": "gpopinf plot model.nc -o diagnostics.png\ngpopinf plot forecast.nc --data snapshots.nc -o forecast.pdf",
    "init": "gpopinf init study\ngpopinf init --paper reproduction",
    "run": "gpopinf run --cores 2\ngpopinf run --cores 2 sweep --config noise=[0.01,0.05]",
}
_FLAGS = [option.flag for command in GROUPS for option in arguments_of(command).values() if option.placeholder]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments: --"):
            flag = message.split()[2].partition("=")[0]
            known = [*_FLAGS, "--equations", "--output", "--json", "--as-equations", "--data", "--paper"]
            message += ". " + ("It belongs to another command." if flag in known else suggestion(flag, known))
        raise InputError(f"{message.rstrip('.')}{'' if message.endswith('?') else '.'} See `{self.prog} --help`.")


def _layout(command: str | None, description: str) -> dict[str, Any]:
    examples = "examples:\n" + "\n".join(f"  {line}" for line in _EXAMPLES[command].splitlines())
    style = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    return {"description": description, "epilog": examples, **style}


def _add(group: Any, name: str, option: Option) -> None:
    notes = ["repeatable"] * option.repeat + [f"default: {option.default_text}"] * bool(option.default_text)
    text = (option.help + (f" ({'; '.join(notes)})" if notes else "")).replace("`", "").replace("%", "%%")
    if option.placeholder:
        group.add_argument(
            option.flag, dest=name, action="append" if option.repeat else "store", metavar=option.placeholder, help=text
        )
    elif option.placeholder is not None:
        group.add_argument(option.flag, action="store_const", const=True, help=text)


def build_parser() -> argparse.ArgumentParser:
    """The commands, each with the flags of its groups in `options.commands`."""
    parser = _Parser(
        "gpopinf", **_layout(None, "Learn a dynamical model, with error bars, from sparse and noisy data.")
    )
    parser.add_argument("--version", action="version", version=f"gpopinf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, output: str | None = None) -> argparse.ArgumentParser:
        sub: argparse.ArgumentParser = commands.add_parser(name, help=text, **_layout(name, text.capitalize() + "."))
        if output:
            sub.add_argument("-o", "--output", required=True, metavar="FILE", help=output)
        for title, options in GROUPS.get(name, {}).items():
            group = sub.add_argument_group(title)
            for setting, option in options.items():
                _add(group, argument_name(setting, option), option)
        return sub

    fit = command("fit", "learn a reduced model from snapshots", "the model, as NetCDF")
    estimate = command("estimate", "estimate the parameters of your own equations", "the model, as NetCDF")
    estimate.add_argument("--equations", metavar="FILE", help="the ODE, as YAML; leave it out for a PEtab problem")
    for sub in (fit, estimate):
        sub.add_argument("data", nargs="+", metavar="DATA", help="one file per trajectory, or the steps of one")
    predict = command("predict", "forecast from a model", "the forecast: .nc, .csv, .pvd, .xdmf, .npz or .mat")
    predict.add_argument("model", metavar="MODEL")
    update = command("update", "take later measurements into a model", "the newer model, as NetCDF")
    update.add_argument("model", metavar="MODEL")
    update.add_argument("data", nargs="+", metavar="DATA", help="they may cover only some points or columns")
    suggest = command("suggest", "give the parameters to simulate next, or the places to measure")
    suggest.add_argument("model", nargs="?", metavar="MODEL", help="not needed for a first design, from --ranges")
    suggest.add_argument("--json", action="store_true", help="print JSON")
    explore = command("explore", "find what uncertain parameters do, and which matter", "the answers, as NetCDF")
    explore.add_argument("model", metavar="MODEL")
    show = command("show", "summarise a model, a forecast, or a data file as it was understood")
    show.add_argument("--json", action="store_true", help="print JSON")
    show.add_argument(
        "--as-equations", action="store_true", help="print a model's learned equations, as a file for estimate"
    )
    plot = command("plot", "draw a model's diagnostics, a forecast, or data", "the figure: .png, .pdf, .svg or .gif")
    plot.add_argument("--data", metavar="FILE", help="observations to draw over a forecast")
    for sub in (show, plot):
        sub.add_argument(
            "file", nargs="+", metavar="FILE", help="a model or a forecast; or data, which may be several files"
        )
    init = command("init", "write a commented config.yaml and a small example")
    init.add_argument("folder", nargs="?", default=".", metavar="DIR")
    init.add_argument("--paper", action="store_true", help="write the config that reproduces the paper")
    run = command("run", "run the workflow in the current folder")
    run.add_argument("arguments", nargs="*", metavar="SNAKEMAKE ARGUMENTS")
    return parser


def parse_arguments(arguments: list[str]) -> dict[str, Any]:
    """The options that were given, by their names in the settings."""
    if arguments[:1] == ["run"] and arguments[1:] not in (["-h"], ["--help"]):
        return {"command": "run", "arguments": arguments[1:]}
    joined: list[str] = []
    for argument in arguments:  # argparse would take -1:1:5 or -1e3 for a flag
        negative = argument[:1] == "-" and argument[1:2] in tuple("0123456789.")
        if negative and joined and joined[-1] in _FLAGS:
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    parsed = vars(build_parser().parse_args(joined))
    return {name: value for name, value in parsed.items() if value is not None}

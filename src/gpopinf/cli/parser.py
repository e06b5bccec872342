"""The command line's options. Values stay text here; `gpopinf.settings` checks them."""

import argparse
from typing import Any, NoReturn

from gpopinf._version import __version__
from gpopinf.errors import InputError, suggestion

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
    "show": "gpopinf show model.nc --json\ngpopinf show measurements.csv",
    "plot": "gpopinf plot model.nc -o diagnostics.png\ngpopinf plot forecast.nc --data snapshots.nc -o forecast.pdf",
    "init": "gpopinf init study\ngpopinf init --paper reproduction",
    "run": "gpopinf run --cores 2\ngpopinf run --cores 2 sweep --config noise=[0.01,0.05]",
}
Options = list[tuple[str, str, str]]  # flag, placeholder, help
_READING: Options = [
    ("--variables", "A,B", "the arrays or columns to use (default: all)"),
    ("--time", "NAME", "the column, array or dimension that is time"),
    ("--dt", "STEP", "the step, for data without times; time starts at 0"),
    ("--time-axis", "first|last", "the axis of a bare array that is time"),
    ("--split", "v,p,zeta", "names for equal variables stacked in one array"),
    ("--date-order", "day-first|month-first", "how to read a date such as 01/02/2020"),
    ("--decimal", "point|comma", "the decimal mark, where a table leaves it open"),
    ("--encoding", "NAME", "the encoding of a text file that is not Unicode"),
]
_RANDOM: Options = [
    ("--seed", "N", "the same seed gives the same numbers (default 0)"),
    ("--integrator", "auto|explicit|stiff", "auto switches to the stiff method when it must (default)"),
]
_LEARNING: Options = [
    ("--method", "refined|paper", "default refined"),
    ("--until", "T", "the model must be stable up to this number or date"),
    ("--train-until", "T", "ignore later observations"),
    ("--points", "N", "m', the number of estimation times (default: from the length scales)"),
    ("--regularization", "scalar|operator|NUMBER", "tune one gamma, tune one per operator, or fix it"),
    *_RANDOM,
]
_REDUCING: Options = [
    ("--rank", "N|auto", "the number of POD modes (default auto)"),
    ("--operators", "LETTERS", "any of cAHGBN (default: chosen from the data)"),
    ("--scale", "auto|none|v=100,p=1e5", "what each variable is divided by (default auto)"),
    ("--period", "P", "add seasonal inputs of this period; in days, for dates"),
    ("--initial-state", "snapshot|gp", "where a paper-method forecast starts (default snapshot)"),
]
_TUNING: Options = [
    ("--gp-search", "fast|restarts", "restarts is the paper's scikit-learn fit (default fast)"),
    ("--gamma-grid", "LOW,HIGH,COUNT", "default 1e-16,1e4,81"),
    ("--tuning-draws", "N", "draws per gamma (default 20)"),
    ("--stability-margin", "PHI", "a draw is unstable past this many times the data's range (default 5)"),
    ("--jitter", "TAU", "added to the derivatives' covariance (default 1e-8)"),
]
_FORECASTING: Options = [
    ("--times", "START:STOP:COUNT|FILE", "even steps with both ends, or the times of a data file"),
    ("--start", "FILE", "start from this file's first snapshot"),
    ("--inputs", "FILE", "a table of time and u(t)"),
    ("--draws", "N", "default 500"),
    ("--level", "P", "the band's probability (default 0.95)"),
    *_RANDOM,
]
_FLAGS = [option[0] for group in (_READING, _LEARNING, _REDUCING, _TUNING, _FORECASTING) for option in group]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments: --"):
            flag = message.split()[2].partition("=")[0]
            known = [*_FLAGS, "--lift", "--equations", "--output", "--json", "--data", "--paper"]
            message += ". " + ("It belongs to another command." if flag in known else suggestion(flag, known))
        raise InputError(f"{message.rstrip('.')}{'' if message.endswith('?') else '.'} See `{self.prog} --help`.")


def _layout(command: str | None, description: str) -> dict[str, Any]:
    examples = "examples:\n" + "\n".join(f"  {line}" for line in _EXAMPLES[command].splitlines())
    style = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    return {"description": description, "epilog": examples, **style}


def _add(parser: argparse.ArgumentParser, title: str, options: Options) -> Any:
    group = parser.add_argument_group(title)
    for flag, placeholder, text in options:
        group.add_argument(flag, metavar=placeholder, help=text)
    return group


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "gpopinf", **_layout(None, "Learn a dynamical model, with error bars, from sparse and noisy data.")
    )
    parser.add_argument("--version", action="version", version=f"gpopinf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, output: str | None = None) -> argparse.ArgumentParser:
        sub: argparse.ArgumentParser = commands.add_parser(name, help=text, **_layout(name, text.capitalize() + "."))
        if output:
            sub.add_argument("-o", "--output", required=True, metavar="FILE", help=output)
        return sub

    fit = command("fit", "learn a reduced model from snapshots", "the model, as NetCDF")
    estimate = command("estimate", "estimate the parameters of your own equations", "the model, as NetCDF")
    estimate.add_argument("--equations", required=True, metavar="FILE", help="the ODE, as YAML")
    for sub in (fit, estimate):
        sub.add_argument("data", nargs="+", metavar="DATA", help="one file per trajectory")
        group = _add(sub, "the fit", _LEARNING)
        group.add_argument("--inputs", action="append", metavar="FILE", help="a table of time and u(t), per trajectory")
    group = _add(fit, "the reduced model", _REDUCING)
    group.add_argument("--lift", action="append", metavar='"w=q**2"', help="an added variable; repeatable")
    predict = command("predict", "forecast from a model", "the forecast, as NetCDF, or as a table if it ends in .csv")
    predict.add_argument("model", metavar="MODEL")
    _add(predict, "the forecast", _FORECASTING)
    show = command("show", "summarise a model, a forecast, or a data file as it was understood")
    show.add_argument("--json", action="store_true", help="print JSON")
    plot = command("plot", "draw a model's diagnostics, a forecast, or data", "the figure: .png, .pdf or .svg")
    plot.add_argument("--data", metavar="FILE", help="observations to draw over a forecast")
    for sub in (show, plot):
        sub.add_argument("file", metavar="FILE")
    for sub in (fit, estimate, predict, show, plot):
        _add(sub, "reading data", _READING)
    for sub in (fit, estimate):
        _add(sub, "the paper's constants", _TUNING)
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

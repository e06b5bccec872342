"""`gpopinf run`: Snakemake, on the packaged workflow."""

import os
import subprocess
import sys
from pathlib import Path

from gpopinf.reading.parsing.yaml_files import read_yaml, yaml_text
from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import write_text
from gpopinf.workflow.config import load_study
from gpopinf.workflow.location import workflow_root

_CONFIG_FLAGS = {"--configfile", "--configfiles"}
_SETTING_FLAGS = {"--config", "-C"}


def run(arguments: list[str]) -> int:
    """Replace this process with Snakemake, so that signals reach it. On Windows, run it and return its exit code."""
    command = [sys.executable, "-m", "snakemake", *snakemake_arguments(arguments)]
    if os.name == "posix":
        os.execv(sys.executable, command)
    return subprocess.run(command, check=False).returncode


def snakemake_arguments(arguments: list[str]) -> list[str]:
    """The user's arguments after checking, with a default for --cores and the packaged Snakefile."""
    flags = {argument.partition("=")[0] for argument in arguments}
    uses_local_config = flags.isdisjoint({*_CONFIG_FLAGS, "--directory", "-d"})
    if uses_local_config:
        if not Path("config.yaml").exists():
            raise InputError("there is no config.yaml in this folder. Make one with `gpopinf init`.")
        if flags.isdisjoint(_SETTING_FLAGS):
            load_study(["config.yaml"], {})  # to report its mistakes before Snakemake starts

    # A value belongs to the latest flag, whether it is written `--flag=value` or `--flag value value`.
    passed = []
    current_flag = ""
    for argument in arguments:
        if argument.startswith("-"):
            current_flag, equals, value = argument.partition("=")
            passed.append(current_flag + equals + _prepared_value(current_flag, value))
        else:
            passed.append(_prepared_value(current_flag, argument))

    sets_cores = any(flag in ("--cores", "--jobs", "--profile") or flag.startswith(("-c", "-j")) for flag in flags)
    if not sets_cores:
        passed += ["--cores", "all"]
    return [*passed, "--snakefile", str(workflow_root() / "Snakefile")]


def _prepared_value(flag: str, value: str) -> str:
    """A flag's value as Snakemake needs it. A packaged profile may be named without its path: `--profile slurm`."""
    if not value:
        return value
    if flag in _SETTING_FLAGS:
        _check_setting(value)
    elif flag in _CONFIG_FLAGS:
        return _as_utf8(Path(value))
    elif flag == "--profile":
        packaged_profile = workflow_root() / "workflow" / "profiles" / value
        if not Path(value).exists() and packaged_profile.is_dir():
            return str(packaged_profile)
    return value


def _check_setting(entry: str) -> None:
    """Refuse a --config entry whose name is one letter, such as `m`, for which Snakemake prints a traceback."""
    name, equals, value = entry.partition("=")
    if not equals or len(name) != 1:
        return

    if "," in value or value.startswith("["):
        section = "sweeps"
        value = f"[{value.strip('[]')}]"
    else:
        section = "experiments"
    raise InputError(
        f"--config: Snakemake refuses the one-letter name '{name}'. "
        f'Give --config "{section}={{NAME: {{{name}: {value}}}}}", or set it in config.yaml.'
    )


def _as_utf8(path: Path) -> str:
    """The path of a config file, or of a plain UTF-8 copy of it. Snakemake parses it too, and only in that encoding."""
    read_yaml(path)  # to report invalid YAML before Snakemake does
    text = yaml_text(path)
    if text.encode() == path.read_bytes():
        return str(path)

    copy = Path(".snakemake", "configs", *path.resolve().parts[1:])
    write_text(copy, text)
    return str(copy)

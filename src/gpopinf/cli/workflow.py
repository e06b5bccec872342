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
    """Become Snakemake, so that a signal reaches it. Where that cannot be done, return its exit code."""
    command = [sys.executable, "-m", "snakemake", *snakemake_arguments(arguments)]
    if os.name == "posix":
        os.execv(sys.executable, command)
    return subprocess.run(command, check=False).returncode


def snakemake_arguments(arguments: list[str]) -> list[str]:
    """The user's arguments, and the Snakefile. A profile may be named without its path, as in `--profile slurm`."""
    flags = {argument.partition("=")[0] for argument in arguments}
    if not flags & {*_CONFIG_FLAGS, "--directory", "-d"}:
        if not Path("config.yaml").exists():
            raise InputError("there is no config.yaml in this folder. Make one with `gpopinf init`.")
        if not flags & _SETTING_FLAGS:
            load_study(["config.yaml"], {})
    profiles, flag, passed = workflow_root() / "workflow" / "profiles", "", []
    for argument in arguments:
        head, value = "", argument
        if argument.startswith("-"):
            flag, sign, value = argument.partition("=")
            head = flag + sign
        if flag in _SETTING_FLAGS:
            _check_setting(value)
        if value and flag == "--profile" and not Path(value).exists() and (profiles / value).is_dir():
            value = str(profiles / value)
        passed.append(head + (_as_utf8(Path(value)) if value and flag in _CONFIG_FLAGS else value))
    if not flags & {"--cores", "--jobs", "--profile"} and not any(flag[:2] in ("-c", "-j") for flag in flags):
        passed += ["--cores", "all"]
    return [*passed, "--snakefile", str(workflow_root() / "Snakefile")]


def _check_setting(entry: str) -> None:
    """Snakemake answers a name of one letter, such as `m`, with a traceback."""
    name, sign, value = entry.partition("=")
    if sign and len(name) == 1:
        level = "sweeps" if "," in value or value.startswith("[") else "experiments"
        value = f"[{value.strip('[]')}]" if level == "sweeps" else value
        raise InputError(
            f"--config: Snakemake refuses the one-letter name '{name}'. "
            f'Give --config "{level}={{NAME: {{{name}: {value}}}}}", or set it in config.yaml.'
        )


def _as_utf8(path: Path) -> str:
    """Snakemake parses a --configfile too, and only as plain UTF-8. Any other file is given to it as a copy."""
    read_yaml(path)
    if (text := yaml_text(path)).encode() == path.read_bytes():
        return str(path)
    copy = Path(".snakemake", "configs", *path.resolve().parts[1:])
    write_text(copy, text)
    return str(copy)

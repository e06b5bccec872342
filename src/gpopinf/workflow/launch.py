"""What the Snakefile needs to start and to end a run."""

import shlex
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike
from gpopinf.workflow.config import ConfigFile, load_study
from gpopinf.workflow.plan import Plan

_START_TIME = time.time()
_REPORT = Path("results", "report.html")
_IDENTIFYING_FILES = ("envs/gpopinf.yaml", "rules/all.smk")  # a folder that has both is this workflow's


def is_standalone(main_snakefile: PathLike) -> bool:
    """Whether this is the main workflow. It is not if another workflow includes it, or uses it as a module."""
    main_folder = Path(main_snakefile).resolve().parent
    for folder in (main_folder, main_folder / "workflow"):
        if all((folder / name).exists() for name in _IDENTIFYING_FILES):
            return True
    return False


def plan_of(standalone: bool, config: Mapping[str, Any], files: Sequence[PathLike], flags: Mapping[str, Any]) -> Plan:
    """The plan of the study. If its config is invalid, print the reason and exit.

    Inside another workflow, the study is taken from the keys of `config` that belong to it, and the host's rules may
    make its data. Otherwise the `files` are read here, and not by `configfile:`, whose YAML parser takes 1e-3 for text.
    """
    try:
        if not standalone and "experiments" in config:
            study_config = {key: config[key] for key in ConfigFile.model_fields if key in config}
            study = load_study([], study_config, files_exist=False)
        else:
            study = load_study(list(files) or ["config.yaml"], flags, files_exist=standalone)
        return Plan(study)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def write_conda_launcher() -> str:
    """Write a launcher that lets a conda environment's Python import this copy of the package, and return its path.

    The package is linked into a folder by itself, so that the packages installed next to it stay hidden.
    """
    package = Path(__file__).resolve().parents[1]
    folder = Path(".snakemake", "package").resolve()
    folder.mkdir(parents=True, exist_ok=True)
    link = folder / package.name
    if link.resolve() != package:
        link.unlink(missing_ok=True)
        link.symlink_to(package)

    # A script has to set PYTHONPATH, because Snakemake clears that variable.
    script = f'#!/bin/sh\nPYTHONPATH={shlex.quote(str(folder))} exec python "$@"\n'
    launcher = folder / "python"
    if not launcher.exists() or launcher.read_text(encoding="utf-8") != script:
        launcher.write_text(script, encoding="utf-8")
        launcher.chmod(0o755)
    return str(launcher)


def closing_line() -> str:
    """The last message of a successful run, which says where the results are."""
    if _REPORT.exists() and _REPORT.stat().st_mtime >= _START_TIME:
        return f"Done. Open {_REPORT.as_posix()}"
    return f"Done. The files are in results/. The target `report` gathers them in {_REPORT.as_posix()}"

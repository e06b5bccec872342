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

_BEGAN = time.time()
_REPORT = Path("results", "report.html")

_OWN_FILES = "envs/gpopinf.yaml", "rules/all.smk"


def is_standalone(main_snakefile: PathLike) -> bool:
    """False where another workflow has this one as a module, or includes it."""
    folder = Path(main_snakefile).resolve().parent
    return any(all((each / own).exists() for own in _OWN_FILES) for each in (folder, folder / "workflow"))


def plan_of(standalone: bool, config: Mapping[str, Any], files: Sequence[PathLike], flags: Mapping[str, Any]) -> Plan:
    """A guest takes its own keys from `config`, and lets the host's rules make its data.

    Otherwise the files are read here, and not by `configfile:`, whose YAML takes 1e-3 for text.
    """
    try:
        if not standalone and "experiments" in config:
            return Plan(load_study([], {key: config[key] for key in ConfigFile.model_fields if key in config}, False))
        return Plan(load_study(list(files) or ["config.yaml"], flags, standalone))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def lend_package() -> str:
    """Let a conda environment's Python import this very package, and none of its neighbours. Returns its command."""
    package, folder = Path(__file__).resolve().parents[1], Path(".snakemake", "package").resolve()
    folder.mkdir(parents=True, exist_ok=True)
    if (link := folder / package.name).resolve() != package:
        link.unlink(missing_ok=True)
        link.symlink_to(package)
    script = f'#!/bin/sh\nPYTHONPATH={shlex.quote(str(folder))} exec python "$@"\n'  # Snakemake clears that variable
    if not (launcher := folder / "python").exists() or launcher.read_text(encoding="utf-8") != script:
        launcher.write_text(script, encoding="utf-8")
        launcher.chmod(0o755)
    return str(launcher)


def closing_line() -> str:
    """What to open."""
    if _REPORT.exists() and _REPORT.stat().st_mtime >= _BEGAN:
        return f"Done. Open {_REPORT.as_posix()}"
    return f"Done. The files are in results/. The target `report` gathers them in {_REPORT.as_posix()}"

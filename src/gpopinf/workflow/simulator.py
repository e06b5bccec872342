"""One case of the user's simulator: `python -m gpopinf.workflow.simulator COMMAND FOLDER`.

A case is finished once its folder has an OUTCOME. No rule names that file or the simulator's own as an output, so
Snakemake never deletes them, and a job that is run again finds its work done.
"""

import json
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from gpopinf.runtime.errors import suggestion
from gpopinf.storage.atomic import write_text
from gpopinf.workflow.lock import wait_for

OUTCOME, LOG, OUTPUT = "outcome.json", "simulator.log", "output"
_FIELD = re.compile(r"\{\{(\w+)\}\}|(?<!\$)\{(\w+)\}")  # {{word}} stands for {word}, and ${word} is the shell's
_STOPS = {signal.SIGINT, signal.SIGTERM}


def check_command(template: str, parameters: Iterable[str]) -> None:
    """Raise ValueError unless the command has a field for the output and for each parameter, and no other."""
    fields, wanted = [name for _, name in _FIELD.findall(template) if name], [*parameters, OUTPUT]
    if wanted.count(OUTPUT) > 1:
        raise ValueError(f"a parameter cannot be called {OUTPUT}")
    for name in (name for name in fields if name not in wanted):
        raise ValueError(f"`simulator` has {{{name}}}, which is not in `ranges`. {suggestion(name, wanted)}")
    for name in (name for name in wanted if name not in fields):
        raise ValueError(f"`simulator` must have {{{name}}} in it")


def command_for(template: str, values: Mapping[str, float], output: Path) -> str:
    """With each field filled in, and quoted for the shell."""
    texts = {name: f"{value:.12g}" for name, value in values.items()} | {OUTPUT: output.as_posix()}
    return _FIELD.sub(lambda field: shlex.quote(texts[field[2]]) if field[2] else f"{{{field[1]}}}", template)


def run_case(command: str, folder: Path) -> None:
    """A failure is an outcome too. A case that is stopped from outside has none, and so is run again."""
    folder.mkdir(parents=True, exist_ok=True)
    with wait_for(folder / ".lock") as held:  # a killed study may have left this case running
        if (folder / OUTCOME).exists():
            return
        for unfinished in folder.glob(f"{OUTPUT}*"):
            shutil.rmtree(unfinished) if unfinished.is_dir() and not unfinished.is_symlink() else unfinished.unlink()
        began = time.monotonic()
        with (folder / LOG).open("w", encoding="utf-8") as log:
            print(f"$ {command}", file=log, flush=True)
            shell = shutil.which("bash")
            code = subprocess.call(
                command, shell=True, executable=shell, stdin=subprocess.DEVNULL, stdout=log, stderr=log, pass_fds=held
            )
        if {-code, code - 128} & _STOPS:
            sys.exit("error: the simulator was stopped. The next run starts this case again.")
        write_text(folder / OUTCOME, json.dumps({"exit_code": code, "seconds": round(time.monotonic() - began, 3)}))


if __name__ == "__main__":
    run_case(sys.argv[1], Path(sys.argv[2]))

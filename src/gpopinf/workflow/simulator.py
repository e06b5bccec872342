"""Run one case of the user's simulator: `python -m gpopinf.workflow.simulator COMMAND FOLDER`.

A case is finished once its folder has an OUTCOME file. No rule names that file or the simulator's files as an output,
so Snakemake never deletes them, and a job that is run again finds its work done.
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

# The files in a case's folder. OUTPUT is also the name of the command's field for that path.
OUTCOME = "outcome.json"
LOG = "simulator.log"
OUTPUT = "output"

# Group 1 is an escape: {{word}} stands for {word}. Group 2 is a field, {word}. ${word} is left to the shell.
_FIELD = re.compile(r"\{\{(\w+)\}\}|(?<!\$)\{(\w+)\}")
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}


def check_command(template: str, parameters: Iterable[str]) -> None:
    """Raise ValueError unless the command has a field for the output and for each parameter, and no other."""
    fields = [name for _, name in _FIELD.findall(template) if name]
    required = [*parameters, OUTPUT]
    if required.count(OUTPUT) > 1:
        raise ValueError(f"a parameter cannot be called {OUTPUT}")
    for name in fields:
        if name not in required:
            raise ValueError(f"`simulator` has {{{name}}}, which is not in `ranges`. {suggestion(name, required)}")
    for name in required:
        if name not in fields:
            raise ValueError(f"`simulator` must have {{{name}}} in it")


def command_for(template: str, values: Mapping[str, float], output: Path) -> str:
    """The command of one case: the `template` with each field filled in, and quoted for the shell."""
    texts = {name: f"{value:.12g}" for name, value in values.items()}
    texts[OUTPUT] = output.as_posix()

    def replacement(match: re.Match[str]) -> str:
        escaped_word, field = match.groups()
        if field:
            return shlex.quote(texts[field])
        return f"{{{escaped_word}}}"

    return _FIELD.sub(replacement, template)


def run_case(command: str, folder: Path) -> None:
    """Run the command, unless the case is finished, and record its exit code and run time as the outcome.

    A failure is an outcome too. A case that is stopped from outside has none, and so is run again.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with wait_for(folder / ".lock") as lock_descriptors:  # a killed study may have left this case running
        if (folder / OUTCOME).exists():
            return
        _remove_partial_output(folder)

        start_time = time.monotonic()
        with (folder / LOG).open("w", encoding="utf-8") as log:
            print(f"$ {command}", file=log, flush=True)
            exit_code = subprocess.call(
                command,
                shell=True,
                executable=shutil.which("bash"),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=lock_descriptors,
            )

        # Python reports signal N as the exit code −N, and a shell reports it as 128 + N.
        if -exit_code in _STOP_SIGNALS or exit_code - 128 in _STOP_SIGNALS:
            sys.exit("error: the simulator was stopped. The next run starts this case again.")
        seconds = round(time.monotonic() - start_time, 3)
        write_text(folder / OUTCOME, json.dumps({"exit_code": exit_code, "seconds": seconds}))


def _remove_partial_output(folder: Path) -> None:
    """Delete whatever an interrupted run of the case wrote as its output."""
    for path in folder.glob(f"{OUTPUT}*"):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


if __name__ == "__main__":
    run_case(sys.argv[1], Path(sys.argv[2]))

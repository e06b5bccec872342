"""The entry point: exit codes, warnings and progress."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gpopinf.cli.parser import parse_arguments
from gpopinf.cli.progress_bar import shown_progress
from gpopinf.cli.text import printable
from gpopinf.runtime.errors import FitError, InputError, ModelWarning
from gpopinf.runtime.startup import run_as_process


def launch() -> None:
    """Run the `gpopinf` command in a process of its own, and exit."""
    # `run` becomes Snakemake and whatever its plugins import, so the start-up settings are not applied to it.
    if sys.argv[1:2] == ["run"]:
        sys.exit(main())
    run_as_process(main)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Returns the exit code: 2 for bad input, 1 for a failed fit, 130 if interrupted, else 0."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for terminals that lack a name's characters
    if arguments is None:
        arguments = sys.argv[1:]

    try:
        options = parse_arguments(list(arguments))
        command = options.pop("command")
        if command == "run":
            from gpopinf.cli.workflow import run

            return run(options["arguments"])
        from gpopinf.cli import commands

        with _reported_warnings(), shown_progress(), _exit_on_termination():
            result = getattr(commands, command)(**options)
        print(result, flush=True)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Without this, Python's last flush would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        return _fail(error, 2)
    except FitError as error:
        return _fail(error, 1)
    except MemoryError:
        return _fail("out of memory. Ask for fewer times, draws or modes.", 1)
    except KeyboardInterrupt:
        return _fail("interrupted.", 130)
    except SystemError as error:
        # numba reports an interrupt during a compiled routine as the cause of the cause of a SystemError.
        root_cause = getattr(error.__cause__, "__cause__", None)
        if not isinstance(root_cause, KeyboardInterrupt):
            raise
        return _fail("interrupted.", 130)
    return 0


def _fail(message: object, code: int) -> int:
    print(printable(f"error: {message}"), file=sys.stderr)
    return code


@contextmanager
def _reported_warnings() -> Iterator[None]:
    """Print each ModelWarning once, at the end. Libraries' own warnings are not for users."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ModelWarning)
        try:
            yield
        finally:
            messages = [str(warning.message) for warning in caught if warning.category is ModelWarning]
            for message in dict.fromkeys(messages):
                single_line = " ".join(message.split())
                print(printable(f"warning: {single_line}"), file=sys.stderr)


@contextmanager
def _exit_on_termination() -> Iterator[None]:
    """Unwind on SIGTERM, so that a half-written file is removed."""
    previous_handler = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous_handler)

"""One job of the workflow: `python -m gpopinf.workflow.job REQUEST INPUT... -- OUTPUT...`."""

import logging
import sys

from gpopinf.runtime.errors import FitError, InputError
from gpopinf.runtime.startup import run_as_process
from gpopinf.workflow.warm import run_warm


def main(arguments: list[str]) -> int:
    """Run the job, and return the exit code that a command would."""
    separator = arguments.index("--")
    description = arguments[0]
    inputs = arguments[1:separator]
    outputs = arguments[separator + 1 :]

    logging.basicConfig(format="%(message)s")
    logging.getLogger("gpopinf").setLevel(logging.INFO)

    # This import is slow, and a job that is handed to the warm server does not need it.
    from gpopinf.workflow.running import run_job

    try:
        run_job(description, inputs, outputs)
    except (InputError, FitError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1 if isinstance(error, FitError) else 2
    return 0


if __name__ == "__main__":
    exit_code = run_warm(sys.argv[1:])
    if exit_code is not None:
        sys.exit(exit_code)
    run_as_process(lambda: main(sys.argv[1:]))

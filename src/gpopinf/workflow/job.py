"""One job of the workflow: `python -m gpopinf.workflow.job REQUEST INPUT... -- OUTPUT...`."""

import logging
import sys

from gpopinf.runtime.errors import FitError, InputError
from gpopinf.runtime.startup import run_as_process
from gpopinf.workflow.warm import run_warm


def main(arguments: list[str]) -> int:
    """Run the job, and return the exit code that a command would."""
    split = arguments.index("--")
    description, inputs, outputs = arguments[0], arguments[1:split], arguments[split + 1 :]
    logging.basicConfig(format="%(message)s")
    logging.getLogger("gpopinf").setLevel(logging.INFO)
    from gpopinf.workflow.running import run_job

    try:
        run_job(description, inputs, outputs)
    except (InputError, FitError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1 if isinstance(error, FitError) else 2
    return 0


if __name__ == "__main__":
    if (code := run_warm(sys.argv[1:])) is not None:
        sys.exit(code)
    run_as_process(lambda: main(sys.argv[1:]))

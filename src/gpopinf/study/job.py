"""One job of the workflow: `python -m gpopinf.study.job REQUEST INPUT... -- OUTPUT...`.

Most jobs spend longer starting Python than working, so this trims what it can of the start and the end.
"""

import gc
import json
import logging
import os
import sys
from pathlib import Path

from gpopinf.errors import FitError, InputError

_SMALL = 40_000_000  # bytes of input, below which no array is chunked
_MAY_GROW = ("reading:read", "gathering:gather", "experiments:read", "prediction:predict")


def main(arguments: list[str]) -> int:
    """Run the job, and return the exit code that a command would."""
    split = arguments.index("--")
    description, inputs, outputs = arguments[0], arguments[1:split], arguments[split + 1 :]
    if json.loads(description)["task"] not in _MAY_GROW and sum(Path(path).stat().st_size for path in inputs) < _SMALL:
        sys.modules.update(dask=None, distributed=None)  # type: ignore[call-overload]  # or xarray imports them
    gc.set_threshold(200_000)  # imports make many objects and no garbage
    logging.basicConfig(format="%(message)s")
    logging.getLogger("gpopinf").setLevel(logging.INFO)
    from gpopinf.study.running import run_job

    try:
        run_job(description, inputs, outputs)
    except (InputError, FitError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1 if isinstance(error, FitError) else 2
    return 0


if __name__ == "__main__":
    code = main(sys.argv[1:])
    sys.stderr.flush()
    os._exit(code)  # every output is closed; tearing the libraries down would only take time

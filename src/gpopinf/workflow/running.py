"""Running one task of the workflow, and saving what it returns."""

import json
import sys
import time
import warnings
from importlib import import_module

import xarray as xr

from gpopinf.runtime.errors import FitError, ModelWarning
from gpopinf.runtime.threads import serial_blas
from gpopinf.storage import store
from gpopinf.workflow.tasks.request import Request


def run_job(description: str, inputs: list[str], outputs: list[str]) -> None:
    """Run the task that `description`, the request of a `planned_job.Job`, names.

    A task either writes its own files, or returns a dataset, which is saved with its warnings and its run time.
    In a sweep, a failure is saved as the result and passed downstream.
    """
    parsed = json.loads(description)
    module_name, _, task_name = parsed["task"].partition(":")
    task = getattr(import_module(f"gpopinf.workflow.tasks.{module_name}"), task_name)
    request = Request(settings=parsed["settings"], inputs=inputs, outputs=outputs)
    in_sweep = outputs[0].startswith("results/cache/")

    start_time = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        try:
            upstream = request.open(0) if in_sweep else None
            if upstream is not None and store.kind_of(upstream) == "failure":
                result = upstream.load()
            else:
                with serial_blas():
                    result = task(request)
        except (ValueError, FitError, ArithmeticError) as error:  # InputError and LinAlgError are ValueErrors
            if not in_sweep:
                raise
            failure = xr.Dataset(attrs={"failure": str(error) or repr(error)})
            result = store.stamp(failure, "failure")
            print(f"failed: {error}", file=sys.stderr)

    if result is not None:
        model_warnings = [str(warning.message) for warning in caught if warning.category is ModelWarning]
        store.note(result, "warnings", *model_warnings)
        seconds = round(time.perf_counter() - start_time, 3)
        run_times = store.get_json(result, "run_times", {}) | {task_name: seconds}
        store.set_json(result, run_times=run_times)
        store.save(result, outputs[0])
        for message in store.get_json(result, "warnings"):
            print(f"warning: {message}", file=sys.stderr)
    print(f"wrote {outputs[0]} in {time.perf_counter() - start_time:.2f} s", file=sys.stderr)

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
    """Run the task of a `plan.Job`. In a sweep, a failure is saved as the result and passed downstream."""
    parsed = json.loads(description)
    module, _, name = parsed["task"].partition(":")
    task, request = (
        getattr(import_module(f"gpopinf.workflow.tasks.{module}"), name),
        Request(parsed["settings"], inputs, outputs),
    )
    in_sweep, began = outputs[0].startswith("results/cache/"), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        try:
            if in_sweep and store.kind_of(first := request.open(0)) == "failure":
                result = first.load()
            else:
                with serial_blas():
                    result = task(request)
        except (ValueError, FitError, ArithmeticError) as error:  # InputError and LinAlgError are ValueErrors
            if not in_sweep:
                raise
            result = store.stamp(xr.Dataset(attrs={"failure": str(error) or repr(error)}), "failure")
            print(f"failed: {error}", file=sys.stderr)
    if result is not None:
        store.note(result, "warnings", *(str(each.message) for each in caught if each.category is ModelWarning))
        seconds = round(time.perf_counter() - began, 3)
        store.set_json(result, run_times=store.get_json(result, "run_times", {}) | {name: seconds})
        store.save(result, outputs[0])
        for message in store.get_json(result, "warnings"):
            print(f"warning: {message}", file=sys.stderr)
    print(f"wrote {outputs[0]} in {time.perf_counter() - began:.2f} s", file=sys.stderr)

"""The rules for the user's simulator: choosing a batch, and gathering the cases that succeeded."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpopinf import api
from gpopinf.questions.suggest import spread_over
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.runtime.errors import FitError, InputError, warn
from gpopinf.settings import FitSettings, ReadSettings
from gpopinf.storage.atomic import write_text
from gpopinf.storage.store import set_json
from gpopinf.studies.reading.runs import read_parametric, read_run
from gpopinf.studies.space import Space
from gpopinf.workflow.ledger import Case, Ledger
from gpopinf.workflow.progress import accuracy_of
from gpopinf.workflow.simulator import LOG, OUTCOME
from gpopinf.workflow.tasks.request import Request

_CANDIDATE_COUNT = 1024  # points among which to choose, once a case has failed
_FEWEST_RUNS_TO_FIT = 3

# How much of the end of a failed case's log is quoted in the report.
_MOST_LOG_LINES = 3
_MOST_LOG_BYTES = 400


def choose(request: Request) -> None:
    """Write the next batch of cases, with the accuracy of the model that chose them from the cases so far."""
    settings = request.settings
    ledger = Ledger(settings["name"], settings)
    spent = settings["spent"]
    ranges = settings["ranges"]

    if spent:
        batch_size = settings["batch"]
        runs, parameters, case_records = _read_cases(ledger.cases(spent), request.section(ReadSettings))
    else:
        batch_size = 2 * len(ranges) + 2
        runs = []
    count = min(batch_size, settings["runs"] - spent)

    if len(runs) >= _FEWEST_RUNS_TO_FIT:
        fit_options = {name: settings[name] for name in [*FitSettings.model_fields, "weights", "basis"]}
        fit_options["variables"] = None  # they were selected and renamed when the runs were read
        model = api.fit(runs, parameters=parameters, inputs=settings["inputs"], **fit_options)

        target = settings["target"]
        if target is None and len(settings["quantities"]) == 1:
            (target,) = settings["quantities"]
        candidates = _candidates_near_successes(ledger, case_records)
        cases = api.suggest(model, count, ranges=ranges, target=target, among=candidates)
        accuracy = accuracy_of(model)
    else:
        cases = _cases_without_model(ledger, spent, count)
        accuracy = None
    write_text(request.outputs[0], json.dumps({"cases": cases, "standing": accuracy}, indent=1))


def _cases_without_model(ledger: Ledger, spent: int, count: int) -> list[dict[str, Any]]:
    """The initial space-filling design or, if too few of its cases succeeded, uniformly random points."""
    ranges = ledger.settings["ranges"]
    seed = ledger.settings["seed"]
    if not spent:
        return api.suggest(None, count, ranges=ranges, seed=seed)

    low, high = np.array([*ranges.values()]).T
    points = np.random.default_rng([seed, spent]).uniform(low, high, (count, len(ranges)))
    return [dict(zip(ranges, point, strict=True)) for point in points.tolist()]


def _candidates_near_successes(ledger: Ledger, case_records: list[dict[str, Any]]) -> list[dict[str, float]] | None:
    """Candidate points whose nearest case succeeded, or None if no case has failed.

    The model is most uncertain just where cases fail, so it would otherwise keep choosing points there.
    """
    failed = np.array([bool(record["failure"]) for record in case_records])
    if not failed.any():
        return None

    ranges = ledger.settings["ranges"]
    bounds = np.array([*ranges.values()]).T  # (2, parameters)
    tried_points = np.array([[record["values"][name] for name in ranges] for record in case_records])
    candidates = spread_over(Space(bounds), _CANDIDATE_COUNT)

    scaled_offsets = (candidates[:, None] - tried_points) / np.ptp(bounds, axis=0)
    nearest_case = np.linalg.norm(scaled_offsets, axis=2).argmin(axis=1)
    kept = candidates[~failed[nearest_case]]
    return [dict(zip(ranges, point, strict=True)) for point in kept.tolist()]


def gather(request: Request) -> xr.Dataset:
    """Join the cases that succeeded into observations.

    The attribute `simulations` records every case, and `standings` has the model's accuracy after each earlier batch.
    """
    ledger = Ledger(request.settings["name"], request.settings)
    reading = request.section(ReadSettings)
    cases = ledger.cases()
    runs, parameters, case_records = _read_cases(cases, reading)

    # The variables were selected and renamed when the runs were read.
    all_variables = reading.model_copy(update={"variables": None})
    observations = read_parametric(runs, parameters, all_variables, request.settings["inputs"])

    failed = [record for record in case_records if record["failure"]]
    if failed:
        warn(f"{len(failed)} of {len(cases)} simulations failed, and are left out. See {failed[0]['log']}.")

    history = []
    for spent, batch in ledger.batches():
        if batch["standing"] and spent < len(cases):
            history.append({"runs": spent} | batch["standing"])
    set_json(observations, simulations=case_records, standings=history)
    return observations


def _read_cases(
    cases: Sequence[Case], reading: ReadSettings
) -> tuple[list[xr.Dataset], list[dict[str, float]], list[dict[str, Any]]]:
    """The runs that succeeded, their parameters, and a record of every case. Raises FitError if all failed."""
    runs = []
    parameters = []
    records = []
    for case in cases:
        outcome = json.loads((case.folder / OUTCOME).read_text(encoding="utf-8"))
        log = case.folder / LOG
        failure = ""
        try:
            runs.append(_read_output(case, outcome["exit_code"], reading))
            parameters.append(case.values)
        except InputError as error:
            failure = f"{error} Its log ends: {_last_lines(log)}"
        record = {"values": case.values, "seconds": outcome["seconds"], "failure": failure, "log": log.as_posix()}
        records.append(record)

    if not runs:
        # Mark the cases that wrote nothing as unfinished, so that a corrected script is tried on them again.
        for case in cases:
            if not case.output.exists():
                (case.folder / OUTCOME).unlink()
                Path(case.marker).unlink(missing_ok=True)
        first = records[0]
        raise FitError(f"all {len(cases)} simulations failed. The first: {first['failure']} See {first['log']}.")
    return runs, parameters, records


def _read_output(case: Case, exit_code: int, reading: ReadSettings) -> xr.Dataset:
    """The run that a case wrote. Raises InputError, with the reason, if the case failed."""
    if exit_code:
        raise InputError(f"The simulator exited with code {exit_code}.")
    if not case.output.exists():
        raise InputError(f"The simulator wrote no {case.output}.")

    # A variable may have gaps, but must have some finite value at every time.
    run = read_run(str(case.output), reading)
    for name in variable_names(run):
        is_finite = abs(run.variables[name]) < np.inf
        grid_dims = [dim for dim in is_finite.dims if dim != "time"]
        if not is_finite.any(grid_dims).all():
            raise InputError(f"'{name}' is not a number at some time, as when a solver diverges.")
    return run


def _last_lines(log: Path) -> str:
    """The end of a log, on one line."""
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _MOST_LOG_BYTES, 0))
        ending = file.read().decode(errors="replace")
    lines = ending.strip().splitlines()
    return " / ".join(lines[-_MOST_LOG_LINES:])

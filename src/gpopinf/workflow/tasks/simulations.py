"""The rules round the user's simulator: choosing a batch, and gathering the cases that succeeded."""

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
from gpopinf.workflow.progress import standing
from gpopinf.workflow.simulator import LOG, OUTCOME
from gpopinf.workflow.tasks.request import Request

_CANDIDATES = 1024
_FEWEST = 3  # runs from which to choose more
_LOG_LINES, _LOG_BYTES = 3, 400  # of a failed case's log, in the report


def choose(request: Request) -> None:
    """The cases so far → the next batch, with the standing of the model that chose it."""
    settings, ledger = request.settings, Ledger(request.settings["name"], request.settings)
    spent, ranges = settings["spent"], settings["ranges"]
    count = min(settings["batch"] if spent else 2 * len(ranges) + 2, settings["runs"] - spent)
    runs, rows, record = _read(ledger.cases(spent), request.section(ReadSettings)) if spent else ([], [], [])
    model, target = None, settings["target"]
    if len(runs) >= _FEWEST:
        fitting = {name: settings[name] for name in [*FitSettings.model_fields, "weights", "basis"]}
        model = api.fit(runs, parameters=rows, inputs=settings["inputs"], **fitting | {"variables": None})
        if target is None and len(settings["quantities"]) == 1:
            (target,) = settings["quantities"]
    if model is None:
        cases = _filling(ledger, spent, count)
    else:
        cases = api.suggest(model, count, ranges=ranges, target=target, among=_untried(ledger, record))
    write_text(
        request.outputs[0],
        json.dumps({"cases": cases, "standing": None if model is None else standing(model)}, indent=1),
    )


def _filling(ledger: Ledger, spent: int, count: int) -> list[dict[str, Any]]:
    """A first design; or, where too few cases of that succeeded, random points."""
    ranges, seed = ledger.settings["ranges"], ledger.settings["seed"]
    if not spent:
        return api.suggest(None, count, ranges=ranges, seed=seed)
    low, high = np.array([*ranges.values()]).T
    points = np.random.default_rng([seed, spent]).uniform(low, high, (count, len(ranges)))
    return [dict(zip(ranges, point, strict=True)) for point in points.tolist()]


def _untried(ledger: Ledger, record: list[dict[str, Any]]) -> list[dict[str, float]] | None:
    """Once a case has failed: candidates whose nearest case succeeded. The model is least sure just where they fail."""
    if not (failed := np.array([bool(row["failure"]) for row in record])).any():
        return None
    ranges = ledger.settings["ranges"]
    ends, tried = np.array([*ranges.values()]).T, np.array([[row["values"][name] for name in ranges] for row in record])
    points = spread_over(Space(ends), _CANDIDATES)
    nearest = np.linalg.norm((points[:, None] - tried) / np.ptp(ends, axis=0), axis=2).argmin(axis=1)
    return [dict(zip(ranges, point, strict=True)) for point in points[~failed[nearest]].tolist()]


def gather(request: Request) -> xr.Dataset:
    """Every case → observations, with the record of the study in the attribute `simulations`."""
    ledger, reading = Ledger(request.settings["name"], request.settings), request.section(ReadSettings)
    runs, rows, record = _read(cases := ledger.cases(), reading)
    observations = read_parametric(
        runs, rows, reading.model_copy(update={"variables": None}), request.settings["inputs"]
    )
    if failed := [row for row in record if row["failure"]]:
        warn(f"{len(failed)} of {len(cases)} simulations failed, and are left out. See {failed[0]['log']}.")
    history = [{"runs": spent} | batch["standing"] for spent, batch in ledger.batches() if batch["standing"]]
    set_json(observations, simulations=record, standings=[row for row in history if row["runs"] < len(cases)])
    return observations


def _read(
    cases: Sequence[Case], reading: ReadSettings
) -> tuple[list[xr.Dataset], list[dict[str, float]], list[dict[str, Any]]]:
    """The runs that succeeded, their parameters, and a row about every case."""
    runs, rows, record = [], [], []
    for case in cases:
        outcome, failure = json.loads((case.folder / OUTCOME).read_text(encoding="utf-8")), ""
        try:
            runs.append(_result(case, outcome["exit_code"], reading))
            rows.append(case.values)
        except InputError as error:
            failure = f"{error} Its log ends: {_ending(case.folder / LOG)}"
        log = (case.folder / LOG).as_posix()
        record.append({"values": case.values, "seconds": outcome["seconds"], "failure": failure, "log": log})
    if not runs:
        for case in (case for case in cases if not case.output.exists()):  # so that a mended script is tried again
            (case.folder / OUTCOME).unlink()
            Path(case.marker).unlink(missing_ok=True)
        raise FitError(
            f"all {len(cases)} simulations failed. The first: {record[0]['failure']} See {record[0]['log']}."
        )
    return runs, rows, record


def _result(case: Case, exit_code: int, reading: ReadSettings) -> xr.Dataset:
    if exit_code:
        raise InputError(f"The simulator exited with code {exit_code}.")
    if not case.output.exists():
        raise InputError(f"The simulator wrote no {case.output}.")
    run = read_run(str(case.output), reading)
    for name in variable_names(run):
        known = abs(run.variables[name]) < np.inf
        if not known.any([dim for dim in known.dims if dim != "time"]).all():
            raise InputError(f"'{name}' is not a number at some time, as when a solver diverges.")
    return run


def _ending(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _LOG_BYTES, 0))
        return " / ".join(file.read().decode(errors="replace").strip().splitlines()[-_LOG_LINES:])

"""Whether each measured column can have the noise that the equations give it."""

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.ode.equations.schema import COUNTS, ParsedEquations
from gpopinf.ode.estimate.problem import Experiment
from gpopinf.ode.messages import MESSAGES
from gpopinf.ode.stored import experiments_of
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError


def check_measurements(series: xr.Dataset, parsed: ParsedEquations) -> None:
    """Refuse a value that its column's noise cannot give, and record in `series` whether any values are censored."""
    experiments = experiments_of(series, parsed)
    for column, name in enumerate(parsed.columns):
        for experiment in experiments:
            values = experiment.data.values[:, column]
            for is_faulty, reason in _faults(experiment, parsed, column):
                rows = np.flatnonzero(is_faulty & ~np.isnan(values))
                if len(rows):
                    time = Clock.of(series).label(experiment.data.times[rows[0]])
                    where = f" in {experiment.design.label}" if len(experiments) > 1 else ""
                    raise InputError(f"'{name}' is {values[rows[0]]:g} at {time}{where}, but {reason}")

        censored_count = sum(np.count_nonzero(experiment.sides[:, column]) for experiment in experiments)
        if censored_count:
            if censored_count == series["series"][:, column].count():
                raise InputError(f"every value of '{name}' is only a limit, so its noise is unknown. Leave it out.")
            MESSAGES.record(series, Finding("censored", {"name": name, "count": censored_count}))
            series.attrs["censored"] = 1


def _faults(experiment: Experiment, parsed: ParsedEquations, column: int) -> list[tuple[Array, str]]:
    """Each fault that the column could have: a mask of the rows that have it, (m,), and its description."""
    name = parsed.columns[column]
    kind = parsed.spec.noise_of(name)
    times = experiment.data.times
    values = experiment.data.values[:, column].copy()
    is_censored = experiment.sides[:, column] != 0
    faults = []

    if name in parsed.spec.cumulated:
        # The noise belongs to a running total's increments, so the checks below are of those.
        is_measured = ~np.isnan(values)
        values[is_measured] = np.diff(values[is_measured], prepend=0)
        is_repeated = np.zeros(len(values), dtype=bool)
        is_repeated[is_measured] = np.diff(times[is_measured], prepend=-np.inf) == 0
        faults.append((is_repeated, "a running total has one value at each time. Split the series with `group`."))
        faults.append((is_censored, "that is only a limit, of which a running total has no increment."))
        if kind in (*COUNTS, "log-normal"):
            faults.append((values < 0, "a running total of counts cannot fall. Correct it, or empty the cell."))

    if kind in COUNTS:
        is_count = (values >= 0) & (np.abs(values - np.round(values)) < 1e-6)
        reason = f"`noise: {kind}` needs counts: whole numbers from zero. Use the counts themselves, or other noise."
        faults.append((~is_count, reason))
        faults.append((is_censored, f"that is only a limit, which `noise: {kind}` cannot use. Use other noise."))
    if kind == "log-normal":
        reason = "`noise: log-normal` needs positive values. Write one below a limit as <0.5, or use other noise."
        faults.append((values <= 0, reason))
    if kind == "known":
        source = parsed.spec.known_errors[name]
        has_error = experiment.errors[:, column] > 0
        faults.append((~has_error, f"its error in '{source}' is missing or not positive."))

    if any(increase.column == column for increase in parsed.increases):
        reason = (
            "that is the start, when nothing has increased yet. Give `initial` the time at which the counting began."
        )
        faults.append(((times == experiment.design.start) & (values != 0), reason))
    return faults

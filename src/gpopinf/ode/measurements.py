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
    """Refuse a value that its column's noise cannot give, with its time; and note the values that are limits."""
    experiments = experiments_of(series, parsed)
    for column, name in enumerate(parsed.columns):
        for each in experiments:
            where = f" in {each.design.label}" * (len(experiments) > 1)
            for wrong, reason in _faults(each, parsed, column):
                for row in np.flatnonzero(wrong & ~np.isnan(each.data.values[:, column])):
                    value, time = each.data.values[row, column], Clock.of(series).label(each.data.times[row])
                    raise InputError(f"'{name}' is {value:g} at {time}{where}, but {reason}")
        if count := sum(np.count_nonzero(each.sides[:, column]) for each in experiments):
            if count == series["series"][:, column].count():
                raise InputError(f"every value of '{name}' is only a limit, so its noise is unknown. Leave it out.")
            MESSAGES.record(series, Finding("censored", {"name": name, "count": count}))
            series.attrs["censored"] = 1


def _faults(experiment: Experiment, parsed: ParsedEquations, column: int) -> list[tuple[Array, str]]:
    """Which rows, (m,), have each fault."""
    name, times, values = parsed.columns[column], experiment.data.times, experiment.data.values[:, column].copy()
    kind, limit, faults = parsed.spec.noise_of(name), experiment.sides[:, column] != 0, []
    if name in parsed.spec.cumulated:
        seen, repeated = ~np.isnan(values), np.zeros(len(values), dtype=bool)
        values[seen], repeated[seen] = np.diff(values[seen], prepend=0), np.diff(times[seen], prepend=-np.inf) == 0
        faults.append((repeated, "a running total has one value at each time. Split the series with `group`."))
        faults.append((limit, "that is only a limit, of which a running total has no increment."))
        if kind in (*COUNTS, "log-normal"):
            faults.append((values < 0, "a running total of counts cannot fall. Correct it, or empty the cell."))
    if kind in COUNTS:
        whole = (values >= 0) & (np.abs(values - np.round(values)) < 1e-6)
        faults.append(
            (
                ~whole,
                f"`noise: {kind}` needs counts: whole numbers from zero. Use the counts themselves, or other noise.",
            )
        )
        faults.append((limit, f"that is only a limit, which `noise: {kind}` cannot use. Use other noise."))
    if kind == "log-normal":
        faults.append(
            (
                values <= 0,
                "`noise: log-normal` needs positive values. Write one below a limit as <0.5, or use other noise.",
            )
        )
    if kind == "known":
        source = parsed.spec.known_errors[name]
        faults.append((~(experiment.errors[:, column] > 0), f"its error in '{source}' is missing or not positive."))
    if any(each.column == column for each in parsed.increases):
        reason = (
            "that is the start, when nothing has increased yet. Give `initial` the time at which the counting began."
        )
        faults.append(((times == experiment.design.start) & (values != 0), reason))
    return faults

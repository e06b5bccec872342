"""The rank r and the operators of a polynomial model, which Algorithm 4 takes as given."""

import numpy as np
import xarray as xr

from gpopinf.basis.rank import FEW_COLUMNS, choose_rank, has_signal
from gpopinf.core.findings import Finding
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.paper.messages import MESSAGES
from gpopinf.paper.stored import gp_gains
from gpopinf.reading.observations.trajectories import first_times, input_count
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError
from gpopinf.settings import RegressionSettings

_MOST_PERIODS_A_STEP = 32  # past which the period is surely in another unit


def choose_structure(
    gps: xr.Dataset, settings: RegressionSettings, default_operators: str, rank_code: str, dense: bool
) -> Polynomial:
    """The polynomial to regress, which is also noted in the attributes of `gps`.

    `rank_code` is the code of the finding that reports an automatic rank. `dense` says that the posterior will later
    be dense in all the unknowns, as the refined method's is, which limits their number.
    """
    if settings.period is not None:
        _check_period(gps, settings.period)

    if settings.rank == "auto":
        rank, reason = _automatic_rank(gps, dense)
        MESSAGES.record(gps, Finding(rank_code, {"rank": rank, "reason": reason}))
    else:
        rank = settings.rank
        if rank > gps.sizes["column"]:
            raise InputError(f"--rank {rank} is above the rank of the centred data, which is {gps.sizes['column']}.")

    letters = settings.operators or default_operators
    dynamics = Polynomial(rank, letters, input_count(gps))
    _check_operators(letters, dynamics, dense)
    gps.attrs.update(rank=rank, operators=dynamics.operators)
    return dynamics


def _automatic_rank(gps: xr.Dataset, dense: bool) -> tuple[int, Finding]:
    """The rank that the singular values and the GPs support, and the reason for it."""
    samples = gps.sizes["sample"]
    available = gps.attrs.get("given_modes", gps.sizes["column"])
    singular_values = np.linalg.norm(gps["series"].values, axis=0)
    signal = has_signal(gp_gains(gps), samples)[:available]
    rank, reason = choose_rank(singular_values, signal, samples)

    # The refined method keeps all the columns of a narrow table, since each is likely to be a state.
    is_narrow_table = available == gps.attrs["varying_points"] and available <= min(FEW_COLUMNS, samples // 3)
    if dense and is_narrow_table and rank < available:
        return available, Finding("few_columns")
    return rank, reason


def _check_operators(letters: str, dynamics: Polynomial, dense: bool) -> None:
    has_input_operator = "B" in letters or "N" in letters
    if dynamics.inputs and not has_input_operator:
        raise InputError(f"--operators {letters} has no B or N, so it would ignore the inputs.")
    if has_input_operator and not dynamics.inputs:
        raise InputError(f"--operators {letters} has B or N, which need --inputs or --period.")

    is_too_large = (
        dynamics.width > limits.FEATURES
        or (dense and dynamics.unknowns > limits.REFINED_UNKNOWNS)
        or dynamics.unknowns * dynamics.width > limits.ARRAY_VALUES
    )
    if is_too_large:
        raise InputError(
            f"rank {dynamics.rank} with {letters} has {dynamics.unknowns:,} unknowns, {dynamics.width:,} per mode. The "
            f"limits are {limits.FEATURES:,} per mode and, when refined, {limits.REFINED_UNKNOWNS:,}. Lower --rank."
        )


def _check_period(gps: xr.Dataset, period: float) -> None:
    step = float(np.median(np.diff(np.unique(first_times(gps)))))
    if step > _MOST_PERIODS_A_STEP * period:
        clock = Clock.of(gps)
        unit = "days" if clock.origin else clock.units or "the same unit as the data's times"
        raise InputError(f"--period {period:g} is far shorter than the data's step, {step:.6g}. Give it in {unit}.")
    if step > period:
        MESSAGES.record(gps, Finding("short_period", {"period": period, "step": step}))

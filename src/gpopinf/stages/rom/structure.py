"""The rank and the operators of a reduced model's regression."""

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.io.parsing.clock import Clock
from gpopinf.io.stored.series import first_times, gp_gains, input_count
from gpopinf.rom.basis.rank import FEW_COLUMNS, choose_rank, has_signal
from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError
from gpopinf.settings import RegressionSettings
from gpopinf.stages.messages import record
from gpopinf.stages.variant import Setup

_MOST_PERIODS_A_STEP = 32  # past which the period is surely in another unit


def choose_structure(gps: xr.Dataset, settings: RegressionSettings, usual: str, code: str, dense: bool) -> Setup:
    """The operators are the `usual` ones unless given, and `code` is the finding that tells a chosen rank.

    `dense` says that the posterior will be dense in all the unknowns, which limits their number.
    """
    available, samples, inputs = gps.sizes["column"], gps.sizes["sample"], input_count(gps)
    if settings.period is not None:
        _check_period(gps, settings.period)
    if settings.rank == "auto":
        sizes = np.linalg.norm(gps["series"].values, axis=0)
        available = gps.attrs.get("given_modes", available)
        rank, reason = choose_rank(sizes, has_signal(gp_gains(gps), samples)[:available], samples)
        if dense and rank < available == gps.attrs["varying_points"] <= min(FEW_COLUMNS, samples // 3):
            rank, reason = available, Finding("few_columns")
        record(gps, Finding(code, {"rank": rank, "reason": reason}))
    elif (rank := settings.rank) > available:
        raise InputError(f"--rank {rank} is above the rank of the centred data, which is {available}.")
    operators = settings.operators or usual
    if bool(inputs) != bool(set(operators) & set("BN")):
        raise InputError(
            f"--operators {operators} has no B or N, so it would ignore the inputs."
            if inputs
            else f"--operators {operators} has B or N, which need --inputs or --period."
        )
    dynamics = Polynomial(rank, operators, inputs)
    too_many = dense and dynamics.unknowns > limits.REFINED_UNKNOWNS
    if dynamics.width > limits.FEATURES or too_many or dynamics.unknowns * dynamics.width > limits.ARRAY_VALUES:
        raise InputError(
            f"rank {rank} with {operators} has {dynamics.unknowns:,} unknowns, {dynamics.width:,} per mode. The "
            f"limits are {limits.FEATURES:,} per mode and, when refined, {limits.REFINED_UNKNOWNS:,}. Lower --rank."
        )
    gps.attrs.update(rank=rank, operators=dynamics.operators)
    return Setup(dynamics, list(range(rank)))


def _check_period(gps: xr.Dataset, period: float) -> None:
    step, clock = float(np.median(np.diff(np.unique(first_times(gps))))), Clock.of(gps)
    if step > _MOST_PERIODS_A_STEP * period:
        unit = "days" if clock.origin else clock.units or "the same unit as the data's times"
        raise InputError(f"--period {period:g} is far shorter than the data's step, {step:.6g}. Give it in {unit}.")
    if step > period:
        record(gps, Finding("short_period", {"period": period, "step": step}))

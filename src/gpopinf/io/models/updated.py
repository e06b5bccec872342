"""Reduced models that have taken in later measurements, in Datasets."""

import xarray as xr

from gpopinf.core.state_space import SmoothedStates
from gpopinf.io.stored.packing import unpack
from gpopinf.io.stored.variables import Damage, require
from gpopinf.rom.averaging import Record
from gpopinf.rom.families.exponentials.update import RenewedExponentials
from gpopinf.rom.families.polynomial.update import RenewedPolynomial
from gpopinf.rom.model import FittedRom
from gpopinf.rom.outside import Outside
from gpopinf.rom.updating.model import Update, UpdatedRom
from gpopinf.rom.updating.spun_up import RenewedSpunUp
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.red_noise import RedNoise

_PARTS = (
    Update,
    Measurements,
    Outside,
    RenewedExponentials,
    RenewedPolynomial,
    RenewedSpunUp,
    Record,
    RedNoise,
    SmoothedStates,
)


def updated_of(dataset: xr.Dataset, fitted: FittedRom) -> UpdatedRom:
    """`fitted` is the rest of `dataset`, as read."""
    require(dataset, ["update", "updates"])
    update = unpack(dataset, "update", {each.__name__: each for each in _PARTS})
    if len(update.renewals) != len(fitted.average.members):
        raise Damage("its 'update' does not fit its members")
    return UpdatedRom(fitted.basis, fitted.trajectories, fitted.average, update)

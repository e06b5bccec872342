"""Parametric reduced models in Datasets."""

from collections.abc import Callable
from dataclasses import replace

import xarray as xr

from gpopinf.core.basis import Basis
from gpopinf.core.model import Model
from gpopinf.core.state_space import StateSpaceModel
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.io.requests.parameters import stored_parameters
from gpopinf.io.stored.layout import layout_of
from gpopinf.io.stored.packing import unpack
from gpopinf.io.stored.series import driven_trajectories
from gpopinf.io.stored.variables import Damage, arrays_of, require
from gpopinf.rom.families.exponentials.parametric import ParametricExponentials
from gpopinf.rom.families.exponentials.terms import Terms
from gpopinf.rom.families.polynomial.decoder import Decoder
from gpopinf.rom.families.polynomial.member import PolynomialMember
from gpopinf.rom.families.polynomial.parametric import Features, ParametricPolynomial
from gpopinf.rom.families.surface import Kernel, Surface
from gpopinf.rom.interpolant import Interpolant
from gpopinf.rom.outside import Outside
from gpopinf.rom.parametric.model import Ensemble, Inflation, ParametricRom
from gpopinf.rom.space import Space
from gpopinf.statespace.red_noise import RedNoise

_OWN = (
    Ensemble,
    Inflation,
    Space,
    Interpolant,
    Surface,
    Kernel,
    ParametricExponentials,
    ParametricPolynomial,
    Features,
)
_SHARED = (Outside, Terms, PolynomialMember, Decoder, RedNoise, Polynomial, StateSpaceModel)
_CLASSES: dict[str, type] = {each.__name__: each for each in (*_OWN, *_SHARED)}


def parametric_of(dataset: xr.Dataset) -> ParametricRom:
    """The model, at its first run's parameters."""
    require(dataset, ["layout", "ensemble", "members", "run_parameters", "held_out"])
    modes, mean, singular_values = arrays_of(dataset, "basis", "mean", "singular_values")
    ensemble, parts = unpack(dataset, "ensemble", _CLASSES), layout_of(dataset)
    if parts[-1].points.stop != len(mean) or len(modes) != len(ensemble.climate):
        raise Damage("its 'basis' does not fit the rest of it")
    if stored_parameters(dataset).values.shape != ensemble.space.points.shape:
        raise Damage("its 'run_parameters' do not fit its runs")
    runs = [replace(each, values=each.values[:, : len(modes)]) for each in driven_trajectories(dataset)]
    return ParametricRom(Basis(modes, mean, singular_values, parts), runs, ensemble, ensemble.space.points[0])


READERS: dict[str, Callable[[xr.Dataset], Model]] = {"refined": parametric_of}

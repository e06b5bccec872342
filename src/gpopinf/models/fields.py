"""What reduced models share, with or without parameters: their draws are coordinates of fields on a basis."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any, Protocol

import numpy as np
import xarray as xr

from gpopinf.basis.layout import grid_of, root_weights, scales_by_name, template_of
from gpopinf.basis.sensors import scaled_state
from gpopinf.core.basis import Basis, Part
from gpopinf.core.model import Fitted
from gpopinf.forecast.bands import EXACT_VALUES, IN_MEMORY_VALUES, SUFFIXES, Reconstruction, is_stable
from gpopinf.models.base import Forecast, Model
from gpopinf.reading.arrays.components import put_together
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ColumnSearch, ReadSettings
from gpopinf.storage.store import get_json

_PROBES = 100  # of the draws, the times and the points
_CLEARLY, _AGREED, _WIDESPREAD = 0.1, 0.9, 0.25  # shares of the variable's mean, of the draws and of the points


class FittedFields(Fitted, Protocol):
    """The numbers of a fitted model whose states are coordinates on a basis."""

    @property
    def basis(self) -> Basis:
        """The modes of those coordinates."""

    @property
    def sensor_noise(self) -> Array:
        """The variance that a measurement adds at each point, (n,)."""


class FieldForecast(Forecast["FieldModel"]):
    """A field is scale · (mean + coordinates @ modes + the truncation error)."""

    @property
    def _parts(self) -> list[Part]:
        return [self._checked(part) for part in self.model.basis.parts if not part.lifted]

    def _checked(self, part: Part) -> Part:
        """Without its floor if the draws agree that it goes clearly below zero, as a new start may make it."""
        if part.floor is None:
            return part
        basis, paths = self.model.basis, self.draws.paths[:_PROBES, :: -(-self.draws.paths.shape[1] // _PROBES)]
        points = slice(part.first, part.points.stop, -(-prod(part.shape) // _PROBES))
        values = basis.mean[points] + np.nan_to_num(paths) @ basis.modes[:, points]
        negative = np.mean(values < -_CLEARLY * np.nanmean(basis.mean[points]), axis=0) > _AGREED
        return replace(part, floor=None) if negative.mean(axis=1).max() > _WIDESPREAD else part

    def _fields(self, draws: Array, level: float, exact: bool) -> Reconstruction:
        basis, weights = self.model.basis, root_weights(self.model.dataset)
        return Reconstruction(draws, basis.modes, basis.mean, level, exact, self.draws.unresolved, weights)

    def band(self, level: float, noise: bool = False) -> xr.Dataset:
        """A large forecast is made of dask arrays."""
        model, parts, paths = self.model.dataset, self._parts, self.draws.paths
        for name in {part.name + suffix for part in parts for suffix in SUFFIXES[1:]} & {part.name for part in parts}:
            raise InputError(f"'{name}' is both a variable and the name of another's band. Fit again with --variables.")
        values = paths.shape[1] * sum(prod(part.shape) for part in parts)
        exact = values * len(paths) <= EXACT_VALUES
        fields = self._fields(paths if (stable := is_stable(paths)).all() else paths[stable], level, exact)
        fields = replace(fields, noise=self.model.fitted.sensor_noise) if noise else fields
        variables: dict[str, xr.Variable] = {}
        for part in parts:
            variables |= fields.variables(part, lazy=values > IN_MEMORY_VALUES)
        bands = xr.Dataset(put_together(variables, get_json(model, "components", {}), SUFFIXES), grid_of(model))
        return bands.assign_attrs(bands="quantiles of the draws" if exact else "Gaussian, from the reduced covariance")

    def paths(self, numbers: Array, names: Sequence[str], dim: str = "path") -> dict[str, xr.Variable]:
        """The paths are laid end to end in time while their components are put together."""
        fields, components = self._fields(self.draws.paths, 0.5, True), get_json(self.model.dataset, "components", {})
        components = {name: plan for name, plan in components.items() if name in names}
        needed = {*names, *(label for plan in components.values() for row in plan["parts"] for label in row)}
        parts = [part for part in self._parts if part.name in needed]
        stacked = {
            part.name: part.restore(np.vstack([fields.path(k, self.settings.seed, part) for k in numbers.tolist()]))
            for part in parts
        }
        whole, paths = put_together(stacked, components), {}
        for name in names:
            field = whole[name].transpose("time", ...)
            values = field.values.reshape(len(numbers), -1, *field.shape[1:])
            paths[name] = xr.Variable((dim, *field.dims), values, field.attrs).transpose(dim, *whole[name].dims)
        return paths


class FieldModel(Model):
    """`fitted` has a basis."""

    state_name, follows_data_step, forecast_type = "mode", True, FieldForecast
    fitted: FittedFields

    @property
    def basis(self) -> Basis:
        """Of the coordinates that are drawn."""
        return self.fitted.basis

    @property
    def template(self) -> xr.Dataset:
        """The observed variables."""
        return template_of(self.dataset)

    @cached_property
    def outputs(self) -> list[str]:
        """The observed variables."""
        return variable_names(self.template)

    @property
    def point_weights(self) -> dict[str, xr.Variable]:
        """As --weights gave them."""
        if "root_weights" not in self.dataset:
            return {}
        weights = root_weights(self.dataset) ** 2
        return {
            part.name: xr.Variable(part.space, weights[part.points].reshape(part.shape)) for part in self.basis.parts
        }

    def start_reading(self, reading: ReadSettings) -> ReadSettings:
        """Its own variables, unless others are named."""
        return reading if reading.variables else ColumnSearch.of(reading, self.outputs)

    def start_values(self, snapshots: xr.Dataset) -> Array:
        """Scaled and centred."""
        return scaled_state(self.dataset, snapshots, "--start")

    def summary(self) -> dict[str, Any]:
        """With its rank and its variables' scales."""
        return super().summary() | {"rank": self.dataset.attrs["rank"], "scales": scales_by_name(self.dataset)}

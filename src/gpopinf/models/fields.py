"""What reduced models share, with or without parameters: their draws are coordinates of fields on a basis."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import ceil, prod
from typing import Any, Protocol

import numpy as np
import xarray as xr

from gpopinf.basis.layout import grid_of, root_weights, scales_by_name, template_of
from gpopinf.basis.sensors import scaled_state
from gpopinf.core.basis import Basis, Part
from gpopinf.core.model import Fitted
from gpopinf.forecast.bands import EXACT_VALUES, IN_MEMORY_VALUES, SUFFIXES, Reconstruction, is_stable
from gpopinf.models.base import Forecast, Model
from gpopinf.reading.arrays.components import join_parts
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ColumnSearch, ReadSettings
from gpopinf.storage.store import get_json

_PROBES = 100  # how many draws, times and points are looked at for negative values
_CLEARLY_NEGATIVE = 0.1  # how far below zero a value must be, relative to the variable's mean
_AGREEING_DRAWS = 0.9  # the share of the draws in which it must be so
_WIDESPREAD = 0.25  # the share of the points at which it must be so, at some one time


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
        """The observed variables. A positive one loses its floor if the forecast is clearly negative."""
        parts = []
        for part in self.model.basis.parts:
            if part.lifted:
                continue
            if part.floor is not None and self._goes_negative(part):
                parts.append(replace(part, floor=None))
            else:
                parts.append(part)
        return parts

    def _goes_negative(self, part: Part) -> bool:
        """Whether the draws agree that this variable goes clearly below zero, as a new start may make it."""
        basis = self.model.basis
        time_step = ceil(self.draws.paths.shape[1] / _PROBES)
        paths = self.draws.paths[:_PROBES, ::time_step]
        points = slice(part.first, part.points.stop, ceil(prod(part.shape) / _PROBES))
        values = basis.mean[points] + np.nan_to_num(paths) @ basis.modes[:, points]
        threshold = -_CLEARLY_NEGATIVE * np.nanmean(basis.mean[points])
        is_negative = np.mean(values < threshold, axis=0) > _AGREEING_DRAWS  # (times, points)
        return bool(is_negative.mean(axis=1).max() > _WIDESPREAD)

    def _reconstruction(self, draws: Array, level: float, exact: bool) -> Reconstruction:
        basis = self.model.basis
        weights = root_weights(self.model.dataset)
        return Reconstruction(draws, basis.modes, basis.mean, level, exact, self.draws.unresolved, weights)

    def band(self, level: float, noise: bool = False) -> xr.Dataset:
        """The band of each field. A large one is Gaussian, and a very large one is made of dask arrays."""
        model = self.model.dataset
        parts = self._parts
        names = {part.name for part in parts}
        clashes = names & {name + suffix for name in names for suffix in SUFFIXES[1:]}
        if clashes:
            raise InputError(
                f"'{min(clashes)}' is both a variable and the name of another's band. Fit again with --variables."
            )

        paths = self.draws.paths
        size = paths.shape[1] * sum(prod(part.shape) for part in parts)
        exact = size * len(paths) <= EXACT_VALUES
        stable = is_stable(paths)
        reconstruction = self._reconstruction(paths if stable.all() else paths[stable], level, exact)
        if noise:
            reconstruction = replace(reconstruction, noise=self.model.fitted.sensor_noise)

        variables: dict[str, xr.Variable] = {}
        for part in parts:
            variables |= reconstruction.variables(part, lazy=size > IN_MEMORY_VALUES)
        bands = xr.Dataset(join_parts(variables, get_json(model, "components", {}), SUFFIXES), grid_of(model))
        return bands.assign_attrs(bands="quantiles of the draws" if exact else "Gaussian, from the reduced covariance")

    def paths(self, numbers: Array, names: Sequence[str], dim: str = "path") -> dict[str, xr.Variable]:
        """The fields `names` in the draws `numbers`, each with its own draw of the truncation error."""
        reconstruction = self._reconstruction(self.draws.paths, level=0.5, exact=True)
        all_components = get_json(self.model.dataset, "components", {})
        components = {name: plan for name, plan in all_components.items() if name in names}
        needed = set(names)
        for plan in components.values():
            needed.update(label for row in plan["parts"] for label in row)

        # The paths are laid end to end in time while their components are put together.
        end_to_end = {}
        for part in self._parts:
            if part.name in needed:
                draws = [reconstruction.path(number, self.settings.seed, part) for number in numbers.tolist()]
                end_to_end[part.name] = part.restore(np.vstack(draws))
        fields = join_parts(end_to_end, components)

        paths = {}
        for name in names:
            field = fields[name].transpose("time", ...)
            values = field.values.reshape(len(numbers), -1, *field.shape[1:])
            paths[name] = xr.Variable((dim, *field.dims), values, field.attrs).transpose(dim, *fields[name].dims)
        return paths


class FieldModel(Model):
    """A stored model whose states are coordinates on a basis."""

    state_name = "mode"
    follows_data_step = True
    forecast_type = FieldForecast
    fitted: FittedFields

    @property
    def basis(self) -> Basis:
        """The basis of the coordinates that are drawn."""
        return self.fitted.basis

    @property
    def template(self) -> xr.Dataset:
        """The observed variables, with an empty time axis."""
        return template_of(self.dataset)

    @cached_property
    def outputs(self) -> list[str]:
        """The names of the observed variables."""
        return variable_names(self.template)

    @property
    def point_weights(self) -> dict[str, xr.Variable]:
        """The weights of each variable's points, as --weights gave them."""
        if "root_weights" not in self.dataset:
            return {}
        weights = root_weights(self.dataset) ** 2
        return {
            part.name: xr.Variable(part.space, weights[part.points].reshape(part.shape)) for part in self.basis.parts
        }

    def start_reading(self, reading: ReadSettings) -> ReadSettings:
        """`reading`, set to look for the model's own variables unless it names others."""
        return reading if reading.variables else ColumnSearch.of(reading, self.outputs)

    def start_values(self, snapshots: xr.Dataset) -> Array:
        """The snapshots at the model's points, scaled and centred, (times, n)."""
        return scaled_state(self.dataset, snapshots, "--start")

    def summary(self) -> dict[str, Any]:
        """The summary of any model, with the rank and the variables' scales."""
        return super().summary() | {"rank": self.dataset.attrs["rank"], "scales": scales_by_name(self.dataset)}

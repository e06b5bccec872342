"""One experiment's files, loaded as they are needed by a figure or a table."""

from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from gpopinf.storage import store


class Run:
    """The files of the experiment `name`, by stage."""

    def __init__(self, name: str, files: dict[str, str]) -> None:
        self.name = name
        self._files = files

    @cached_property
    def truth(self) -> xr.Dataset:
        """The simulation, or the user's data."""
        return store.load(self._files["truth"], lazy=True)

    @cached_property
    def observations(self) -> xr.Dataset:
        """The data that the model was fitted to."""
        return store.load(self._files["observations"], lazy=True)

    @cached_property
    def model(self) -> xr.Dataset:
        """The fitted model."""
        return store.load(self._files["model"])

    @cached_property
    def forecast(self) -> xr.Dataset:
        """The experiment's forecast."""
        return store.load(self._files["forecast"], lazy=True)

    @cached_property
    def explored(self) -> xr.Dataset:
        """The results of exploring the uncertain parameters."""
        return store.load(Path(self._files["forecast"]).with_name("explored.nc"))

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The settings of every stage."""
        settings: dict[str, Any] = store.get_json(self.forecast, "settings")
        return settings

    def training_forecast(self, trajectory: int) -> xr.Dataset:
        """The forecast under a training trajectory's inputs."""
        return store.load(Path(self._files["forecast"]).with_name(f"forecast-{trajectory}.nc"))

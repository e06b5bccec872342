"""What a task is given."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import xarray as xr

from gpopinf.settings import Chosen
from gpopinf.storage import store


@dataclass(frozen=True)
class Request:
    """A job's settings and files."""

    settings: dict[str, Any]
    inputs: list[str]
    outputs: list[str]

    def section(self, kind: type[Chosen]) -> Chosen:
        """The settings that `kind` has, checked."""
        return kind.parse({name: value for name, value in self.settings.items() if name in kind.model_fields})

    def module(self, setting: str) -> ModuleType:
        """The product's module that the plan has named in this setting."""
        return import_module(f"gpopinf.{self.settings[setting]}")

    def load(self, index: int) -> xr.Dataset:
        """An input, in memory."""
        return store.load(self.inputs[index])

    def open(self, index: int) -> xr.Dataset:
        """For an input that may be large."""
        return store.load(self.inputs[index], lazy=True)

"""What a task is given."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import xarray as xr

from gpopinf.settings import SomeSection
from gpopinf.storage import store


@dataclass(frozen=True)
class Request:
    """A job's settings and files."""

    settings: dict[str, Any]
    inputs: list[str]
    outputs: list[str]

    def section(self, kind: type[SomeSection]) -> SomeSection:
        """The settings that belong to the section `kind`, parsed and checked."""
        values = {name: value for name, value in self.settings.items() if name in kind.model_fields}
        return kind.parse(values)

    def module(self, setting: str) -> ModuleType:
        """Import the module that the plan has named in this setting."""
        return import_module(f"gpopinf.{self.settings[setting]}")

    def load(self, index: int) -> xr.Dataset:
        """Read an input into memory."""
        return store.load(self.inputs[index])

    def open(self, index: int) -> xr.Dataset:
        """Open an input lazily, since it may be large."""
        return store.load(self.inputs[index], lazy=True)

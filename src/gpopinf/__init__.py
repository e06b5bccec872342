"""Dynamical models with honest error bars, learned from sparse and noisy data.

The names in `__all__` are the public interface, and keep working in later releases. The modules are not.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpopinf._version import __version__
from gpopinf.runtime.errors import FitError, InputError, ModelWarning

if TYPE_CHECKING:
    from gpopinf.api import estimate, explore, fit, load, predict, save, suggest, summary, surrogate, update
    from gpopinf.estimators import ODEModel, ReducedModel
    from gpopinf.export import to_opinf
    from gpopinf.plotting import plot

__all__ = [
    "FitError",
    "InputError",
    "ModelWarning",
    "ODEModel",
    "ReducedModel",
    "__version__",
    "estimate",
    "explore",
    "fit",
    "load",
    "plot",
    "predict",
    "save",
    "suggest",
    "summary",
    "surrogate",
    "to_opinf",
    "update",
]
_HOMES = {"ODEModel": "estimators", "ReducedModel": "estimators", "to_opinf": "export", "plot": "plotting"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `gpopinf --help` and the Snakefile do not pay for xarray.
    if name not in __all__:
        raise AttributeError(f"module 'gpopinf' has no attribute {name!r}")
    if "IPython" in sys.modules:
        import_module("gpopinf.report.notebook").show_overviews()
    return getattr(import_module(f"gpopinf.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__

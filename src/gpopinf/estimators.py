"""`fit` and `estimate` as scikit-learn estimators: settings in the constructor, results in `model_`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gpopinf import api
from gpopinf.options.commands import Learning
from gpopinf.options.ode import OdeEstimation
from gpopinf.options.option import options_of
from gpopinf.options.parametric import Fidelities, Quantified
from gpopinf.options.reduced import Reduced
from gpopinf.report.overview import overview

_Class = TypeVar("_Class", bound=type)


def _with_settings(*groups: type) -> Callable[[_Class], _Class]:
    """A decorator that makes a class a dataclass, with a keyword argument for each setting of the `groups`."""

    def decorate(cls: _Class) -> _Class:
        for name, option in options_of(*groups).items():
            # scikit-learn requires plain, immutable defaults. None stands for any other.
            is_plain = isinstance(option.default, str | float | int | tuple)
            default = option.default if is_plain else None
            cls.__annotations__[name] = Any
            setattr(cls, name, field(default=default, kw_only=True))
        dataclass(repr=False, eq=False)(cls)  # changes the class in place
        return cls

    return decorate


class _Estimator(BaseEstimator):
    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments, without those that are None and so mean the default."""
        return {name: value for name, value in self.get_params(deep=False).items() if value is not None}

    def __str__(self) -> str:
        if not hasattr(self, "model_"):
            return repr(self)
        return overview(api.summary(self.model_)).text()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        """What a notebook shows: the fitted model's overview, or before a fit scikit-learn's usual display."""
        if not hasattr(self, "model_"):
            return dict(super()._repr_mimebundle_(**options))
        model_overview = overview(api.summary(self.model_))
        return {"text/plain": model_overview.text(), "text/html": model_overview.html()}

    def _set_model(self, model: xr.Dataset) -> Self:
        self.model_ = model
        return self

    def update(self, data: Any, **options: Any) -> Self:
        """`gpopinf.update` on the fitted model, which the result replaces."""
        check_is_fitted(self)
        return self._set_model(api.update(self.model_, data, **options))

    def predict(self, times: Any = None, **options: Any) -> xr.Dataset:
        """`gpopinf.predict` on the fitted model."""
        check_is_fitted(self)
        defaults = {"seed": self.seed, "integrator": self.integrator}
        return api.predict(self.model_, times, **(defaults | options))


@_with_settings(Reduced, Fidelities, Quantified, Learning)
class ReducedModel(_Estimator):
    """A reduced model of snapshots. The settings are those of `gpopinf.fit`; None means the default."""

    def fit(self, data: Any, y: None = None, *, inputs: Any = None, **reading: Any) -> Self:
        """`reading` holds the options that say how to read `data`, such as `dt`. `y` is ignored."""
        return self._set_model(api.fit(data, inputs=inputs, **self._settings(), **reading))


@_with_settings(OdeEstimation, Learning)
class ODEModel(_Estimator):
    """The parameters of `equations`. The settings are those of `gpopinf.estimate`; None means the default."""

    equations: Any

    def fit(self, data: Any, y: None = None, *, inputs: Any = None, **reading: Any) -> Self:
        """Also sets `parameters_`, {name: {mean, sd, lower, upper}}."""
        return self._set_model(api.estimate(data, inputs=inputs, **self._settings(), **reading))

    def _set_model(self, model: xr.Dataset) -> Self:
        self.parameters_ = api.summary(model)["parameters"]
        return super()._set_model(model)

"""`fit` and `estimate` as scikit-learn estimators: settings in the constructor, results in `model_`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gpopinf import api


@dataclass(kw_only=True, repr=False, eq=False)
class _Estimator(BaseEstimator):
    method: str = "refined"
    until: Any = None
    train_until: Any = None
    points: int | None = None
    regularization: str | float | None = None
    seed: int = 0
    integrator: str = "auto"
    gp_search: str = "fast"
    gp_bounds: Mapping[str, tuple[float, float]] | None = None
    gamma_grid: tuple[float, float, int] | None = None
    tuning_draws: int | None = None
    stability_margin: float | None = None
    jitter: float | None = None

    def _settings(self) -> dict[str, Any]:
        return {name: value for name, value in self.get_params(deep=False).items() if value is not None}

    def _keep(self, model: xr.Dataset) -> Self:
        self.model_ = model
        return self

    def predict(self, times: Any = None, **options: Any) -> xr.Dataset:
        """`gpopinf.predict` on the fitted model."""
        check_is_fitted(self)
        return api.predict(self.model_, times, **{"seed": self.seed, "integrator": self.integrator} | options)


@dataclass(kw_only=True, repr=False, eq=False)
class ReducedModel(_Estimator):
    """A reduced model of snapshots. The settings are those of `gpopinf.fit`; None means the default."""

    rank: int | str = "auto"
    operators: str | None = None
    scale: str | Mapping[str, float] = "auto"
    lift: str | Sequence[str] | None = None
    period: float | None = None
    initial_state: str = "snapshot"

    def fit(self, data: Any, *, inputs: Any = None, **reading: Any) -> Self:
        """`reading` holds the options that say how to read `data`, such as `dt`."""
        return self._keep(api.fit(data, inputs=inputs, **self._settings(), **reading))


@dataclass(repr=False, eq=False)
class ODEModel(_Estimator):
    """The parameters of `equations`. The settings are those of `gpopinf.estimate`; None means the default."""

    equations: Any

    def fit(self, data: Any, *, inputs: Any = None, **reading: Any) -> Self:
        """Also sets `parameters_`, {name: {mean, sd, lower, upper}}."""
        model = api.estimate(data, inputs=inputs, **self._settings(), **reading)
        self.parameters_ = api.summary(model)["parameters"]
        return self._keep(model)

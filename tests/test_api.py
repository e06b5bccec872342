import dataclasses

import numpy as np
import pandas as pd
import pytest
from helpers import SIR, epidemic, relative, uneven, waves
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import gpopinf
from gpopinf.paper.stored import polynomial_of
from gpopinf.settings import EstimateSettings, FitSettings, ReadSettings


def test_the_public_names_exist():
    assert all(getattr(gpopinf, name) for name in gpopinf.__all__)


def test_estimators_follow_scikit_learn(wave_data, wave_model):
    estimator = clone(gpopinf.ReducedModel(until=5).set_params(until=30))
    with pytest.raises(NotFittedError):
        estimator.predict()
    assert estimator.fit(wave_data).predict([20.0])["u"].equals(gpopinf.predict(wave_model, [20.0])["u"])
    fitted = clone(gpopinf.ODEModel(SIR)).fit(epidemic(np.arange(20.0), 0.01))
    assert fitted.parameters_["beta"]["mean"] == pytest.approx(0.8, rel=0.01)


@pytest.mark.parametrize(
    ("estimator", "settings"), [(gpopinf.ReducedModel, FitSettings), (gpopinf.ODEModel, EstimateSettings)]
)
def test_estimators_have_every_setting(estimator, settings):
    names = {field.name for field in dataclasses.fields(estimator)} - {"equations"}
    assert names == settings.model_fields.keys() - ReadSettings.model_fields.keys()


def test_an_estimator_ends_a_pipeline():
    pipeline = make_pipeline(FunctionTransformer(pd.DataFrame.dropna), gpopinf.ODEModel(SIR))
    pipeline.fit(pd.DataFrame(epidemic(np.arange(20.0), 0.01)))
    assert pipeline[-1].parameters_["gamma"]["mean"] == pytest.approx(0.25, rel=0.02)


def test_a_misspelt_setting_gets_a_suggestion(wave_data):
    with pytest.raises(gpopinf.InputError, match="unknown setting 'rnak'. Did you mean 'rank'"):
        gpopinf.fit(wave_data, rnak=3)


def test_opinf_has_the_same_right_hand_side():
    pytest.importorskip("opinf")
    knots = np.linspace(0, 15, 50)
    inputs = {"t": knots, "a": np.sin(knots), "b": np.cos(3 * knots)}
    model = gpopinf.fit(
        waves(uneven(60, 15), 0.1),
        inputs=inputs,
        method="paper",
        rank=4,
        operators="cAHGBN",
        regularization=30,
        until=15,
    )
    state, u = np.array([0.3, -1, 2, 0.7]), np.array([0.5, -2])
    expected = model["posterior_mean"].values @ polynomial_of(model).features(state[None], u[None])[0]
    assert relative(gpopinf.to_opinf(model).rhs(0, state, lambda _: u), expected) < 1e-12
    assert relative(gpopinf.to_opinf(model, seed=1).rhs(0, state, lambda _: u), expected) > 1e-6

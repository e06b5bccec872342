from pathlib import Path

import heated_rod
import numpy as np
import pytest
from helpers import SIR, epidemic, uneven, waves
from hypothesis import settings

import gpopinf
from gpopinf.runtime.threads import serial_blas

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

UNLOCKED_FOLDERS = {"installed", "peers"}  # .ci/versions runs these with the newest and the lowest libraries


def pytest_configure(config):
    """Add to the filters in pyproject.toml. Only with the locked libraries do their own warnings fail a test."""
    if any(Path(argument).name in UNLOCKED_FOLDERS for argument in config.args):
        filters = ["default::UserWarning", "error::gpopinf.ModelWarning"]
    else:
        filters = ["error::DeprecationWarning", "error::PendingDeprecationWarning", "error::FutureWarning"]
    for each in filters:
        config.addinivalue_line("filterwarnings", each)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with serial_blas():  # parallel workers would otherwise fight for the cores
        yield


@pytest.fixture(scope="session")
def wave_data():
    return waves(uneven(60, 15), noise=0.1)


@pytest.fixture(scope="session")
def wave_model(wave_data):
    return gpopinf.fit(wave_data, until=30)


@pytest.fixture(scope="session")
def sir_model():
    return gpopinf.estimate(epidemic(np.arange(0, 30.0), noise=0.05), SIR)


@pytest.fixture(scope="session")
def rod_model():
    cases = heated_rod.design(14)
    return gpopinf.fit(heated_rod.runs(cases), parameters=cases, families="fallback", quantities={"peak": "max(T)"})

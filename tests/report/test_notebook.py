import sys

import numpy as np
import pytest
import xarray as xr

import gpopinf

NAME = "<script>y"


@pytest.fixture(scope="module")
def shown(tmp_path_factory):
    from IPython.core.interactiveshell import InteractiveShell

    main = sys.modules["__main__"]
    shell = InteractiveShell.instance(ipython_dir=str(tmp_path_factory.mktemp("ipython")))
    shell.run_cell("from gpopinf import load")
    yield lambda value: shell.display_formatter.format(value)[0]["text/html"]
    InteractiveShell.clear_instance()
    sys.modules["__main__"] = main


def test_a_model_opens_with_what_was_found(shown, wave_model, sir_model):
    head = shown(wave_model).partition("<details>")[0]
    assert "Reduced model of 4 modes" in head and "its backtest error is" in head
    assert f"{gpopinf.summary(sir_model)['parameters']['beta']['lower']:.4g} to" in shown(sir_model)
    assert type(wave_model) is xr.Dataset


def test_other_datasets_and_parts_of_a_model_keep_their_view(shown, wave_data, wave_model):
    for dataset in (wave_data, wave_model[["basis"]]):
        assert "xr-wrap" in shown(dataset) and 'class="gpopinf' not in shown(dataset)


def test_a_users_text_stays_text(shown):
    t = np.arange(8.0)
    equations = {"equations": {"y": "-k*y"}, "parameters": ["k"], "observe": {NAME: "y"}}
    model = gpopinf.estimate({"t": t, NAME: np.exp(-0.3 * t) + 0.01 * np.cos(9 * t)}, equations)
    page = shown(gpopinf.predict(model, draws=40))
    assert "&lt;script&gt;y" in page.partition("<details>")[0] and "<script>" not in page

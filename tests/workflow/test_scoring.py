import numpy as np
import pytest
from helpers import waves

import gpopinf
from gpopinf.forecast.scores import score
from gpopinf.reading.observations.observations import read_observations
from gpopinf.settings import ReadSettings
from gpopinf.workflow.scoring import all_scores

TIMES = np.linspace(0, 24, 120)


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_held_out_data_score_as_their_truth_does(shift):
    data, truth = waves(TIMES, 0.2), waves(TIMES[80:])
    model = gpopinf.fit(data, train_until=TIMES[79])
    forecast = gpopinf.predict(model, TIMES[80:])
    for name in truth:
        forecast[name] = forecast[name] + shift * truth[name].std()
    found = all_scores(model, forecast, read_observations([data], ReadSettings()))
    assert found["error"] == pytest.approx(score(forecast, truth)["error"], abs=0.06)
    assert score(forecast, data.isel(time=slice(80, None)))["coverage"] < 0.75
    if not shift:
        assert 0.92 < found["coverage"] < 0.98

import numpy as np
import pandas as pd
import pytest

from gpopinf import InputError, ModelWarning
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.observations import read_observations
from gpopinf.reading.parsing.clock import Clock
from gpopinf.settings import ReadSettings

TIMES = np.arange(8) / 4
FRAME = pd.DataFrame({"t": TIMES, "y": np.where(TIMES == 0.5, np.nan, 3 - TIMES)})


def read(frame, **settings):
    return read_observations([frame], ReadSettings(**settings))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.dropna(),
        FRAME[FRAME.y > 0].sort_values("y"),
        FRAME.dropna().set_index("t"),
        FRAME.dropna().set_axis(list("abcdefg")),
        FRAME.convert_dtypes(),
        FRAME.astype(object),
        FRAME.astype(str),
    ],
)
def test_row_labels_and_types_change_nothing(frame):
    found = read(frame).dropna("time")
    assert variable_names(found) == ["y"]
    assert found["time"].values.tolist() == TIMES[TIMES != 0.5].tolist()
    assert np.array_equal(found["y"], 3 - found["time"])


def test_an_index_of_dates_or_durations_is_time():
    zoned = read(FRAME[["y"]].set_index(pd.date_range("2020-01-01 02:00", periods=8, freq="6h", tz="Europe/Athens")))
    assert Clock.of(zoned).label(0) == "2020-01-01" and np.allclose(zoned["time"], TIMES)
    timed = read(FRAME[["y"]].set_index(pd.to_timedelta(TIMES, "min")))
    assert Clock.of(timed).units == "seconds" and np.allclose(timed["time"], 60 * TIMES)


def test_text_is_reported():
    frame = FRAME.assign(c=[1, 2, 3, "oops", 5, 6, 7, 8])
    with pytest.raises(InputError, match="row 3: 'oops' in the column 'c'"):
        read(frame)
    assert variable_names(read(frame, variables="y")) == ["y"]
    with pytest.warns(ModelWarning, match="'site' holds no numbers"):
        assert variable_names(read(FRAME.assign(site="north"))) == ["y"]

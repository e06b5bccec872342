"""Tables of experiments, from the file to the estimates."""

import numpy as np
import pandas as pd
import pytest
from helpers import DECAY

import gpopinf

TIMES = np.arange(1.0, 9)
FROM_ZERO = DECAY | {"initial": {"time": 0}}


def jitter(values):
    return values + np.random.default_rng(0).normal(0, 0.005, len(values))


def subjects(name="id", rates=(0.3, 0.3)):
    rows = [
        (label, dose, t, dose * np.exp(-k * t))
        for label, dose, k in zip("ab", (4, 9), rates, strict=True)
        for t in TIMES
    ]
    table = pd.DataFrame(rows, columns=[name, "dose", "time", "y"])
    return table.assign(y=jitter(table["y"]))


def means(data, equations, **settings):
    summary = gpopinf.summary(gpopinf.estimate(data, equations, **settings))
    return {
        name: entry["mean"]
        for key in ("parameters", "initial_states", "derived")
        for name, entry in summary[key].items()
    }


def test_groups_with_conditions_and_their_own_parameters(tmp_path):
    subjects("town", (0.2, 0.5)).sample(frac=1, random_state=0).to_csv(
        path := tmp_path / "data.csv", sep=";", decimal=",", index=False
    )
    equations = DECAY | {"parameters": {"k": {"each": True}, "V": {}}, "initial": {"time": 0, "y": "dose/V"}}
    found = means(path, equations | {"report": {"life": "1/k"}}, group="town")
    assert found == pytest.approx(
        {"k in town a": 0.2, "k in town b": 0.5, "V": 1, "life in town a": 5, "life in town b": 2}, rel=0.01
    )
    with pytest.raises(gpopinf.InputError, match="'dose', which changes within"):
        gpopinf.estimate(path, equations | {"group": False})


def test_stacked_experiments_are_never_merged_silently():
    with pytest.warns(gpopinf.ModelWarning, match="split by 'id' into 2"):
        assert means(subjects(), FROM_ZERO) == pytest.approx({"k": 0.3, "y(0) in id a": 4, "y(0) in id b": 9}, rel=0.01)
    for dropped, message in ((["dose"], "--group flask"), (["dose", "flask"], "its times start again")):
        with pytest.warns(gpopinf.ModelWarning) as caught:
            means(subjects("flask").drop(columns=dropped), FROM_ZERO)
        assert message in str(caught[0].message)


def test_a_label_that_is_typed_in_two_ways_is_pointed_out():
    table = subjects()
    table.loc[3, "id"] = "A"
    with pytest.warns(gpopinf.ModelWarning, match="'a' and 'A' in the column 'id'"):
        means(table, FROM_ZERO, group="id")


def test_a_long_table():
    a = 5 * np.exp(-0.4 * TIMES)
    table = pd.DataFrame(
        {"species": np.repeat(["A", "B"], 8), "time": np.tile(TIMES, 2), "value": jitter(np.append(a, 7 - a))}
    )
    equations = {"equations": {"A": "-k*A", "B": "k*A"}, "parameters": "k", "initial": {"time": 0}}
    assert means(table, equations) == pytest.approx({"k": 0.4, "A(0)": 5, "B(0)": 2}, rel=0.01)


def test_doses_for_each_subject_and_for_a_new_scenario():
    doses = pd.DataFrame({"id": ["a", "b", "b"], "time": [0, 0, 3.5], "amount": [8, 18, 6]})
    table = subjects().drop(columns="dose")
    table["y"] += 3 * np.exp(-0.3 * (table["time"] - 3.5)) * (table["id"] == "b") * (table["time"] > 3.5)
    equations = DECAY | {"parameters": "k, F", "initial": {"y": 0}, "doses": {"y": "F*amount"}, "group": "id"}
    model = gpopinf.estimate(table, equations, doses=doses)
    assert [entry["mean"] for entry in gpopinf.summary(model)["parameters"].values()] == pytest.approx(
        [0.3, 0.5], rel=0.01
    )
    assert gpopinf.predict(model, TIMES, experiment="b")["y"].values == pytest.approx(table["y"][8:], abs=0.02)
    other = gpopinf.predict(model, [1.0, 3.0], doses={"time": [2], "amount": [20]})
    assert other["y"].values == pytest.approx([0, 10 * np.exp(-0.3)], rel=0.01)
    with pytest.raises(gpopinf.InputError, match="no experiment 'c'"):
        gpopinf.predict(model, experiment="c")
    with pytest.raises(gpopinf.InputError, match="with --doses"):
        gpopinf.estimate(table, equations)
    with pytest.raises(gpopinf.InputError, match="doses for several of 'id'"):
        gpopinf.estimate(table, equations | {"group": False}, doses=doses)


def test_inputs_that_are_doses_get_the_right_advice():
    equations = {"equations": {"y": "mg - k*y"}, "parameters": "k", "initial": {"time": 0, "y": 0}}
    data, doses = {"t": TIMES, "y": np.exp(-TIMES)}, {"t": [0, 4], "mg": [1, 1]}
    with pytest.raises(gpopinf.InputError, match="needs them from 0 to 8.*use `doses`"):
        gpopinf.estimate(data, equations, inputs=doses)
    with pytest.raises(gpopinf.InputError, match="do not say what jumps"):
        gpopinf.estimate(data, equations, doses=doses)


def test_times_of_day_are_hours():
    clock = [f"{hour % 24:02}:30" for hour in range(20, 28)]
    with pytest.warns(gpopinf.ModelWarning, match="past midnight|as hours and minutes"):
        summary = gpopinf.summary(gpopinf.estimate({"time": clock, "y": jitter(5 * np.exp(-0.3 * TIMES))}, DECAY))
    assert summary["time_unit"] == "hours" and summary["parameters"]["k"]["mean"] == pytest.approx(0.3, rel=0.01)


def test_replicates_at_two_times():
    y = jitter(np.repeat([8.0, 2.0], 4))
    found = means({"t": np.repeat([0.0, 5.0], 4), "y": y}, DECAY)
    assert found["k"] == pytest.approx(np.log(y[:4].mean() / y[4:].mean()) / 5, rel=1e-5)


def test_a_temperature_is_not_time():
    y = jitter(5 * np.exp(-0.3 * TIMES))
    assert means({"T": y, "minutes": TIMES}, {"equations": {"T": "-k*T"}, "parameters": "k"})["k"] == pytest.approx(
        0.3, rel=0.01
    )
    assert means({"T": 20 + TIMES / 9, "elapsed": TIMES, "y": y}, DECAY)["k"] == pytest.approx(0.3, rel=0.01)


def test_a_column_that_is_nearly_a_state_is_pointed_out():
    equations = {"equations": {"y": "-k*y", "product": "k*y"}, "parameters": "k", "initial": {"product": 0}}
    with pytest.warns(gpopinf.ModelWarning, match="'products' is not used. Did you mean 'product'"):
        means({"t": TIMES - 1, "y": jitter(np.exp(-0.3 * TIMES)), "products": TIMES}, equations)


def test_no_name_in_a_forecast_overwrites_another():
    equations = {"equations": {"y_upper": "-k*y_upper", "y": "-k*y"}, "parameters": "k", "observe": {"y": "y/10"}}
    model = gpopinf.estimate(
        {"t": TIMES, "y": jitter(np.exp(-0.3 * TIMES))}, equations | {"initial": {"time": 0, "y": 10, "y_upper": 50}}
    )
    with pytest.warns(gpopinf.ModelWarning, match="is taken in the forecast"):
        forecast = gpopinf.predict(model, [0.0, 1.0]).isel(time=0)
    assert [forecast[name].item() for name in ("y", "y_upper", "y_observed", "y_upper_state")] == pytest.approx(
        [10, 10, 1, 50]
    )
    with pytest.raises(gpopinf.InputError, match="not the state y.*'y_state'"):
        gpopinf.predict(model, start={"y": 1})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {"k": {"each": True}}}, "cannot do `each`"),
        ({"equations": {"y": "-k*y*dose"}}, "condition from a column"),
        ({"noise": "log-normal"}, "noise: log-normal"),
        ({"report": {"life": "1/k"}}, "`report`"),
        ({"cumulated": "y"}, "not on an increase"),
    ],
)
def test_the_papers_method_says_what_it_cannot_do(change, message):
    with pytest.raises(gpopinf.InputError, match=f"{message}.*--method refined"):
        gpopinf.estimate(subjects(), DECAY | change, group="id", method="paper")


def test_limits_are_not_listed_among_the_variables():
    table = {"t": [0, 1, 2, 3, 4, 9], "y": ["1.01", "0.6", "0.37", "0.23", "0.13", "<0.05"]}
    model = gpopinf.estimate(pd.DataFrame(table), {"equations": {"y": "-k*y"}, "parameters": ["k"]})
    assert gpopinf.summary(model)["reading"].endswith("variables y")


def test_one_table_may_hold_the_measurements_and_the_inputs():
    table = pd.DataFrame({"time": TIMES, "u": TIMES, "y": jitter(0.15 * TIMES**2)})
    equations = {"equations": {"x": "k * u"}, "parameters": ["k"], "observe": {"y": "x"}}
    assert means(table, equations, inputs=table[["time", "u"]])["k"] == pytest.approx(0.3, rel=0.01)
    with pytest.warns(gpopinf.ModelWarning, match="the inputs are u"):
        assert means(table, equations, inputs=table)["k"] == pytest.approx(0.3, rel=0.01)

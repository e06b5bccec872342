"""Equations that one can read."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import relative, solution

import gpopinf
from gpopinf.cli.main import main
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.series.families.polynomial.subsets import Odds, choose_terms
from gpopinf.series.families.polynomial.terms import shift_map

TIMES = np.linspace(0, 10, 150)


def test_the_probabilities_are_those_of_every_subset_counted():
    random = np.random.default_rng(0)
    design, log_odds = random.normal(size=(12, 6)) + random.normal(size=(12, 1)), np.linspace(-2, 0, 6)
    y = design @ [1, 0, -0.7, 0, 0, 0.4] + random.normal(size=12)
    subsets, scores = np.array(list(product((False, True), repeat=6))), []
    for kept in subsets:
        covariance = np.eye(12) + design[:, kept] @ design[:, kept].T
        scores.append(log_odds @ kept - (y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(covariance)[1]) / 2)
    choice = choose_terms(
        design.T @ design + np.eye(6), design.T @ y, Odds(log_odds[None], 0 * log_odds), [np.ones((1, 6), dtype=bool)]
    )
    np.testing.assert_allclose(choice.probability[0], np.exp(scores) @ subsets / np.exp(scores).sum(), atol=1e-6)
    np.testing.assert_array_equal(choice.chosen[0], subsets[np.argmax(scores)])


def test_features_are_moved_to_another_origin_exactly():
    dynamics, random = Polynomial(2, "cAHGBN", 1), np.random.default_rng(0)
    points, shifts = random.normal(size=(5, 3)), np.array([3.0, -2, 5])
    moved, features = (dynamics.features(*np.split(each, [2], axis=1)) for each in (points + shifts, points))
    np.testing.assert_allclose(features @ shift_map(dynamics, shifts).T, moved)


def hunt(start):
    return solution(lambda _, x: [x[0] * (1.5 - 0.012 * x[1]), x[1] * (1.4 * x[0] - 2.6)], start, TIMES)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, seen = (
        tmp_path_factory.mktemp("hunt"),
        hunt([3, 50]) * (1 + 0.05 * np.random.default_rng(0).normal(size=(150, 2))),
    )
    pd.DataFrame({"time": TIMES, "prey": seen[:, 0], "red foxes": seen[:, 1]}).to_csv(folder / "data.csv", index=False)
    gpopinf.save(gpopinf.fit(folder / "data.csv"), folder / "model.nc")
    return folder


def test_the_true_terms_are_found_in_the_names_and_units_of_the_columns(folder):
    model = gpopinf.load(folder / "model.nc")
    true = {"prey": {"prey": 1.5, "prey*red foxes": -0.012}, "red foxes": {"red foxes": -2.6, "prey*red foxes": 1.4}}
    for name, terms in gpopinf.summary(model)["equations"].items():
        assert [each["term"] for each in terms] == list(true[name])
        for each in terms:
            value, width = true[name][each["term"]], each["upper"] - each["lower"]
            assert abs(each["estimate"] - value) < width < 0.1 * abs(value)
            assert each["probability"] > 0.9
    forecast = gpopinf.predict(model, TIMES, start={"prey": 1.0, "red foxes": 200.0})
    assert relative(forecast["prey"], hunt([1, 200])[:, 0]) < 0.1


def test_they_are_shown_and_written_as_a_file_that_estimate_reads(folder, capsys):
    assert not main(["show", str(folder / "model.nc")])
    assert "dprey/dt = 1." in capsys.readouterr().out
    assert not main(["show", str(folder / "model.nc"), "--as-equations"])
    (folder / "hunt.yaml").write_text(capsys.readouterr().out)
    found = gpopinf.summary(gpopinf.estimate(folder / "data.csv", folder / "hunt.yaml"))["parameters"]
    assert [found[f"c{k}"]["mean"] for k in (1, 2, 3, 4)] == pytest.approx([1.5, -0.012, -2.6, 1.4], rel=0.05)


def test_the_intervals_hold_with_an_input_that_has_an_offset():
    inputs, errors = {"time": TIMES, "heat": 5 + np.sin(2 * TIMES)}, []
    truth = solution(lambda t, x: 3 * np.interp(t, TIMES, inputs["heat"]) - 0.5 * x**2, [1], TIMES, max_step=0.05)[:, 0]
    for seed in range(12):
        data = {"time": TIMES, "T": truth + 0.05 * np.random.default_rng(seed).normal(size=150)}
        terms = gpopinf.summary(gpopinf.fit(data, inputs=inputs, families="sparse"))["equations"]["T"]
        if [each["term"] for each in terms] == ["heat", "T**2"]:
            errors.append((terms[0]["estimate"] - 3) / (terms[0]["upper"] - terms[0]["estimate"]) * 1.96)
    assert len(errors) >= 10
    assert 0.55 < np.sqrt(np.mean(np.square(errors))) < 1.6


def test_it_is_said_when_no_short_equation_fits(tmp_path, capsys):
    tones = np.sin(3 * TIMES) + np.sin(7.1 * TIMES) + 0.05 * np.random.default_rng(0).normal(size=150)
    gpopinf.save(gpopinf.fit({"time": TIMES, "y": tones}), tmp_path / "model.nc")
    main(["show", str(tmp_path / "model.nc")])
    assert "no short equation fits" in capsys.readouterr().out
    assert main(["show", str(tmp_path / "model.nc"), "--as-equations"]) == 2


def test_a_law_of_cooling_is_found_in_kelvins():
    data = {"time": TIMES, "T": 293 + 8 * np.exp(-0.4 * TIMES) + 0.05 * np.random.default_rng(0).normal(size=150)}
    terms = gpopinf.summary(gpopinf.fit(data, families="sparse"))["equations"]["T"]
    assert {each["term"]: each["estimate"] for each in terms} == pytest.approx({"1": 0.4 * 293, "T": -0.4}, rel=0.03)

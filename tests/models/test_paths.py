"""Whole paths: their memory in time and space against the true process, and their agreement with the band."""

import numpy as np
import pytest
import xarray as xr
from helpers import NO_SKILL, ROOT, allow_warnings, relative, waves
from scipy.linalg import expm

import gpopinf
from gpopinf.cli.main import main

STEP, SEEN, AHEAD = 0.5, 800, 80
SAMPLES = sorted((ROOT / "tests" / "formats").glob("*/*-model.nc"))


def process(drift, start, steps, generator):
    """(paths, steps, states), for states whose stationary covariance is the identity."""
    transition, states = expm(np.array(drift) * STEP), [start]
    added = np.linalg.cholesky(np.eye(len(drift)) - transition @ transition.T)
    for _ in range(steps):
        states.append(states[-1] @ transition.T + generator.standard_normal(start.shape) @ added.T)
    return np.stack(states[1:], axis=1)


def correlations(y):
    late = y[:, 20:] - y[:, 20:].mean(axis=0)
    return np.array([np.mean(late[:, lag:] * late[:, :-lag]) for lag in (1, 2, 4, 8, 30)]) / late.var()


def paths_and_truth(drift, shapes, seed):
    """Each beside its own spread, since the band's width is tested elsewhere."""
    generator, shapes = np.random.default_rng(seed), np.array(shapes)
    states = process(drift, np.zeros((1, len(drift))), SEEN, generator)[0]
    values = states @ shapes + 0.05 * generator.standard_normal((SEEN, shapes.shape[1]))
    data = xr.Dataset({"y": (("time", "x"), values)}, {"time": STEP * np.arange(SEEN)})
    ahead = STEP * (SEEN + np.arange(AHEAD))
    paths = gpopinf.predict(gpopinf.fit(data, until=ahead[-1]), ahead, paths=400)["y_paths"].values
    truth = process(drift, np.tile(states[-1], (1500, 1)), AHEAD, generator) @ shapes
    return [each / each[:, 20:].std() for each in (paths, truth)]


@pytest.mark.parametrize(
    ("drift", "shapes"),
    [
        ([[-0.5]], [[1.0]]),
        ([[0, 1], [-1, -0.5]], [[1.0], [0]]),
        (np.diag([-0.2, -0.6]), [np.sin(np.linspace(0.2, 3, 10)), 0.5 * np.cos(np.linspace(0, 3, 10))]),
    ],
    ids=["red noise", "noisy oscillator", "field"],
)
@allow_warnings(NO_SKILL)
def test_paths_have_the_memory_of_the_process(drift, shapes):
    """One record shows its memory only to about a fifth, so the paths of three are pooled."""
    paths, truth = (
        np.vstack(each) for each in zip(*(paths_and_truth(drift, shapes, k) for k in range(3)), strict=True)
    )
    assert np.abs(correlations(paths) - correlations(truth)).max() < 0.12
    found, expected = (np.mean(each.max(axis=(1, 2)) > 2.5) for each in (paths, truth))
    assert found == pytest.approx(expected, abs=0.1)
    assert paths.mean(axis=(1, 2)).std() == pytest.approx(truth.mean(axis=(1, 2)).std(), rel=0.3)


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_kind_of_model_has_paths_that_agree_with_its_band(path):
    model = gpopinf.load(path)
    case = {name: np.mean(ends) for name, ends in gpopinf.summary(model).get("parameter_ranges", {}).items()} or None
    times = gpopinf.load(str(path).replace("-model", "-forecast"))["time"].values
    plain, first, again, other = (
        gpopinf.predict(model, times, parameters=case, paths=count, seed=seed)
        for count, seed in ((0, 0), (200, 0), (200, 0), (200, 1))
    )
    for name in gpopinf.summary(plain)["variables"]:
        paths, lower, upper = first[f"{name}_paths"], first[f"{name}_lower"], first[f"{name}_upper"]
        assert paths.dims == ("path", *first[name].dims) and lower.identical(plain[f"{name}_lower"])
        assert 0.91 < ((lower <= paths) & (paths <= upper)).where(upper > lower).mean() < 0.985
        assert paths.identical(again[f"{name}_paths"]) and not paths.equals(other[f"{name}_paths"])


def test_paths_of_components_and_cases_keep_their_shapes():
    times, rates = np.linspace(0, 6, 25), [0.2, 0.3, 0.4, 0.5]

    def run(rate):
        field = waves(times, points=5)["u"] * np.exp(-rate * times)[:, None]
        return xr.concat([field, 1e4 * field**2], "component").transpose("x", "time", "component").to_dataset()

    model = gpopinf.fit(list(map(run, rates)), parameters={"rate": rates}, families="fallback")
    forecast = gpopinf.predict(model, times, parameters={"rate": [0.25, 0.45]}, paths=20)
    assert forecast["u_paths"].dims == ("case", "path", "x", "time", "component")
    assert relative(forecast["u_paths"].mean("path"), forecast["u"]) < 0.05


def test_a_format_that_cannot_hold_paths_says_so(tmp_path, capsys):
    command = ["predict", str(SAMPLES[0]), "--paths", "3", "-o"]
    assert main([*command, str(tmp_path / "f.npz")]) == 0 and len(np.load(tmp_path / "f.npz")["I_paths"]) == 3
    assert main([*command, str(tmp_path / "f.csv")]) == 0 and "cannot hold the paths" in capsys.readouterr().err

"""Switches, doses and roots, against closed forms and their derivatives."""

import numpy as np
import pytest

from gpopinf import InputError
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.ode.equations.design import Design
from gpopinf.ode.equations.schema import ParsedEquations
from gpopinf.ode.equations.system import Ode
from gpopinf.ode.estimate.problem import Experiment, OdeProblem
from gpopinf.ode.reading.equations import read_equations

T = np.linspace(0.3, 10, 14)
DOSES = np.array([[0, 3.0, 0], [4, 1.0, 0], [4, 0.5, 0]])


def threshold(a, b, c):
    crossing = np.log(c / b) / a
    return np.where(crossing > T, c * np.exp(-a * T), b * np.exp(-0.1 * (T - crossing)))


CASES = {
    "a time": ({"y": "-a*step(t - b)*y"}, "c", lambda a, b, c: c * np.exp(-a * np.maximum(T - b, 0))),
    "a threshold": ({"y": "-(0.1 + (a - 0.1)*step(y - b))*y"}, "c", threshold),
    "a short pulse": ({"y": "a*step(t - b)*step(b + 0.01 - t)"}, "c", lambda a, b, c: c + 0.01 * a * (b < T)),
    "a sign": ({"y": "a*sign(b - t)"}, "c", lambda a, b, c: c + a * (b - np.abs(T - b))),
    "a root": ({"y": "-a*sqrt(b*y)"}, "c", lambda a, b, c: np.maximum(c**0.5 - a * b**0.5 * T / 2, 0) ** 2),
    "a power": ({"y": "-a*b*y^0.5"}, "c", lambda a, b, c: np.maximum(c**0.5 - a * b * T / 2, 0) ** 2),
    "doses": (
        {"y": "-a*y"},
        "c",
        lambda a, b, c: c * np.exp(-a * T) + sum(b * d * np.exp(-a * (T - t)) * (t < T) for t, d, _ in DOSES),
    ),
}


@pytest.mark.parametrize("integrator", ["auto", "stiff"])
@pytest.mark.parametrize("case", CASES)
def test_the_solution_and_its_derivatives(case, integrator):
    rates, start, exact = CASES[case]
    spec = {"equations": rates, "parameters": "a, b, c", "initial": {"y": start}}
    spec |= {"doses": {"y": "b*amount"}} if case == "doses" else {}
    x, blank = np.array([0.5, 3.1, 9.0]), np.zeros((len(T), 1))
    design = Design("", 0.0, doses=DOSES) if case == "doses" else Design("", 0.0)
    experiment = Experiment(Trajectory(T, exact(*x)[:, None], Signal.none()), design, blank, blank)
    problem = OdeProblem(Ode(ParsedEquations(read_equations(spec), [], ["y"])), [experiment], integrator)
    values, jacobian = problem.linearise(x, fine=True)
    differences = [(exact(*x + step) - exact(*x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert values == pytest.approx(exact(*x), abs=1e-5)
    assert jacobian == pytest.approx(np.transpose(differences), abs=1e-3)
    assert problem.predict(np.array([x, 1.1 * x]), fine=True)[1] == pytest.approx(exact(*1.1 * x), abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"define": {"f": "g", "g": "k*f"}}, "'f' depends on itself"),
        ({"define": {"f": "__import__('os')"}}, "define: f.*not a known function"),
        ({"define": {"f": "k*increase(x)"}}, "belongs under `observe`"),
        ({"define": {"f": "k*x"}, "initial": {"x": "f"}}, "cannot use 'x', which changes in time"),
        ({"define": {"f": "k"}, "report": {"x": "2*k"}}, "'x' is used twice"),
        ({"define": {"f": "k"}, "doses": {"z": "amount"}}, "'z' is not a state"),
        (
            {"define": {"f": "k*p25", "p0": "x"} | {f"p{n + 1}": f"p{n}*p{n}" for n in range(25)}},
            "over 5000 operations",
        ),
    ],
)
def test_mistakes_in_named_parts(change, message):
    with pytest.raises(InputError, match=message):
        ParsedEquations(read_equations({"equations": {"x": "-f"}, "parameters": "k"} | change), [], ["x"])

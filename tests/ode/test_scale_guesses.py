"""The sizes that are guessed for parameters, against those that balance the equations' terms."""

import pytest

from gpopinf.ode.equations.scales import guess_scales
from gpopinf.ode.equations.schema import ParsedEquations
from gpopinf.ode.reading.equations import read_equations

STATE, TIME = 400.0, 0.01


@pytest.mark.parametrize(
    ("rate", "balanced"),
    [
        ("-k*y", 1 / TIME),
        ("-k*y^3", 1 / (TIME * STATE**2)),
        ("-k*sqrt(y)", STATE**0.5 / TIME),
        ("-y/k", TIME),
        ("-k^2*y", TIME**-0.5),
        ("-40000*y/(k + y)", STATE),
        ("40000*exp(-k*y)", 1 / STATE),
    ],
)
def test_a_parameter_has_the_size_at_which_the_state_changes_in_a_fifth_of_the_span(rate, balanced):
    parsed = ParsedEquations(read_equations({"equations": {"y": rate}, "parameters": ["k"]}), [], ["y"])
    assert guess_scales(parsed, {"y": STATE}, [STATE], span=5 * TIME)["k"] == pytest.approx(balanced, rel=0.01)

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpopinf import InputError
from gpopinf.expressions import evaluate, parse
from gpopinf.ode.equations.schema import ParsedEquations
from gpopinf.ode.equations.system import Ode
from gpopinf.ode.reading.equations import read_equations

TEXTS = st.recursive(
    st.sampled_from(["x", "k", "2", "0.5", "1e-1"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner),
        st.builds("({}) / (3 + sin({}))".format, inner, inner),
        st.builds("{}({})".format, st.sampled_from(["-", "cos", "tanh", "atan"]), inner),
        st.builds("-({}) ** 2".format, inner),
        st.builds("(2 + cos({})) ** -k".format, inner),
    ),
    max_leaves=8,
)


def compiled(text):
    return Ode(ParsedEquations(read_equations({"equations": {"x": f"k + {text}"}, "parameters": ["k"]}), [], ["x"]))


def rates(ode, x, k):
    return [value.item() for value in ode.rates(np.zeros(1), np.array([[x]]), np.zeros((1, 0)), np.array([k]))]


def check_derivatives(ode, x, k, h=1e-6):
    _, by_x, by_k = rates(ode, x, k)
    assert by_x == pytest.approx((rates(ode, x + h, k)[0] - rates(ode, x - h, k)[0]) / (2 * h), rel=1e-5, abs=1e-6)
    assert by_k == pytest.approx((rates(ode, x, k + h)[0] - rates(ode, x, k - h)[0]) / (2 * h), rel=1e-5, abs=1e-6)


@given(TEXTS)
def test_expressions_mean_what_they_do_in_python(text):
    expected = eval(text, {**vars(math), "x": 0.7, "k": 1.3})  # the test's own text, as the oracle
    assert evaluate(parse(text, ["x", "k"], "test"), {"x": 0.7, "k": 1.3}) == pytest.approx(expected, abs=1e-12)
    assert rates(compiled(text), 0.7, 1.3)[0] == pytest.approx(1.3 + expected, abs=1e-12)
    check_derivatives(compiled(text), 0.7, 1.3)


@given(st.text(st.sampled_from("xk12e.+-*/^(),_ '[]sin"), max_size=20))
def test_any_text_parses_or_is_refused_clearly(text):
    try:
        tree = parse(text, ["x", "k"], "here")
    except InputError as error:
        assert str(error).startswith("here")
    else:
        assert isinstance(evaluate(tree, {"x": 0.5, "k": 2.0}), float)


UNARY = [
    "exp",
    "log",
    "log10",
    "log2",
    "sqrt",
    "abs",
    "sign",
    "step",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "asin",
    "acos",
    "atan",
]


@pytest.mark.parametrize(
    "text", [f"{name}(k*x)" for name in UNARY] + ["min(x, k)", "max(x, k)", "x^k", "x^-3", "x^2.5"]
)
def test_every_function_and_its_derivative(text):
    expected = evaluate(parse(text, ["x", "k"], ""), {"x": 0.4, "k": 1.5})
    assert rates(compiled(text), 0.4, 1.5)[0] == pytest.approx(1.5 + expected)
    check_derivatives(compiled(text), 0.4, 1.5)


def test_a_power_has_finite_derivatives_at_zero():
    assert rates(compiled("x^k"), 0.0, 3.0) == [3, 0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "not a known function"),
        ("x.real", "unexpected"),
        ("9**9**9**9", "not a finite number"),
        ("(" * 500 + "x" + ")" * 500, "nested more than"),
        ("2 x", "operator such as"),
        ("kk*x", "equation for x.*'kk' is not defined. Did you mean 'k'"),
        ("x(1 - x)", r"Is a \* missing"),
        ("exp(x, k)", "takes 1 argument"),
        ("(x", r"'\)' is missing"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=message):
        compiled(text)


def test_awkward_names_are_names(tmp_path):
    path = tmp_path / "equations.yaml"
    text = "equations:\r\n  NO: -lambda*NO + E*I*gamma*N\r\nparameters: [lambda]\r\n"
    text += "constants: {E: 1e-3, I: 2, gamma: 3, N: 1e3}\r\n"
    path.write_bytes(text.encode("utf-16"))
    assert rates(Ode(ParsedEquations(read_equations(path), [], ["NO"])), 2.0, 0.5) == pytest.approx([5, -0.5, -2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"paramters": ["k"]}, "Did you mean 'parameters'"),
        ({"parameters": ["k", "q"]}, "'q' appears in no equation"),
        ({"parameters": ["k", "x"]}, "'x' is used twice"),
        ({"parameters": {"k": {"min": 2, "max": 1}}}, "min must be below max"),
        ({"initial": {"z": 1}}, "'z' is not a state"),
        ({"noise": "loud"}, "noise: should be"),
    ],
)
def test_mistakes_in_the_file_are_named(change, message):
    with pytest.raises(InputError, match=message):
        ParsedEquations(read_equations({"equations": {"x": "-k*x"}, "parameters": ["k"]} | change), [], ["x"])

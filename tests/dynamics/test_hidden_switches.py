"""Whether a switch's function may have crossed zero and come back within one step."""

import numpy as np
import pytest

from gpopinf.compiled.switches import PROBE, may_hide_switch


def is_suspected(function):
    """Judge `function` over the step from 0 to 1. Only other kernels can call the compiled form."""
    first, inside, last = (np.array([[function(time)]]) for time in (0.0, PROBE, 1.0))
    return may_hide_switch.py_func(first, inside, last)


@pytest.mark.parametrize("size", [1e-6, -1.0, 1e6])
@pytest.mark.parametrize("place", [0.05, 0.3, 0.5, 0.95])
def test_a_parabola_or_a_kink_that_touches_zero_is_suspected(place, size):
    assert is_suspected(lambda time: size * (time - place) ** 2)
    assert is_suspected(lambda time: size * abs(time - place))


@pytest.mark.parametrize("size", [1e-6, -1.0, 1e6])
@pytest.mark.parametrize(("first", "last"), [(1.0, 3.0), (0.0, 0.7), (0.3, 0.0)])
def test_a_straight_line_is_not_suspected_even_if_it_ends_on_the_switch(first, last, size):
    assert not is_suspected(lambda time: size * first * (1 - time) + size * last * time)


def test_a_slight_bend_far_from_zero_is_not_suspected():
    assert not is_suspected(lambda time: 2 + (time - 0.5) ** 2)

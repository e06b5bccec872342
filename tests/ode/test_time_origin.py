"""An ODE's forecast does not depend on where its clock starts."""

import numpy as np
import pytest
from scipy.special import erf

import gpopinf


@pytest.mark.parametrize("origin", [0.0, 1e6])
def test_a_smooth_pulse_is_not_stepped_over(origin):
    """The rate is almost zero outside the pulse, so only the limit on the step's length makes the integrator see it."""

    def integral(elapsed):
        return 2 * 0.2 * np.sqrt(np.pi) / 2 * (1 + erf((elapsed - 6) / 0.2))

    elapsed = np.linspace(0, 10, 41)
    values = integral(elapsed) + 1e-3 * np.random.default_rng(0).standard_normal(41)
    equations = {
        "equations": {"y": f"a*exp(-((t - {origin + 6})/0.2)^2)"},
        "parameters": {"a": {"guess": 1}},
        "initial": {"time": origin, "y": 0},
        "noise": "constant",
    }
    model = gpopinf.estimate({"t": origin + elapsed, "y": values}, equations)

    forecast = gpopinf.predict(model, [origin + 12], draws=40)
    assert forecast["y"].item() == pytest.approx(integral(12), rel=2e-3)

"""The sentences for the findings of the paper's method. `gpopinf.messages` explains their fields."""

from gpopinf.basis.messages import MESSAGES as BASIS_MESSAGES
from gpopinf.messages import Messages

_DROPPED = "{unstable} of {draws} draws are unstable and are left out, so the band is too narrow. "
_PAST_HORIZON = "past the horizon of the fit, "
_ALL_UNSTABLE = "all the draws are unstable before the last of these times. "
_REMEDY = "Forecast less far ahead, or fit again with "

ADDED = Messages(
    choices={
        "rank": "rank {rank}: {reason}",
        "highest_rank": "polynomials up to rank {rank}: {reason}",
        "paper_operators": "operators {letters}: the paper's quadratic model",
        "approximate_gps": "approximate GPs, by blocks and windows: there are over {count} times",
        "points": "points {points}: a trajectory spans up to {scales:.3g} of its shortest length scale",
    },
    warnings={
        "short_period": (
            "--period {period:duration} is shorter than the data's step, {step:duration}. Check its unit."
        ),
        "poor_reduced_fit": (
            "the model misses its own training data by {error:.0%} of their variation. "
            "Try --method refined, a lower --rank, or other --scale values."
        ),
        "poor_ode_regression": (
            "the model misses its own training data by {error:.0%} of their variation. "
            "Try --method refined, or more data."
        ),
        "unbounded_gamma": "at this γ some draws do not stay bounded. Raise --regularization, or leave it out.",
        "dropped": _DROPPED + _REMEDY + "more data or a simpler model.",
        "dropped_past_horizon": _PAST_HORIZON + _DROPPED + _REMEDY + "an --until later than {until:time}.",
    },
    failures={
        "all_unstable": _ALL_UNSTABLE + _REMEDY + "more data or a simpler model.",
        "all_unstable_past_horizon": _PAST_HORIZON + _ALL_UNSTABLE + _REMEDY + "an --until that covers them.",
    },
    clauses={
        "few_columns": "so few columns are all kept",
    },
)
MESSAGES = BASIS_MESSAGES | ADDED

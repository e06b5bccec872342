"""The sentences for the findings of the basis. `gpopinf.messages` explains their fields."""

from gpopinf.messages import MESSAGES as COMMON_MESSAGES
from gpopinf.messages import Messages

ADDED = Messages(
    choices={
        "scale": "scale {scales}: each variable's RMS about its time mean, so units do not matter",
        "not_scaled": "not scaled: each variable counts by its size in its own units",
        "positive": (
            "the bands of {names} stay above zero, as the data are plainly positive (unless --transform none)"
        ),
        "weighted": "the points are weighted, the heaviest {ratio:.3g} times the lightest",
        "given_modes": "{count:#mode} of --basis, in place of the POD's",
    },
    warnings={
        "outliers": "{count:#outlier} in {names}: treated as missing. To keep them, give --outliers keep.",
        "foreign_start": "--start is unlike the training data: much of it lies outside the model's basis.",
        "thin_data": (
            "{share:.0%} of the values are missing, and in {names} the others say too little of them. The band is "
            "widened for that, but the backtest error is too low. Measure more points at each time."
        ),
        "far_start": "--start lies far outside the range of the training data.",
        "poor_basis": (
            "the modes of --basis miss {share:.0%} of the data's variation, beyond the noise. No forecast on "
            "them can do better. Give more modes, or leave --basis out."
        ),
    },
    clauses={
        "no_smooth_mode": "no leading mode varies smoothly in time",
        "widest_gap": "the widest spectral gap among the {modes} modes that {m} snapshots can support",
        "rest_negligible": "further modes hold under {share:.1%} of the signal",
        "all_modes": "every mode of the data has signal",
        "next_mode_silent": "a GP finds no signal in mode {mode}",
    },
    of_the_fit_alone={"outliers"},
)
MESSAGES = COMMON_MESSAGES | ADDED

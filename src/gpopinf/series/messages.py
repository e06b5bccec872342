"""The sentences for the findings of the default fit and its forecasts. `gpopinf.messages` explains their fields."""

from gpopinf.messages import Messages
from gpopinf.paper.messages import MESSAGES as PAPER_MESSAGES

ADDED = Messages(
    choices={
        "start_rows": "the first {count} snapshots of --start were used to find the hidden states",
        "noise_as_before": "an update had too few values to show their noise, and took it to be the training data's",
    },
    warnings={
        "no_skill": (
            "the model has little or no skill: its backtest error is {error:.2f}, where predicting the mean "
            "scores 1. The forecast falls back towards the mean, with wide bands. {remedy}"
        ),
        "unstable": (
            "{share:.0%} of the draws leave the stability bound before {until:time}. "
            "Try a lower --rank, fewer --operators, or an earlier --until."
        ),
        "short_backtest": "the backtest had only {count:#snapshot}, too few to trust the bands. Add data.",
        "silent_modes": "a GP finds no signal in mode {modes}. Lower --rank, or leave it out.",
        "far_outside": (
            "by {until:time} the forecast is far outside the range of the data, where the model is untested. "
            "Trust it only to an earlier --until, or add data that reach those states."
        ),
        "basis_too_small": (
            "the signal keeps leaving the basis: {outside:.0%} of it lay outside in the backtests, as when "
            "a front moves on. No forecast on this basis can follow it. Train on a longer window, or on more "
            "trajectories."
        ),
        "leaving_basis": (
            "from {time:time} on, the signal is expected to leave the basis, as it did in the backtests. "
            "The mean will miss what moves to new places, and so may the band."
        ),
        "past_skill": (
            "from {time:time} on, the forecast has little or no skill: it falls back towards the mean, with wide "
            "bands. `gpopinf show` gives the model's skill at each lead."
        ),
        "outside_range": (
            "from {time:time} on, the forecast is far outside the range of the data, where the model is untested."
        ),
        "hidden_start": (
            "the {count:#snapshot} of --start cannot fix the hidden states, such as a velocity or a phase, "
            "so the band is wide. Give a file that goes on for a few more snapshots."
        ),
        "constant_input": (
            "the input '{input:input}' never varies from {values:.6g}, so the data cannot give its effect. "
            "Add runs in which it differs."
        ),
        "two_inputs": (
            "the input '{input:input}' takes only the values {values:.6g}, and two values cannot test that its "
            "effect is linear. Add a run at a third."
        ),
        "untested_input": (
            "the input '{input:input}' was only ever {values:.6g} in training, so its effect at other values "
            "is unknown. Do not trust this forecast or its band."
        ),
        "far_input": (
            "the input '{input:input}' goes far outside its range in training, {low:.4g} to {high:.4g}, where the "
            "model is untested."
        ),
        "new_start": (
            "--start is far from every state in the data, so no backtest vouches for this forecast, and its band "
            "is widened. Add a run that passes near it."
        ),
        "new_inputs": (
            "from {time:time} on, the inputs drive the system as none in the data did, so no backtest "
            "vouches for the forecast, and its band is widened. Add data with inputs like these."
        ),
        "replaced": (
            "{unstable} of {draws} draws are unstable and give way to the data's own spread. "
            "Forecast less far ahead, or fit again with a later --until, more data or a simpler model."
        ),
        "update_outside_basis": (
            "the new measurements have moved out of the model's basis, which an update does not "
            "change. Fit again, with them among the data."
        ),
        "later_outliers": (
            "{count:#outlier} among the new measurements: treated as missing. To keep them, fit with --outliers keep."
        ),
        "update_unsure": (
            "the new measurements do not fix the state, so the bands stay wide. Give more times, or other "
            "points or columns."
        ),
    },
    clauses={
        "too_sparse": "The snapshots are too sparse or too noisy for how fast the state changes: observe more often.",
        "leaves_basis": (
            "The state keeps leaving the basis: train on a longer window or more trajectories, or raise --rank."
        ),
        "incomplete": (
            "If the system is forced, give --inputs, or --period for seasons. Otherwise add the variables that "
            "its dynamics depend on, or train on a longer window."
        ),
        "off_the_band": "from about {time:time} on, they miss its forecast by {ratio:.2g} standard deviations",
        "other_dynamics": "they change from one time to the next as its dynamics do not allow",
        "unexplained": "no state of it explains much of them, or else they are mostly noise",
    },
    of_the_fit_alone={
        "no_skill",
        "basis_too_small",
        "unstable",
        "far_outside",
        "later_outliers",
        "constant_input",
        "two_inputs",
    },
)
MESSAGES = PAPER_MESSAGES | ADDED

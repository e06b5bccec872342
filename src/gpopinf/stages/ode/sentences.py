"""The words for an ODE's findings. See `stages.messages`."""

_OTHERS_FIT = "other values fit as well, even outside the intervals. Fix one under `constants`, or measure more."
_BLOW_UP = "Forecast less far ahead, put bounds on the parameters, or check the equations."
WARNINGS = {
    "undated_initial": "`initial` has no time, so it is taken to hold at the first observation, {first:time}. "
    "If it holds at zero, add `time: 0`.",
    "initial_far": "forecasts start from `initial`, whose {state} is far from the data's. Check it.",
    "ode_misses_data": "the model misses its own training data by {error:.0%} of their variation. "
    "Try --method refined, or more data.",
    "idle": "no measurement depends on {names}, so the values reported are arbitrary. "
    "Give them under `initial` or `constants`.",
    "undetermined": "the data cannot determine {names}: " + _OTHERS_FIT,
    "inseparable": "the data cannot separate {names}: " + _OTHERS_FIT,
    "on_bound": "{names} ended on a bound. Check the bound, and the equations.",
    "poor_fit": "the best fit found misses the data by {size:.0%} of their spread. Check the equations, the initial "
    "state and the unit of time, or give the parameters guesses.",
    "correlated_residuals": "the residuals are not independent (autocorrelation {correlation:.2f}), so the equations "
    "or the initial state may not describe the data. The intervals are widened for it; see `gpopinf plot`.",
    "rival": "the data cannot separate this solution from another, with {values}. Rule one out with bounds.",
    "partial_start": "--start has no value for {states}; the model's initial one is used.",
    "blows_up": "{unstable} of {draws} draws are unstable: the solution blows up, in half of them by {time:time}. "
    "They are left out, so the band is too narrow. " + _BLOW_UP,
}
FAILURES = {
    "all_blow_up": "all the draws are unstable: the solution blows up, in half of them by {time:time}. " + _BLOW_UP
}

"""The sentences for the findings of an ODE's estimate. `gpopinf.messages` explains their fields."""

from gpopinf.messages import Messages
from gpopinf.paper.messages import MESSAGES as PAPER_MESSAGES

_FIX = "Fix one under `constants`, or measure more."
_WIDENED = "The intervals are widened for it"
_BLOW_UP = "Forecast less far ahead, put bounds on the parameters, or check the equations."

ADDED = Messages(
    choices={
        "pieces": (
            "{count} pieces, each with its own start: the model is chaotic, and an error grows e-fold in "
            "{folding:duration}, so no one trajectory can follow the record"
        ),
        "quick": "the intervals are the Gaussian approximation, without profiles",
        "censored": "{count} values of {name} are censored, and count as lying beyond their limits",
    },
    warnings={
        "undated_initial": (
            "`initial` has no time, so it is taken to hold at the first observation, {first:time}. "
            "If it holds at zero, add `time: 0`."
        ),
        "initial_far": "forecasts start from `initial`, whose {state} is far from the data's. Check it.",
        "idle": (
            "no measurement depends on {names}, so the values reported are arbitrary. "
            "Give them under `initial` or `constants`."
        ),
        "undetermined": "the data cannot determine {names}: any value allowed fits as well. " + _FIX,
        "inseparable": (
            "the data cannot separate {names}: only {name} is determined, as {value:.4g} "
            "[{lower:.4g}, {upper:.4g}]. " + _FIX
        ),
        "open_above": "the data set no upper limit on {name}: they only show that it is above {limit:.4g}.",
        "open_below": "the data set no lower limit on {name}: they only show that it is below {limit:.4g}.",
        "overdispersed": (
            "{name} scatters {factor:.2g} times as much as Poisson counts do. " + _WIDENED + "; "
            "try `noise: negative-binomial`, or check the equations."
        ),
        "errors_too_small": (
            "{name} scatters {factor:.2g} times as much as its stated errors allow. " + _WIDENED + "; "
            "check the errors and the equations."
        ),
        "cumulated": (
            "{names} looks cumulative: it never falls, and its errors carry over from row to row, so the "
            "intervals are too narrow. If it is a running total, add `cumulated: [{names}]` to fit its increments, "
            "with `noise: poisson` or `negative-binomial` if they are counts."
        ),
        "experiments_differ": (
            "the experiments differ by more than the shared parameters allow, most plainly in {name}. "
            + _WIDENED
            + ". Give {name} `varies: true` for a typical value and a spread, or `each: true`; or use a "
            "column of conditions."
        ),
        "unsettled": (
            "the fit did not settle, so its intervals are rough. Give the parameters guesses, bounds or priors."
        ),
        "hardly_determined": "the data hardly determine {names}, so that interval is only a rough one. " + _FIX,
        "population_misfit": (
            "the residuals are not independent (autocorrelation {correlation:.2f}), so the intervals may "
            "be too narrow. Let another parameter vary, or check the equations."
        ),
        "rival_population": (
            "another solution fits as well, with {values}. The intervals are those of the first alone; "
            "choose one with guesses or bounds."
        ),
        "found_once": "only one start reached the best fit, so there may be a better one. Try another --seed.",
        "vague": (
            "the data say little about {names}, so a Gaussian interval may be far too narrow. Use --intervals profile."
        ),
        "stray_time": "the time {time:time} lies {ratio:.2g} times as far from the others as they span. Check it.",
        "dose_at_sample": (
            "a measurement at {time:time} coincides with a dose, and is taken as made just before it. "
            "If it was made after, give it a slightly later time."
        ),
        "increase_gap": (
            "{name} has no value at {time:time}, so its next value is taken as the increase since its last. "
            "If it covers its own period only, fill the gap, or leave out the rows from there on."
        ),
        "on_bound": "{names} ended on a bound. Check the bound, and the equations.",
        "poor_fit": (
            "the best fit found misses the data by {size:.0%} of their spread. Check the equations, the initial "
            "state and the unit of time, or give the parameters guesses."
        ),
        "inputs_are_lines": (
            "the input {names} is taken as a line from each row to the next. If its rows are doses, use "
            "`doses` in the equations, and --doses."
        ),
        "correlated_residuals": (
            "the residuals are not independent (autocorrelation {correlation:.2f}), so the equations "
            "or the initial state may not describe the data. The intervals are widened for it; see `gpopinf plot`. "
            "If the states themselves fluctuate, list them under `process_noise`."
        ),
        "rival": (
            "the data cannot separate this solution from another, with {values}. The intervals reach over both; "
            "rule one out with bounds."
        ),
        "partial_start": "--start has no value for {states}; the model's initial one is used.",
        "blows_up": (
            "{unstable} of {draws} draws are unstable: the solution blows up, in half of them by {time:time}. "
            "They are left out, so the band is too narrow. " + _BLOW_UP
        ),
    },
    failures={
        "all_blow_up": (
            "all the draws are unstable: the solution blows up, in half of them by {time:time}. " + _BLOW_UP
        ),
    },
    clauses={
        "moved_estimate": "they move {name} by {ratio:.2g} of its standard deviations",
        "no_joint_fit": "no parameters fit both them and the earlier '{name}' within its noise",
    },
)
MESSAGES = PAPER_MESSAGES | ADDED

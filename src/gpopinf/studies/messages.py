"""The sentences for the findings of a parameter study. `gpopinf.messages` explains their fields."""

from gpopinf.messages import Messages
from gpopinf.series.messages import MESSAGES as SERIES_MESSAGES

ADDED = Messages(
    choices={
        "reduced_budget": (
            "the dynamics were fitted only briefly, since they are needed only past the runs' end "
            "or for a new start. For those, fit with a later --until, or name --families"
        ),
        "coarse_helped": "the {count} coarser runs helped: the model that uses them has {weight:.0%} of the weight",
    },
    warnings={
        "two_values": (
            "the parameter '{k:parameter}' took only two values, which cannot show whether its effect is "
            "a straight line. The bands are wide at any other value. Add a run between them."
        ),
        "between_two": (
            "'{k:parameter}' was only ever {low:g} or {high:g}, so the forecast between them is a guess, "
            "with wide bands."
        ),
        "few_runs": (
            "too few runs: {count} different ones cannot test the bands well. Use at least {needed}; "
            "`gpopinf suggest` says where."
        ),
        "parametric_no_skill": (
            "the model has little skill at new parameters: its error in runs that were left out is "
            "{error:.2f}, where predicting the mean scores 1. Add runs, or the parameters in which these differ."
        ),
        "outside_parameters": (
            "'{k:parameter}' is outside the trained range, {low:g} to {high:g}. The bands are wider "
            "there, but no run has tested them."
        ),
        "aside_parameters": (
            "the parameters only varied together in the runs, so their separate effects are untested, "
            "and this forecast depends on them. The bands are wider for it."
        ),
        "parametric_past_skill": "from {time:time} on, the forecast has little or no skill at these parameters.",
        "coarse_idle": (
            "the {count} coarser runs did not help: the model that uses them has only {weight:.0%} of the "
            "weight. Check that they solve the same problem, or spend the time on fine runs."
        ),
        "undetermined_parameters": (
            "the measurements say little of {names:parameter}, whose intervals are nearly "
            "the trained ranges. Measure elsewhere too: `gpopinf suggest --sensors` says where."
        ),
        "confounded_parameters": (
            "the measurements cannot tell {first:parameter} from {second:parameter}: a change "
            "of one is made up for by the other. Measure elsewhere too: "
            "`gpopinf suggest --sensors` says where."
        ),
        "estimate_outside": (
            "the measurements put {names:parameter} past the end of the trained range. Add runs there."
        ),
    },
    clauses={
        "no_parameters": "no parameters near the trained ranges fit them",
    },
    of_the_fit_alone={"two_values"},
)
MESSAGES = SERIES_MESSAGES | ADDED

"""The words for the findings on parameters, weights and given modes.

`{k:parameter}` is the name of the parameter with that number.
"""

CHOICES = {
    "weighted": "the points are weighted, the heaviest {ratio:.3g} times the lightest",
    "given_modes": "{count} mode(s) of --basis, in place of the POD's",
}
WARNINGS = {
    "poor_basis": "the modes of --basis miss {share:.0%} of the data's variation, beyond the noise. No forecast on "
    "them can do better. Give more modes, or leave --basis out.",
    "two_values": "the parameter '{k:parameter}' took only two values, which cannot show whether its effect is "
    "a straight line. The bands are wide at any other value. Add a run between them.",
    "between_two": "'{k:parameter}' was only ever {low:g} or {high:g}, so the forecast between them is a guess, "
    "with wide bands.",
    "few_runs": "too few runs: {count} different ones cannot test the bands well. Use at least {needed}; "
    "`gpopinf suggest` says where.",
    "parametric_no_skill": "the model has little skill at new parameters: its error in runs that were left out is "
    "{error:.2f}, where predicting the mean scores 1. Add runs, or the parameters in which these differ.",
    "outside_parameters": "'{k:parameter}' is outside the trained range, {low:g} to {high:g}. The bands are wider "
    "there, but no run has tested them.",
    "aside_parameters": "the parameters only varied together in the runs, so their separate effects are untested, "
    "and this forecast depends on them. The bands are wider for it.",
    "parametric_past_skill": "from {time:time} on, the forecast has little or no skill at these parameters.",
}
OF_THE_FIT_ALONE = {"two_values"}
CLAUSES = {
    "surface": "a Gaussian process over time and the parameters",
    "parametric_terms": "{waves} oscillation(s) and {decays} decay(s), whose rates and sizes vary with the parameters",
    "parametric_polynomial": "rank {rank}, operators {letters}, {forms}",
    "affine_in": "affine in {form}",
    "curved_in": "quadratic in {form}",
    "power_1": "{k:parameter}",
    "power_0": "log {k:parameter}",
    "power_-1": "1/{k:parameter}",
}

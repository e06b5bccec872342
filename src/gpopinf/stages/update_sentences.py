"""The words for the findings of `update`. See `stages.messages`."""

CHOICES = {"noise_as_before": "an update had too few values to show their noise, and took it to be the training data's"}
WARNINGS = {
    "contradicted": "the new measurements contradict the model: {how}. Check their units and inputs. If they are "
    "right, the system has changed or the model is wrong: fit again, and distrust this forecast.",
    "update_outside_basis": "the new measurements have moved out of the model's basis, which an update does not renew. "
    "Fit again, with them among the data.",
    "update_unsure": "the new measurements do not fix the state, so the bands stay wide. Give more times, or other "
    "points or columns.",
}
CLAUSES = {
    "off_the_band": "from about {time:time} on, they miss its forecast by {ratio:.2g} standard deviations",
    "other_dynamics": "they change from one time to the next as its dynamics do not allow",
    "unexplained": "no state of it explains much of them, or else they are mostly noise",
    "moved_estimate": "they move {name} by {ratio:.2g} of its standard deviations",
    "no_joint_fit": "no parameters fit both them and the earlier '{name}' within its noise",
}

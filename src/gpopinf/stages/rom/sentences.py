"""The words for a reduced model's findings. See `stages.messages`."""

CHOICES = {
    "scale": "scale {scales}: each variable's RMS about its time mean, so units do not matter",
    "not_scaled": "not scaled: each variable counts by its size in its own units",
    "positive": "the bands of {names} stay above zero, as the data are plainly positive (unless --transform none)",
    "rank": "rank {rank}: {reason}",
    "highest_rank": "polynomials up to rank {rank}: {reason}",
    "start_rows": "the first {count} snapshots of --start were used to find the hidden states",
    "paper_operators": "operators {letters}: the paper's quadratic model",
    "weighted": "the points are weighted, the heaviest {ratio:.3g} times the lightest",
    "given_modes": "{count:#mode} of --basis, in place of the POD's",
}
WARNINGS = {
    "short_period": "--period {period:duration} is shorter than the data's step, {step:duration}. Check its unit.",
    "rom_misses_data": "the model misses its own training data by {error:.0%} of their variation. "
    "Try --method refined, a lower --rank, or other --scale values.",
    "no_skill": "the model has little or no skill: its backtest error is {error:.2f}, where predicting the mean "
    "scores 1. The forecast falls back towards the mean, with wide bands. {remedy}",
    "unstable": "{share:.0%} of the draws leave the stability bound before {until:time}. "
    "Try a lower --rank, fewer --operators, or an earlier --until.",
    "short_backtest": "the backtest had only {count:#snapshot}, too few to trust the bands. Add data.",
    "silent_modes": "a GP finds no signal in mode {modes}. Lower --rank, or leave it out.",
    "far_outside": "by {until:time} the forecast is far outside the range of the data, where the model is untested. "
    "Trust it only to an earlier --until, or add data that reach those states.",
    "basis_too_small": "the signal keeps leaving the basis: {outside:.0%} of it lay outside in the backtests, as when "
    "a front moves on. No forecast on this basis can follow it. Train on a longer window, or on more trajectories.",
    "leaving_basis": "from {time:time} on, the signal is expected to leave the basis, as it did in the backtests. "
    "The mean will miss what moves to new places, and so may the band.",
    "past_skill": "from {time:time} on, the forecast has little or no skill: it falls back towards the mean, with wide "
    "bands. `gpopinf show` gives the model's skill at each lead.",
    "outside_range": "from {time:time} on, the forecast is far outside the range of the data, where the model "
    "is untested.",
    "hidden_start": "the {count:#snapshot} of --start cannot fix the hidden states, such as a velocity or a phase, "
    "so the band is wide. Give a file that goes on for a few more snapshots.",
    "outliers": "{count:#outlier} in {names}: treated as missing. To keep them, give --outliers keep.",
    "constant_input": "the input '{input:input}' never varies from {values:.6g}, so the data cannot give its effect. "
    "Add runs in which it differs.",
    "two_inputs": "the input '{input:input}' takes only the values {values:.6g}, and two values cannot test that its "
    "effect is linear. Add a run at a third.",
    "untested_input": "the input '{input:input}' was only ever {values:.6g} in training, so its effect at other values "
    "is unknown. Do not trust this forecast or its band.",
    "far_input": "the input '{input:input}' goes far outside its range in training, {low:.4g} to {high:.4g}, where the "
    "model is untested.",
    "foreign_start": "--start is unlike the training data: much of it lies outside the model's basis.",
    "new_start": "--start is far from every state in the data, so no backtest vouches for this forecast, and its band "
    "is widened. Add a run that passes near it.",
    "new_inputs": "from {time:time} on, the inputs drive the system as none in the data did, so no backtest "
    "vouches for the forecast, and its band is widened. Add data with inputs like these.",
    "thin_data": "{share:.0%} of the values are missing, and in {names} the others say too little of them. The band is "
    "widened for that, but the backtest error is too low. Measure more points at each time.",
    "far_start": "--start lies far outside the range of the training data.",
    "replaced": "{unstable} of {draws} draws are unstable and give way to the data's own spread. "
    "Forecast less far ahead, or fit again with a later --until, more data or a simpler model.",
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
# A forecast does not repeat these. Where one bears on its own times and inputs, it says so itself.
OF_THE_FIT_ALONE = {
    "no_skill",
    "basis_too_small",
    "unstable",
    "far_outside",
    "outliers",
    "later_outliers",
    "constant_input",
    "two_inputs",
    "two_values",
}
CLAUSES = {
    "few_columns": "so few columns are all kept",
    "no_smooth_mode": "no leading mode varies smoothly in time",
    "widest_gap": "the widest spectral gap among the {modes} modes that {m} snapshots can support",
    "rest_negligible": "further modes hold under {share:.1%} of the signal",
    "all_modes": "every mode of the data has signal",
    "next_mode_silent": "a GP finds no signal in mode {mode}",
    "too_sparse": "The snapshots are too sparse or too noisy for how fast the state changes: observe more often.",
    "leaves_basis": "The state keeps leaving the basis: train on a longer window or more trajectories, "
    "or raise --rank.",
    "incomplete": "If the system is forced, give --inputs, or --period for seasons. Otherwise add the variables that "
    "its dynamics depend on, or train on a longer window.",
}

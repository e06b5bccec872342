"""The words for a reduced model's findings. See `stages.messages`."""

CHOICES = {
    "scale": "scale {scales}: each variable's RMS about its time mean, so units do not matter",
    "not_scaled": "not scaled: each variable counts by its size in its own units",
    "rank": "rank {rank}: {reason}",
    "highest_rank": "rank up to {rank}: {reason}",
    "best_rank": "rank {rank}: the best backtest",
    "paper_operators": "operators {letters}: the paper's quadratic model",
    "richer_no_better": "operators {letters}: richer ones backtest no better",
    "richer_no_evidence": "operators {letters}: no richer set that the data can support has more evidence",
    "scores": "backtest scores, lowest best: {scores}",
}
WARNINGS = {
    "short_period": "--period {period:duration} is shorter than the data's step, {step:duration}. Check its unit.",
    "rom_misses_data": "the model misses its own training data by {error:.0%} of their variation. "
    "Try --method refined, a lower --rank, or other --scale values.",
    "no_skill": "the model has little or no skill: its backtest error is {error:.2f}, where predicting the mean "
    "scores 1. The forecast falls back towards the mean, with wide bands. {remedy}",
    "unstable": "{share:.0%} of the draws leave the stability bound before {until:time}. "
    "Try a lower --rank, fewer --operators, or an earlier --until.",
    "short_backtest": "the backtest had only {count} snapshot(s), too few to trust the bands. Add data.",
    "silent_modes": "a GP finds no signal in mode {modes}. Lower --rank, or leave it out.",
    "far_outside": "by {until:time} the forecast is far outside the range of the data, where the model is untested. "
    "Trust it only to an earlier --until, or add data that reach those states.",
    "not_improved": "the fit to trajectories could not improve on its start, which is kept.",
    "foreign_start": "--start is unlike the training data: much of it lies outside the model's basis.",
    "far_start": "--start lies far outside the range of the training data.",
    "replaced": "{unstable} of {draws} draws are unstable and give way to the data's own spread. "
    "Forecast less far ahead, or fit again with a later --until, more data or a simpler model.",
}
CLAUSES = {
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

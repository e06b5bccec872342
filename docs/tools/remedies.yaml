# For docs/warnings.md: the remedy of each warning whose own words give none, by its code.
no_skill: >-
  The message names the likely cause: snapshots too sparse or noisy, a state that leaves the basis, or something missing,
  such as --inputs, a --period or another variable.
leaving_basis: Use the forecast only up to that time, or train on data that reach those places.
past_skill: Use the forecast only up to that time, or fit again with later data.
outside_range: Use the forecast only up to that time, or add data that reach those states.
far_input: Keep the input within that range, or add a run that reaches further.
untested_input: Add runs in which the input differs.
foreign_start: Check its units and its grid, or add a run that starts like it.
far_start: Check its units, or add a run that starts like it.
between_two: Add a run between them.
outside_parameters: Add a run there before you rely on the forecast.
aside_parameters: Add a run in which they vary apart.
parametric_past_skill: Use the forecast only up to that time, or add longer runs near these parameters.
open_above: Quote the lower limit alone, or measure where the parameter matters.
open_below: Quote the upper limit alone, or measure where the parameter matters.
correlated_residuals: Look for a missing term, a delay or a wrong initial state.
partial_start: Add a column for each state to that file.
population_misfit: Look for a missing term, or a parameter that differs between experiments.
rival_population: Give a `guess`, a `min` or a `max` that rules the other solution out.

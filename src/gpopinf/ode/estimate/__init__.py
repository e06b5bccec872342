"""The fit of the equations to the measurements: the likelihood, its optima, and the intervals."""

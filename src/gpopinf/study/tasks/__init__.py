"""One module per rule, so that each rule depends on its own source alone. See `study.job`."""

"""Linear models with hidden states: sums of exponentials, and red noise."""

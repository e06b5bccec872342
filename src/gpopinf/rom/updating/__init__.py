"""Later measurements, taken into a fitted reduced model by a Kalman smoother."""

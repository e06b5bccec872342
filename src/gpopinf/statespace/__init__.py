"""State-space models: Kalman filters and smoothers, their fit, and red noise."""

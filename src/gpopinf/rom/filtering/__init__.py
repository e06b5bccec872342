"""A polynomial model fitted to trajectories through a Kalman filter."""

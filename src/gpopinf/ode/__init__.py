"""A user's own equations, and the estimate of their parameters."""

"""The refined estimate of an ODE: a search, a fit to trajectories, its noise and its intervals."""

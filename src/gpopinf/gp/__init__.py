"""Gaussian processes in time: hyperparameters, estimates and weights."""

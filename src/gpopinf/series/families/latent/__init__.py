"""Dynamics with hidden states, linear or not: a map of the last few outputs and inputs, at equally spaced times."""

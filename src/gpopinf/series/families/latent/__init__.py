"""Dynamics with hidden states, linear or not: a map of the last few outputs and inputs, on an even grid."""

"""The stages of an ODE."""

"""Reduced models of runs at several values of some parameters."""

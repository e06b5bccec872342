"""Equations with process noise."""

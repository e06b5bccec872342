"""Measurements for the docs: `make bench` for speed and memory, `make scores` for accuracy."""

"""Draws, bands and scores."""

"""Stored Datasets as models, and back."""

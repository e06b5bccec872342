"""Polynomial models: operator inference."""

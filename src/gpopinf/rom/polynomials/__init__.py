"""Polynomial models as members of an average."""

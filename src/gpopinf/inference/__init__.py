"""Posteriors: the paper's regression, its tuning, and the trajectory fits."""

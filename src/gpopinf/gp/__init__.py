"""Gaussian processes: the hyperparameters of those in time, and kriging over the parameters of a study."""

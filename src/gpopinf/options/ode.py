"""The settings of `estimate` alone."""

from gpopinf.options.option import Group


class OdeEstimation(Group):
    """For the stage that matches columns with the equations, and for the refined fit."""

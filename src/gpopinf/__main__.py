"""`python -m gpopinf`."""

from gpopinf.cli.main import launch

launch()

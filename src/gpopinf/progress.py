"""Progress messages. They go to the `gpopinf` logger; the command shows them on a terminal."""

import logging

LOGGER = logging.getLogger("gpopinf")


def report(activity: str) -> None:
    """Say what the package is doing now."""
    LOGGER.info(activity)

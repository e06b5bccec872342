"""Progress messages. They go to the `gpopinf` logger; the command shows them on a terminal."""

import logging
from collections.abc import Iterator, Sequence
from functools import cache
from typing import TypeVar

LOGGER = logging.getLogger("gpopinf")
Item = TypeVar("Item")


def report(activity: str, done: int = 0, total: int | None = None) -> None:
    """Say what the package is doing now, and how many of its `total` steps are `done`, if that is known."""
    LOGGER.info(activity, extra={"done": done, "total": total})


def detail(text: str) -> None:
    """Say which part of the last reported activity is under way."""
    LOGGER.debug(text)


def tracked(activity: str, items: Sequence[Item]) -> Iterator[Item]:
    """The `items`, reported as the steps of one activity."""
    for done, item in enumerate(items):
        report(activity, done, len(items))
        yield item


@cache
def announce(notice: str) -> None:
    """Say this once, in a line that stays, whether or not there is a terminal."""
    LOGGER.info(notice, extra={"lasting": True})

"""Progress on standard error: a bar on a terminal, and elsewhere only the messages marked as `lasting`."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from gpopinf.runtime.progress import LOGGER

if TYPE_CHECKING:
    from rich.progress import Progress


class _ProgressHandler(logging.Handler):
    """Shows the records of `runtime.progress`. A DEBUG record is a detail of the current activity."""

    def __init__(self, bar: "Progress | None") -> None:
        super().__init__()
        self.bar = bar
        self.activity = "Reading"
        if bar is not None:
            self.task = bar.add_task(self.activity, total=None)

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "lasting", False):
            print(record.getMessage(), file=sys.stderr, flush=True)
            return
        if self.bar is None:
            return

        if record.levelno == logging.DEBUG:
            self.bar.update(self.task, description=f"{self.activity}: {record.getMessage()}")
        else:
            self.activity = record.getMessage()
            self.bar.tasks[self.task].total = getattr(record, "total", None)  # `update` cannot unset it
            self.bar.update(self.task, description=self.activity, completed=getattr(record, "done", 0))


def _new_bar() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    return Progress(
        BarColumn(bar_width=24),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )


@contextmanager
def shown_progress() -> Iterator[None]:
    """Show progress within this context. The bar fills if an activity counts its steps, and otherwise pulses."""
    bar = _new_bar() if sys.stderr.isatty() else None
    handler = _ProgressHandler(bar)
    previous_level = LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.DEBUG)
    try:
        if bar is not None:
            bar.start()
        yield
    finally:
        if bar is not None:
            bar.stop()
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(previous_level)

"""Progress on standard error: a bar on a terminal, and elsewhere only the notices that last."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpopinf.runtime.progress import LOGGER


class _Display(logging.Handler):
    def __init__(self, bar: Any) -> None:
        super().__init__()
        self.bar, self.activity = bar, "Reading"
        self.task = bar and bar.add_task(self.activity, total=None)

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "lasting", False):
            print(record.getMessage(), file=sys.stderr, flush=True)
        elif self.bar and record.levelno == logging.DEBUG:
            self.bar.update(self.task, description=f"{self.activity}: {record.getMessage()}")
        elif self.bar:
            self.activity = record.getMessage()
            self.bar.tasks[self.task].total = getattr(record, "total", None)  # `update` cannot unset it
            self.bar.update(self.task, description=self.activity, completed=getattr(record, "done", 0))


def _bar() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = BarColumn(24), TaskProgressColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)


@contextmanager
def shown_progress() -> Iterator[None]:
    """A bar fills where an activity counts its steps, and pulses where it cannot."""
    display, level = _Display(_bar() if sys.stderr.isatty() else None), LOGGER.level
    LOGGER.addHandler(display)
    LOGGER.setLevel(logging.DEBUG)
    try:
        if display.bar:
            display.bar.start()
        yield
    finally:
        if display.bar:
            display.bar.stop()
        LOGGER.removeHandler(display)
        LOGGER.setLevel(level)

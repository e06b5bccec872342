"""The two ways in which the package fails, and the way in which it warns."""

import difflib
import warnings
from collections.abc import Iterable
from typing import SupportsInt


class InputError(ValueError):
    """The data or the settings cannot be used. The command exits with 2."""


class FitError(RuntimeError):
    """The input was valid but gave no usable model. The command exits with 1."""


class ModelWarning(UserWarning):
    """A result that should not be trusted as it stands."""


def warn(message: str) -> None:
    """Issue a ModelWarning."""
    warnings.warn(message, ModelWarning, stacklevel=2)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or lists them."""
    by_lower = {option.lower(): option for option in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    if close:
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"Known names: {', '.join(list(by_lower.values())[:40]) or 'none'}."


def counted(count: SupportsInt, noun: str) -> str:
    """Such as "1 mode" or "4 modes"."""
    ending = "" if int(count) == 1 else "s"
    return f"{int(count)} {noun}{ending}"

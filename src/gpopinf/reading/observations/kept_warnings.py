"""Warnings about the reading. They are stored with the observations, and so with the model, for whoever receives it."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec

import xarray as xr

from gpopinf.runtime.errors import ModelWarning
from gpopinf.storage.store import note

Arguments = ParamSpec("Arguments")


@contextmanager
def captured_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect the warnings of a block instead of issuing them, so that those of an abandoned reading can be dropped."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        yield caught


def reissue(held: Iterable[warnings.WarningMessage]) -> None:
    """Issue warnings that were held back, once for each distinct text."""
    by_text = {str(warning.message): warning for warning in held}
    for warning in by_text.values():
        warnings.warn(warning.message, stacklevel=3)


def storing_warnings(read: Callable[Arguments, xr.Dataset]) -> Callable[Arguments, xr.Dataset]:
    """Decorate a reader, so that its ModelWarnings are both issued and stored in the Dataset that it returns.

    They are also listed under `fit_warnings`, so that forecasts do not repeat them.
    """

    @wraps(read)
    def reader(*arguments: Arguments.args, **options: Arguments.kwargs) -> xr.Dataset:
        try:
            with captured_warnings() as caught:
                observations = read(*arguments, **options)
        finally:
            reissue(caught)

        texts = [str(warning.message) for warning in caught if warning.category is ModelWarning]
        if texts:
            note(observations, "warnings", *texts)
            note(observations, "fit_warnings", *texts)
        return observations

    return reader

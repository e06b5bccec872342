"""Warnings about the reading stay with the observations, and so with the model, for whoever gets it."""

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
def held_back() -> Iterator[list[warnings.WarningMessage]]:
    """The warnings of a block, in place of issuing them. Those of a reading that is given up need never be."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        yield caught


def issue(held: Iterable[warnings.WarningMessage]) -> None:
    """Each of the warnings once."""
    for warning in {str(each.message): each for each in held}.values():
        warnings.warn(warning.message, stacklevel=3)


def keeping_doubts(read: Callable[Arguments, xr.Dataset]) -> Callable[Arguments, xr.Dataset]:
    """`read`, with its ModelWarnings both issued and noted in its result. Forecasts do not repeat them."""

    @wraps(read)
    def reader(*arguments: Arguments.args, **options: Arguments.kwargs) -> xr.Dataset:
        try:
            with held_back() as caught:
                observations = read(*arguments, **options)
        finally:
            issue(caught)
        if doubts := [str(each.message) for each in caught if each.category is ModelWarning]:
            note(observations, "warnings", *doubts)
            note(observations, "fit_warnings", *doubts)
        return observations

    return reader

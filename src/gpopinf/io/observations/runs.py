"""Which sources are runs of their own, and which are the steps or restarts of one."""

import glob
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.io.arrays import steps
from gpopinf.io.arrays.joining import joined
from gpopinf.io.arrays.pieces import has_own_times
from gpopinf.io.files.store import check_format, kind_of
from gpopinf.io.formats.catalogue import named_by
from gpopinf.io.observations.reading import describe_source, is_path, open_source, read_source, without_residues
from gpopinf.io.parsing.clock import Clock
from gpopinf.io.parsing.names import natural_key
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings

Run = tuple[str, xr.Dataset, Clock]  # its label, a piece or stored observations, and the clock it would have alone
_ALIKE = 0.05  # of a variable's spread: restarts agree this well where they overlap


class _NotSteps(Exception):
    """A later file holds more than one time."""


def expanded(sources: Sequence[Any]) -> list[Any]:
    """With each pattern, such as steps/*.vtu, replaced by its files in natural order."""
    found = []
    for source in sources:
        pattern = is_path(source) and not os.path.exists(source)  # noqa: PTH110
        found += (pattern and sorted(glob.glob(os.fspath(source)), key=natural_key)) or [source]  # noqa: PTH207
    return found


def files_behind(sources: Sequence[str]) -> list[str]:
    """Every file that reading these would open: those of a pattern, an index or a folder."""
    files = []
    for path in map(Path, expanded(sources)):
        kind = named_by(path)
        files += [path] if not path.is_dir() else sorted(each for each in path.rglob("*") if each.is_file())
        with suppress(InputError, SyntaxError, OSError):  # reading reports these
            files += kind.members(path) if kind and kind.members else []
    return list(dict.fromkeys(map(str, files)))


def read_runs(sources: Sequence[Any], settings: ReadSettings) -> list[Run]:
    """One run for each source; or one in all, with --join or if each source holds one time."""
    sources = expanded(sources)
    if len(sources) > 1 and settings.join:
        return [_joined(sources, settings)]
    runs = [_run(describe_source(sources[0]), _piece(sources[0], settings), settings)]
    first = runs[0][1]
    # A row for each of several experiments is no series of steps.
    if (
        len(sources) > 1
        and first.sizes["time"] == 1
        and (settings.all_required or any(each.ndim > 1 for each in first.data_vars.values()))
    ):
        try:
            return [_joined(sources, settings)]
        except _NotSteps:
            pass
    runs += [_run(describe_source(source), _piece(source, settings), settings) for source in sources[1:]]
    labels = [label for label, _, _ in runs]
    if (
        not any(has_own_times(piece) or kind_of(piece) for _, piece, _ in runs)
        and steps.families(labels)
        and len(runs) > first.sizes["time"] / 2
    ):
        warn(
            f"{len(runs)} numbered files are read as as many runs. If each is one snapshot, give "
            "--join and no --time-axis."
        )
    return runs


def _piece(source: Any, settings: ReadSettings) -> xr.Dataset:
    label, source = describe_source(source), open_source(source)
    if isinstance(source, xr.Dataset) and "gpopinf_format" in source.attrs:
        check_format(source, label)
        if kind_of(source) == "observations":
            return source
        if kind_of(source) != "forecast":
            raise InputError(f"{label} is a gpopinf {kind_of(source)} file, not data.")
    piece = read_source(source, settings, label)
    if piece["time"].isnull().any():
        raise InputError(f"{label}: some of the times are missing.")
    return piece


def _run(label: str, piece: xr.Dataset, settings: ReadSettings) -> Run:
    if kind_of(piece) == "observations":
        return label, piece, Clock.of(piece)
    clock = replace(Clock.starting_at(piece["time"], piece.attrs["time_name"]), date_order=settings.date_order)
    return label, without_residues(piece, label), clock


def _joined(sources: list[Any], settings: ReadSettings) -> Run:
    if all(map(is_path, sources)):
        sources = sorted(sources, key=lambda path: natural_key(os.path.splitext(path)[0]))  # noqa: PTH122

    def pieces() -> Iterator[tuple[str, xr.Dataset]]:
        said = set()
        for source in sources:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                label, piece = describe_source(source), _piece(source, settings)
            for each in caught:  # once, and not for each of thousands of files
                if (text := str(each.message).replace(label, "")) not in said:
                    said.add(text)
                    warnings.warn(each.message, stacklevel=1)
            if piece.sizes["time"] > 1 and not settings.join:
                raise _NotSteps
            if kind_of(piece):
                raise InputError(f"{label} holds observations that are read already, which --join does not take.")
            yield label, piece

    label = f"the series from {describe_source(sources[0])}"
    return _run(label, joined(pieces(), settings, label).assign_attrs(joined=len(sources)), settings)


def warn_of_restarts(pieces: Sequence[xr.Dataset]) -> None:
    """Say so if each run, on one clock, takes up where another leaves off."""
    ordered = sorted(pieces, key=lambda piece: float(piece["time"][0]))
    for earlier, later in zip(ordered, ordered[1:], strict=False):
        old, new = earlier["time"].values, later["time"].values
        if len(old) < 2 or not old[0] < new[0] <= old[-1] + 1.5 * np.diff(old).max() or new[-1] <= old[-1]:
            return
        name = next(iter(earlier.data_vars))
        if new[0] in old and name in later and earlier[name].chunks is None:
            before, after = (
                earlier[name].isel(time=int(np.searchsorted(old, new[0]))).values,
                later[name].isel(time=0).values,
            )
            if before.shape != after.shape or np.nanmean(np.abs(before - after)) > _ALIKE * np.nanstd(
                earlier[name].values
            ):
                return
    if len(pieces) > 1:
        warn(
            "the files continue one another, but are read as separate runs, and forecasts follow the "
            "first. If they are one run, give --join."
        )

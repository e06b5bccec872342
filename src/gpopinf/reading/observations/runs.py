"""Which sources are runs of their own, and which are the steps, restarts or variables of one."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpopinf.reading.arrays import steps
from gpopinf.reading.arrays.joining import are_disjoint, merged, same_times
from gpopinf.reading.arrays.pieces import has_own_times
from gpopinf.reading.observations.kept_warnings import held_back, issue
from gpopinf.reading.observations.reading import describe_source, is_path, without_residues
from gpopinf.reading.observations.series_of_files import NotStepsError, are_profiles, read_piece, read_series
from gpopinf.reading.observations.sources import by_folder, expanded, is_collection, members_of, times_in_names
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import NoSuchColumnsError, SomeVariables, natural_key
from gpopinf.reading.parsing.time_choice import GUESSES
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import kind_of

_ALIKE = 0.05  # of a variable's spread: restarts agree this well where they overlap


class Run(NamedTuple):
    """One trajectory as it was read; or several, if they were stored as observations."""

    source: Any  # its folder or its first file, or the data themselves
    piece: xr.Dataset
    clock: Clock  # the one that it would have alone

    @property
    def label(self) -> str:
        """What messages call it."""
        return describe_source(self.source)


def read_runs(sources: Sequence[Any], settings: ReadSettings, *, several: bool = False) -> list[Run]:
    """One run for each source; but one for a folder, an inner list, a series of steps, or files of different variables.

    Steps in several folders or patterns are one run if they follow one another, unless there must be `several`.
    """
    if not sources:
        raise InputError("no data was given.")
    try:
        return _with_variables_together(_runs(sources, settings, several), settings)
    except NoSuchColumnsError:
        if (some := SomeVariables.of(settings)) is settings:
            raise
        runs = []
        with suppress(InputError), held_back() as caught:  # each file may have only some
            runs = _with_variables_together(_runs(sources, some, several), some)
        if not runs or any(run.piece.data_vars.keys() != set(some.variables or ()) for run in runs):
            raise
        issue(caught)
        return runs


def _runs(sources: Sequence[Any], settings: ReadSettings, several: bool) -> list[Run]:
    files, as_one = expanded(sources), settings.model_copy(update={"join": True})
    if any(map(is_collection, files)):
        if len(files) == 1:
            members = members_of(files[0])
            run = _series(members, as_one) if len(members) > 1 else _single(members[0], settings)
            return [run._replace(source=files[0]) if is_path(files[0]) else run]
        runs = [run for each in (sources if len(sources) > 1 else files) for run in _runs([each], settings, several)]
        return [_series(members_of(files), as_one)] if settings.join and not several and _are_stages(runs) else runs
    if len(files) == 1:
        return [_single(files[0], settings)]
    if not (settings.join or are_profiles(files, settings)):
        first = _single(files[0], settings)
        # A row for each of several experiments is no series of steps.
        is_field = any(each.ndim > 1 for each in first.piece.data_vars.values())
        if first.piece.sizes["time"] > 1 or not (settings.all_required or is_field):
            return _whole_runs([first, *(_single(each, settings) for each in files[1:])])
    patterns = len(sources) > 1 and all(len(expanded([each])) > 1 for each in sources)
    groups = [[each] for each in sources] if patterns else by_folder(files)
    if len(groups) > 1:
        with held_back() as caught:
            runs = [run for group in groups for run in _runs(group, settings, several)]
        timed = all(has_own_times(run.piece) for run in runs)
        if several or (not _are_stages(runs) if timed else patterns and not settings.join):
            issue(caught)
            return runs
        if not (timed or settings.join):
            warn(
                f"the steps in {len(runs)} folders are read as one run. If each is a run, give the folders themselves."
            )
    try:
        return [_series(files, settings)]
    except NotStepsError:
        return _whole_runs([_single(each, settings) for each in files])


def _single(source: Any, settings: ReadSettings) -> Run:
    return _run(source, read_piece(source, settings), settings)


def _series(sources: Sequence[Any], settings: ReadSettings) -> Run:
    return _run(sources[0], read_series(sources, settings), settings)


def _run(source: Any, piece: xr.Dataset, settings: ReadSettings) -> Run:
    if kind_of(piece) == "observations":
        return Run(source, piece, Clock.of(piece))
    clock = replace(Clock.starting_at(piece["time"], piece.attrs["time_name"]), date_order=settings.date_order)
    return Run(source, without_residues(piece, describe_source(source)), clock)


def _are_stages(runs: Sequence[Run]) -> bool:
    """Whether they follow one another: each has times, and starts nearer to the last one's end than to its start."""
    if not all(has_own_times(run.piece) for run in runs):
        return False
    times = [runs[0].clock.numbers(run.piece["time"].values, run.label) for run in runs]
    spans = sorted((each.min(), each.max()) for each in times)
    return all(later > (start + end) / 2 for (start, end), (later, _) in pairwise(spans))


def _whole_runs(runs: list[Run]) -> list[Run]:
    """With a warning, if they look like the steps of one."""
    labels, first = [run.label for run in runs], runs[0].piece
    timeless = not any(has_own_times(run.piece) or kind_of(run.piece) for run in runs)
    if timeless and steps.families(labels) and len(runs) > first.sizes["time"] / 2:
        warn(
            f"{len(runs)} numbered files are read as as many runs. If each is one snapshot, give "
            "--join and no --time-axis."
        )
    if first.attrs.get("time_reason") in GUESSES and times_in_names(labels) and same_times(first, runs[-1].piece):
        warn(
            f"{len(runs)} files such as {labels[0]} are read as as many runs, with their first column as time. "
            "If that is a position, and the numbers in their paths are the times, give --join."
        )
    return runs


def _with_variables_together(runs: list[Run], settings: ReadSettings) -> list[Run]:
    """Those with the same times and no variable in common, as one. For an ODE they are experiments of their own."""
    if len(runs) < 2 or not settings.all_required or any(kind_of(run.piece) for run in runs):
        return runs
    kinds: dict[frozenset[Any], list[Run]] = {}
    for run in runs:
        kinds.setdefault(frozenset(run.piece.data_vars), []).append(run)
    lists = list(kinds.values())
    if len(lists) == 1 or len(set(map(len, lists))) > 1:
        return runs
    if not all(are_disjoint(first[0].piece, second[0].piece) for first, second in combinations(lists, 2)):
        return runs
    together = list(zip(*(sorted(each, key=lambda run: natural_key(run.label)) for each in lists), strict=True))
    # The k-th files of each variable are one run's only if, in every run, the same words tell them apart.
    words = [[set(re.split(r"[\W_]", run.label)) for run in group] for group in together]
    if len({tuple(frozenset(each ^ own[0]) for each in own) for own in words}) > 1:
        raise InputError(
            f"the files hold different variables of {len(together)} runs, and their names do not say which belong "
            "together. Put each run's files in a folder, and give the folders."
        )
    whole = {
        id(group[0]): merged([(run.label, run.piece) for run in group]).assign_attrs(
            joined=sum(run.piece.attrs.get("joined", 1) for run in group)
        )
        for group in together
    }
    return [run._replace(piece=whole[id(run)]) for run in lists[0]]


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

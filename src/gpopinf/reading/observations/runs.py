"""Deciding which sources are runs of their own, and which are the steps, restarts or variables of one run."""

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
from gpopinf.reading.observations.kept_warnings import captured_warnings, reissue
from gpopinf.reading.observations.reading import describe_source, is_path, without_negligible_imaginary
from gpopinf.reading.observations.series_of_files import NotStepsError, are_profiles, read_piece, read_series
from gpopinf.reading.observations.sources import by_folder, expanded, is_collection, members_of, times_in_names
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import NoSuchColumnsError, SomeVariables, natural_key
from gpopinf.reading.parsing.time_choice import GUESSES
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import kind_of

_MOST_RESTART_DIFFERENCE = 0.05  # where restarts overlap, relative to the variable's standard deviation


class Run(NamedTuple):
    """One trajectory as it was read; or several, if they were stored as observations."""

    source: Any  # its folder or its first file, or the data themselves
    piece: xr.Dataset
    clock: Clock  # the clock that it would have if it were read alone

    @property
    def label(self) -> str:
        """What messages call the run."""
        return describe_source(self.source)


def read_runs(sources: Sequence[Any], settings: ReadSettings, *, several: bool = False) -> list[Run]:
    """Read the sources, and group them into runs.

    Each source is usually one run. But a folder, an inner list, a series of steps, or files of different variables
    make one run together. Steps in several folders or patterns are one run if they follow one another, unless there
    must be `several` runs.
    """
    if not sources:
        raise InputError("no data was given.")
    try:
        return _merge_variables(_group_and_read(sources, settings, several), settings)
    except NoSuchColumnsError:
        # Each file may hold only some of the variables. If reading them so fails too, the first error stands.
        lenient_settings = SomeVariables.of(settings)
        if lenient_settings is settings:
            raise
        runs = []
        with suppress(InputError), captured_warnings() as caught:
            runs = _merge_variables(_group_and_read(sources, lenient_settings, several), lenient_settings)
        wanted_names = set(lenient_settings.variables or ())
        if not runs or any(run.piece.data_vars.keys() != wanted_names for run in runs):
            raise
        reissue(caught)
        return runs


def _group_and_read(sources: Sequence[Any], settings: ReadSettings, several: bool) -> list[Run]:
    """The runs in `sources`, with steps and restarts joined. Files of different variables may still be apart."""
    files = expanded(sources)
    if any(map(is_collection, files)):
        return _read_collections(sources, files, settings, several)
    if len(files) == 1:
        return [_read_single(files[0], settings)]

    # Without --join, the first file tells whether the files are whole runs or steps.
    if not (settings.join or are_profiles(files, settings)):
        first = _read_single(files[0], settings)
        is_field = any(variable.ndim > 1 for variable in first.piece.data_vars.values())
        # One row for each of several experiments of an ODE is not a series of steps.
        may_be_step = settings.all_required or is_field
        if first.piece.sizes["time"] > 1 or not may_be_step:
            runs = [first, *(_read_single(file, settings) for file in files[1:])]
            _warn_if_steps(runs)
            return runs
    return _read_steps(sources, files, settings, several)


def _read_collections(sources: Sequence[Any], files: list[Any], settings: ReadSettings, several: bool) -> list[Run]:
    """The runs where some of the `files`, which `sources` expand to, are folders or lists. Each of those is one run."""
    joining_settings = settings.model_copy(update={"join": True})
    if len(files) == 1:
        collection = files[0]
        members = members_of(collection)
        run = _read_joined(members, joining_settings) if len(members) > 1 else _read_single(members[0], settings)
        if is_path(collection):
            run = run._replace(source=collection)
        return [run]

    separate_sources = sources if len(sources) > 1 else files
    runs = []
    for source in separate_sources:
        runs += _group_and_read([source], settings, several)
    if settings.join and not several and _are_consecutive(runs):
        return [_read_joined(members_of(files), joining_settings)]
    return runs


def _read_steps(sources: Sequence[Any], files: list[Any], settings: ReadSettings, several: bool) -> list[Run]:
    """The runs where the `files`, which `sources` expand to, seem to be steps: one in all, or one for each group.

    A group is the files of one pattern, or else those of one folder.
    """
    are_patterns = len(sources) > 1 and all(len(expanded([source])) > 1 for source in sources)
    groups = [[source] for source in sources] if are_patterns else by_folder(files)
    if len(groups) > 1:
        runs = []
        with captured_warnings() as caught:
            for group in groups:
                runs += _group_and_read(group, settings, several)

        have_times = all(has_own_times(run.piece) for run in runs)
        if several:
            are_separate = True
        elif have_times:
            are_separate = not _are_consecutive(runs)
        else:
            are_separate = are_patterns and not settings.join
        if are_separate:
            reissue(caught)
            return runs
        if not (have_times or settings.join):
            warn(
                f"the steps in {len(runs)} folders are read as one run. If each is a run, give the folders themselves."
            )

    try:
        return [_read_joined(files, settings)]
    except NotStepsError:
        runs = [_read_single(file, settings) for file in files]
        _warn_if_steps(runs)
        return runs


def _read_single(source: Any, settings: ReadSettings) -> Run:
    """The run in one source."""
    return _as_run(source, read_piece(source, settings), settings)


def _read_joined(sources: Sequence[Any], settings: ReadSettings) -> Run:
    """The one run that these sources make together."""
    return _as_run(sources[0], read_series(sources, settings), settings)


def _as_run(source: Any, piece: xr.Dataset, settings: ReadSettings) -> Run:
    """`piece` with its clock, which stored observations have already."""
    if kind_of(piece) == "observations":
        return Run(source, piece, Clock.of(piece))
    clock = Clock.starting_at(piece["time"], piece.attrs["time_name"])
    clock = replace(clock, date_order=settings.date_order)
    return Run(source, without_negligible_imaginary(piece, describe_source(source)), clock)


def _are_consecutive(runs: Sequence[Run]) -> bool:
    """Whether the runs follow one another: each has times, and starts after the middle of the one before."""
    if not all(has_own_times(run.piece) for run in runs):
        return False
    times_by_run = [runs[0].clock.numbers(run.piece["time"].values, run.label) for run in runs]
    spans = sorted((times.min(), times.max()) for times in times_by_run)
    return all(next_start > (start + end) / 2 for (start, end), (next_start, _) in pairwise(spans))


def _warn_if_steps(runs: list[Run]) -> None:
    """Warn if files that are read as separate runs look like the steps of one."""
    labels = [run.label for run in runs]
    first = runs[0].piece

    lack_times = not any(has_own_times(run.piece) or kind_of(run.piece) for run in runs)
    if lack_times and steps.families(labels) and len(runs) > first.sizes["time"] / 2:
        warn(
            f"{len(runs)} numbered files are read as as many runs. If each is one snapshot, give "
            "--join and no --time-axis."
        )

    time_is_guessed = first.attrs.get("time_reason") in GUESSES
    if time_is_guessed and times_in_names(labels) and same_times(first, runs[-1].piece):
        warn(
            f"{len(runs)} files such as {labels[0]} are read as as many runs, with their first column as time. "
            "If that is a position, and the numbers in their paths are the times, give --join."
        )


def _merge_variables(runs: list[Run], settings: ReadSettings) -> list[Run]:
    """Merge runs that have the same times and no variable in common. For an ODE they stay separate experiments."""
    if len(runs) < 2 or not settings.all_required or any(kind_of(run.piece) for run in runs):
        return runs

    # A batch is the files that hold the same variables. Each batch must have one file for each run.
    runs_by_variables: dict[frozenset[Any], list[Run]] = {}
    for run in runs:
        runs_by_variables.setdefault(frozenset(run.piece.data_vars), []).append(run)
    batches = list(runs_by_variables.values())
    batch_sizes = {len(batch) for batch in batches}
    if len(batches) == 1 or len(batch_sizes) > 1:
        return runs
    if not all(are_disjoint(first[0].piece, second[0].piece) for first, second in combinations(batches, 2)):
        return runs

    # The k-th files of the batches belong to one run only if, in every run, the same words tell their paths apart.
    sorted_batches = [sorted(batch, key=lambda run: natural_key(run.label)) for batch in batches]
    groups = list(zip(*sorted_batches, strict=True))
    if len({_distinguishing_words(group) for group in groups}) > 1:
        raise InputError(
            f"the files hold different variables of {len(groups)} runs, and their names do not say which belong "
            "together. Put each run's files in a folder, and give the folders."
        )

    merged_pieces = {}
    for group in groups:
        piece = merged([(run.label, run.piece) for run in group])
        file_count = sum(run.piece.attrs.get("joined", 1) for run in group)
        merged_pieces[id(group[0])] = piece.assign_attrs(joined=file_count)
    # The runs keep the order in which the first batch was given.
    return [run._replace(piece=merged_pieces[id(run)]) for run in batches[0]]


def _distinguishing_words(group: Sequence[Run]) -> tuple[frozenset[str], ...]:
    """For each file, the words in which its path differs from that of the first."""
    word_sets = [frozenset(re.split(r"[\W_]", run.label)) for run in group]
    return tuple(words ^ word_sets[0] for words in word_sets)


def warn_of_restarts(pieces: Sequence[xr.Dataset]) -> None:
    """Warn if each run begins where another ends, as the restarts of one run do. The pieces share one clock."""
    ordered = sorted(pieces, key=lambda piece: float(piece["time"][0]))
    if len(pieces) > 1 and all(_continues(earlier, later) for earlier, later in pairwise(ordered)):
        warn(
            "the files continue one another, but are read as separate runs, and forecasts follow the "
            "first. If they are one run, give --join."
        )


def _continues(earlier: xr.Dataset, later: xr.Dataset) -> bool:
    """Whether `later` starts during or just after `earlier`, ends after it, and agrees with it at a shared start."""
    earlier_times = earlier["time"].values
    later_times = later["time"].values
    if len(earlier_times) < 2:
        return False
    start = later_times[0]
    latest_start = earlier_times[-1] + 1.5 * np.diff(earlier_times).max()
    if not earlier_times[0] < start <= latest_start or later_times[-1] <= earlier_times[-1]:
        return False

    # The first variable is compared, if both have it at that time and it is in memory.
    name = next(iter(earlier.data_vars))
    if start not in earlier_times or name not in later or earlier[name].chunks is not None:
        return True
    earlier_snapshot = earlier[name].isel(time=int(np.searchsorted(earlier_times, start))).values
    later_snapshot = later[name].isel(time=0).values
    if earlier_snapshot.shape != later_snapshot.shape:
        return False
    difference = np.nanmean(np.abs(earlier_snapshot - later_snapshot))
    disagrees = difference > _MOST_RESTART_DIFFERENCE * np.nanstd(earlier[name].values)  # False for NaN
    return not disagrees

"""Reading files that are the steps, the restarts or the variables of one run, as one piece."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.joining import joined, same_times
from gpopinf.reading.arrays.pieces import has_own_times, is_snapshot
from gpopinf.reading.observations.kept_warnings import captured_warnings, reissue
from gpopinf.reading.observations.reading import describe_source, is_path, open_source, read_raw, read_source
from gpopinf.reading.observations.sources import name_pattern, times_in_names
from gpopinf.reading.parsing.names import NoSuchColumnsError, SomeVariables, is_position, natural_key
from gpopinf.reading.parsing.time_choice import GUESSES
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.table_points import declared_positions
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import check_format, kind_of

_AS_SNAPSHOT = {"join": True, "dt": 1.0}  # the settings with which a file is read as one snapshot
# A wider table is a matrix and not a list of points. Its first column may be fixed because it is a boundary.
_MOST_POINT_COLUMNS = 16
_MOST_POSITION_COLUMNS = 3


class NotStepsError(Exception):
    """The files are not the steps of one run, because a later one holds more than one time."""


def read_piece(source: Any, settings: ReadSettings) -> xr.Dataset:
    """What one source holds: a piece, or stored observations. A stored forecast is read like any other data."""
    label = describe_source(source)
    source = open_source(source)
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


def _try_piece(source: Any, settings: ReadSettings) -> xr.Dataset | None:
    """The source's piece, read without warnings, or None if it cannot be read."""
    with captured_warnings(), suppress(InputError):
        return read_piece(source, settings)
    return None


def _try_table(source: Any, settings: ReadSettings) -> Table | None:
    """The source's table, read without warnings, or None if it is not a readable table."""
    with captured_warnings(), suppress(InputError):
        raw = read_raw(source, settings, "")
        if isinstance(raw, Table):
            return raw
    return None


def are_profiles(sources: Sequence[Any], settings: ReadSettings) -> bool:
    """Whether the files are spatial profiles: named after times, but holding none, as `line/0.5/p.csv` with its `y`."""
    if settings.time or settings.time_axis or settings.dt or not times_in_names(sources):
        return False
    first = _try_piece(sources[0], settings)
    if first is None:
        return _try_piece(sources[0], settings.model_copy(update=_AS_SNAPSHOT)) is not None

    # The file can be read as a run, but what was only guessed to be its time may be a position.
    if first.attrs.get("time_reason") not in GUESSES:
        return False
    table = _try_table(sources[0], settings)
    if not table:
        return False
    if is_position(next(iter(table.columns))):
        return True
    last = _try_piece(sources[-1], settings)
    return settings.join and last is not None and same_times(first, last)  # Restarts would have different times.


def _position_columns(sources: Sequence[Any], settings: ReadSettings) -> list[str] | None:
    """The first columns of tables without a header, if they are the same at every step and tell the rows apart.

    Only the first, the middle and the last step are compared.
    """
    step_files = [source for source in sources if is_path(source) and name_pattern(source) == name_pattern(sources[0])]
    if len(step_files) < 2:
        return None
    first = _try_table(step_files[0], settings)
    if first is None or first.has_header or len(first.columns) > _MOST_POINT_COLUMNS or declared_positions(first):
        return None
    middle = _try_table(step_files[len(step_files) // 2], settings)
    last = _try_table(step_files[-1], settings)

    candidates = list(first.columns)[:-1]  # At least one column must be a variable.
    positions = []
    for name in candidates[:_MOST_POSITION_COLUMNS]:
        if not all(table and table.columns.get(name) == first.columns[name] for table in (middle, last)):
            break
        positions.append(name)
        distinct_points = set(zip(*map(first.cells, positions), strict=True))
        if len(distinct_points) == len(first.rows) > 1:
            return positions
    return None


def read_series(sources: Sequence[Any], settings: ReadSettings) -> xr.Dataset:
    """The sources joined as one piece. Raises NotStepsError if, without `join`, a source holds several times."""
    if all(map(is_path, sources)):
        sources = sorted(sources, key=lambda path: natural_key(os.path.splitext(path)[0]))  # noqa: PTH122

    file_settings = settings
    if are_profiles(sources, settings):
        file_settings = settings.model_copy(update=_AS_SNAPSHOT)
    if is_snapshot(file_settings):
        positions = _position_columns(sources, file_settings)
        if positions:
            file_settings = file_settings.model_copy(update={"space": positions})

    named_times = times_in_names(sources)
    if named_times and settings.dt and not np.allclose(np.diff(np.unique(named_times)), settings.dt, rtol=1e-3):
        named_times = None  # The numbers only count the steps.

    pieces = _file_pieces(sources, settings, file_settings, named_times)
    series = joined(pieces, settings, f"the series from {describe_source(sources[0])}")
    attrs: dict[str, Any] = {"joined": len(sources)}
    if file_settings.space:
        attrs["found_positions"] = file_settings.space
    return series.assign_attrs(attrs)


def _file_pieces(
    sources: Sequence[Any], settings: ReadSettings, file_settings: ReadSettings, named_times: list[float] | None
) -> Iterator[tuple[str, xr.Dataset]]:
    """The label and the piece of each source, read with `file_settings`. The user's own are `settings`.

    A snapshot that holds no time takes its entry of `named_times`, the times in the paths.
    """
    issued_texts = set()
    for index, source in enumerate(sources):
        label = describe_source(source)
        piece = None
        with captured_warnings() as caught:
            try:
                piece = read_piece(source, file_settings)
            except NoSuchColumnsError:
                if not isinstance(settings, SomeVariables):
                    raise
                warn(f"{label} and any like it have none of the variables asked for, and are left out.")

        # Each warning is issued once, and not for each of thousands of files.
        for warning in caught:
            text = str(warning.message).replace(label, "")
            if text not in issued_texts:
                issued_texts.add(text)
                reissue([warning])

        if piece is None:
            continue
        if piece.sizes["time"] > 1 and not settings.join:
            raise NotStepsError
        if kind_of(piece):
            raise InputError(f"{label} holds observations that are read already, which --join does not take.")
        if named_times and piece.sizes["time"] == 1 and not has_own_times(piece):
            piece = piece.assign_coords(time=[named_times[index]])
            piece = piece.assign_attrs(time_reason="from the names in the paths")
        yield label, piece

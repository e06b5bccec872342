"""Files that are the steps, the restarts or the variables of one run, as one piece."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.joining import joined, same_times
from gpopinf.reading.arrays.pieces import has_own_times, is_snapshot
from gpopinf.reading.observations.kept_warnings import held_back, issue
from gpopinf.reading.observations.reading import describe_source, is_path, open_source, read_raw, read_source
from gpopinf.reading.observations.sources import family, times_in_names
from gpopinf.reading.parsing.names import NoSuchColumnsError, SomeVariables, is_position, natural_key
from gpopinf.reading.parsing.time_choice import GUESSES
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.table_points import declared_positions
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import check_format, kind_of

_AS_SNAPSHOT = {"join": True, "dt": 1.0}
_WIDEST = 16  # columns in a list of points; a wider table is a matrix, whose first column may be a fixed boundary


class NotStepsError(Exception):
    """A later file holds more than one time."""


def read_piece(source: Any, settings: ReadSettings) -> xr.Dataset:
    """What one source holds: a piece, or stored observations."""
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


def _quietly(source: Any, settings: ReadSettings) -> xr.Dataset | None:
    with held_back(), suppress(InputError):
        return read_piece(source, settings)
    return None


def _table(source: Any, settings: ReadSettings) -> Table | None:
    with held_back(), suppress(InputError):
        return raw if isinstance(raw := read_raw(source, settings, ""), Table) else None
    return None


def are_profiles(sources: Sequence[Any], settings: ReadSettings) -> bool:
    """Whether these are named after times and hold none, as `line/0.5/p.csv` with its column `y`."""
    if settings.time or settings.time_axis or settings.dt or not times_in_names(sources):
        return False
    if (first := _quietly(sources[0], settings)) is None:
        return _quietly(sources[0], settings.model_copy(update=_AS_SNAPSHOT)) is not None
    if first.attrs.get("time_reason") not in GUESSES or not (table := _table(sources[0], settings)):
        return False
    if is_position(next(iter(table.columns))):
        return True
    last = _quietly(sources[-1], settings)  # restarts would have other times
    return settings.join and last is not None and same_times(first, last)


def _fixed_columns(sources: Sequence[Any], settings: ReadSettings) -> list[str] | None:
    """The first columns of headerless tables, if they are the same at every step and tell the rows apart."""
    alike = [each for each in sources if is_path(each) and family(each) == family(sources[0])]
    first = _table(alike[0], settings) if len(alike) > 1 else None
    if first is None or first.has_header or len(first.columns) > _WIDEST or declared_positions(first):
        return None
    others, names = [_table(alike[k], settings) for k in (len(alike) // 2, -1)], []
    for name in list(first.columns)[:-1][:3]:
        if not all(each and each.columns.get(name) == first.columns[name] for each in others):
            break
        names.append(name)
        if len(set(zip(*map(first.cells, names), strict=True))) == len(first.rows) > 1:
            return names
    return None


def read_series(sources: Sequence[Any], settings: ReadSettings) -> xr.Dataset:
    """Raises NotStepsError if, without `join`, a source holds several times."""
    if all(map(is_path, sources)):
        sources = sorted(sources, key=lambda path: natural_key(os.path.splitext(path)[0]))  # noqa: PTH122
    each = settings.model_copy(update=_AS_SNAPSHOT) if are_profiles(sources, settings) else settings
    if is_snapshot(each) and (positions := _fixed_columns(sources, each)):
        each = each.model_copy(update={"space": positions})
    times = times_in_names(sources)
    if times and settings.dt and not np.allclose(np.diff(np.unique(times)), settings.dt, rtol=1e-3):
        times = None  # the numbers only count the steps

    def pieces() -> Iterator[tuple[str, xr.Dataset]]:
        said = set()
        for k, source in enumerate(sources):
            label, piece = describe_source(source), None
            with held_back() as caught:
                try:
                    piece = read_piece(source, each)
                except NoSuchColumnsError:
                    if not isinstance(settings, SomeVariables):
                        raise
                    warn(f"{label} and any like it have none of the variables asked for, and are left out.")
            for warning in caught:  # once, and not for each of thousands of files
                if (text := str(warning.message).replace(label, "")) not in said:
                    said.add(text)
                    issue([warning])
            if piece is None:
                continue
            if piece.sizes["time"] > 1 and not settings.join:
                raise NotStepsError
            if kind_of(piece):
                raise InputError(f"{label} holds observations that are read already, which --join does not take.")
            if times and piece.sizes["time"] == 1 and not has_own_times(piece):
                piece = piece.assign_coords(time=[times[k]]).assign_attrs(time_reason="from the names in the paths")
            yield label, piece

    whole = joined(pieces(), settings, f"the series from {describe_source(sources[0])}")
    return whole.assign_attrs({"joined": len(sources)} | ({"found_positions": each.space} if each.space else {}))

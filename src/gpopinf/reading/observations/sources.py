"""What the names of files say: which files a pattern or a folder stands for, which belong together, and their times."""

import glob
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from gpopinf.reading.arrays import steps
from gpopinf.reading.formats.catalogue import FOLDER, INDICES, format_by_extension, format_of
from gpopinf.reading.observations.reading import is_path
from gpopinf.reading.parsing.names import natural_key
from gpopinf.runtime.errors import InputError, counted, warn

_NUMBER = r"\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
# A prefix without digits, and then a number. A hyphen is a minus sign only at the start or after "=".
_PREFIX_AND_NUMBER = rf"(\D*?)((?:(?<![^=])-)?{_NUMBER})"


def expanded(sources: Sequence[Any]) -> list[Any]:
    """The sources, with each pattern, such as steps/*.vtu, replaced by the files that it matches, in natural order."""
    expanded_sources = []
    for source in sources:
        matches = []
        if is_path(source) and not os.path.exists(source):  # noqa: PTH110
            matches = sorted(glob.glob(os.fspath(source)), key=natural_key)  # noqa: PTH207
        expanded_sources += matches or [source]
    return expanded_sources


def files_behind(sources: Sequence[str]) -> list[str]:
    """Every file that reading these sources would open, including those of a pattern, an index or a folder."""
    files = []
    for path in map(Path, expanded(sources)):
        if not path.is_dir():
            files.append(path)
        with suppress(Exception):  # An index may be damaged in any way, which the reading itself reports.
            kind = format_of(path) if path.is_dir() else format_by_extension(path)
            if kind and kind.members:
                files += kind.members(path)
            elif path.is_dir():
                files += sorted(entry for entry in path.rglob("*") if entry.is_file())
    return list(dict.fromkeys(map(str, files)))


def is_collection(source: Any) -> bool:
    """Whether a source stands for several that are one run: a plain folder, or a list of sources and not of numbers."""
    if isinstance(source, list | tuple):
        data_types = Mapping | xr.DataArray | pd.DataFrame
        return bool(source) and all(is_path(item) or isinstance(item, data_types) for item in source)
    return is_path(source) and Path(source).is_dir() and format_of(source) is FOLDER


def members_of(collection: Any) -> list[Any]:
    """The sources in a list or a folder, with any inner patterns, lists and folders expanded."""
    if is_path(collection):
        return _folder_members(Path(collection))
    members = []
    for source in expanded(collection):
        if is_collection(source):
            members += members_of(source)
        else:
            members.append(source)
    return members


def _folder_members(folder: Path) -> list[str]:
    """A folder's index files, or else its series of files that are named alike, in natural order."""
    files = [path for path in folder.rglob("*") if path.is_file() and _is_visible(path.relative_to(folder))]
    if not files:
        raise InputError(f"the folder {folder} holds no files.")

    # Index files take precedence over the files that they list, and the topmost over any in subfolders.
    indices = [path for path in files if path.suffix.lower() in INDICES]
    if indices:
        top_depth = min(len(path.parts) for path in indices)
        files = [path for path in indices if len(path.parts) == top_depth]
        if len(files) == 1 or all(path.suffix.lower() in (".pvd", ".series") for path in files):
            return sorted(map(str, files), key=natural_key)
    return sorted(map(str, _step_files(folder, files)), key=natural_key)


def _step_files(folder: Path, files: list[Path]) -> list[Path]:
    """Those of a folder's `files` that are its steps. A series is a set of files whose paths differ only in numbers."""
    patterns = {path: name_pattern(path.relative_to(folder)) for path in files}
    pattern_counts = Counter(patterns.values())
    series_length = {path: pattern_counts[pattern] for path, pattern in patterns.items()}

    # The reference is in a series if any file is, then as near to the top as possible, and then in the longest series.
    reference = min(files, key=lambda path: (series_length[path] == 1, len(path.parts), -series_length[path]))
    if series_length[reference] == 1:
        known_suffixes = {path.suffix for path in files if format_by_extension(path)}
        if len(known_suffixes) > 1:
            raise InputError(
                f"the folder {folder} holds files of several kinds, and no series of steps. Name the files."
            )

    # Of the files with its format and depth, each series is kept that is more than half as long as its own.
    kept = []
    left_out = []
    for path in files:
        same_format = path.suffix == reference.suffix or (
            not format_by_extension(path) and not format_by_extension(reference)
        )
        if not same_format or len(path.parts) != len(reference.parts):
            continue
        if 2 * series_length[path] > series_length[reference]:
            kept.append(path)
        else:
            left_out.append(path)
    if left_out:
        warn(
            f"{folder}: {counted(len(left_out), 'file')} not named like the steps, such as {min(left_out).name}, "
            "will be left out."
        )
    return kept


def _is_visible(path: Path) -> bool:
    return not any(part.startswith(".") for part in path.parts)


def name_pattern(path: Any) -> str:
    """The path with # for each number, which is the same for all the files of a series."""
    return re.sub(_NUMBER, "#", str(path))


def by_folder(paths: Sequence[Any]) -> list[list[Any]]:
    """The paths, grouped by the folder in which they first differ; or in one group, if those folders are steps."""
    if not all(map(is_path, paths)):
        return [list(paths)]
    parts_by_path = [Path(path).absolute().parts for path in paths]
    depth = len(os.path.commonprefix(parts_by_path))
    groups: dict[str, list[Any]] = {}
    for path, parts in zip(paths, parts_by_path, strict=True):
        subfolder = parts[depth] if depth < len(parts) - 1 else ""  # none for a file in the common folder itself
        groups.setdefault(subfolder, []).append(path)
    if "" in groups or min(map(len, groups.values())) < 2:
        return [list(paths)]

    # Folders that are named after times are steps, unless each holds a numbered series of its own.
    hold_series = all(len(set(map(name_pattern, group))) < len(group) for group in groups.values())
    if times_in_names(paths) and not hold_series:
        return [list(paths)]
    return list(groups.values())


def times_in_names(paths: Sequence[Any]) -> list[float] | None:
    """Each file's time as its path gives it, or None if the paths give no times.

    The last part of the paths whose numbers vary must be a time, as a folder `20`, `t=3.csv` and `0.5.vtk` are.
    """
    if not all(map(is_path, paths)):
        return None
    parts_from_last = []
    for path in map(Path, paths):
        stem = re.sub(r"\.[A-Za-z]\w*$", "", path.name)  # Path.stem would cut the name `0.5`.
        parts_from_last.append((stem, *reversed(path.parent.parts)))

    for level, names in enumerate(zip(*parts_from_last, strict=False)):
        distinct_numbers = {tuple(re.findall(_NUMBER, name)) for name in names}
        if len(distinct_numbers) != 1:
            return _as_times(names, are_folders=level > 0)
    return None


def _as_times(names: Sequence[str], are_folders: bool) -> list[float] | None:
    """The numbers in which these names end, if the names share their prefix and the numbers are times."""
    prefixes = set()
    numbers = []
    for name in names:
        match = re.fullmatch(_PREFIX_AND_NUMBER, name)
        if not match:
            return None
        prefixes.add(match[1])
        numbers.append(match[2])
    if len(prefixes) > 1:
        return None

    prefix = prefixes.pop()
    if (are_folders and not prefix) or steps.prefix_names_times(prefix, numbers):
        return list(map(float, numbers))
    return None

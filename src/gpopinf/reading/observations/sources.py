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
from gpopinf.reading.formats.catalogue import FOLDER, INDICES, format_of, named_by
from gpopinf.reading.observations.reading import is_path
from gpopinf.reading.parsing.names import natural_key
from gpopinf.runtime.errors import InputError, counted, warn

_NUMBER = r"\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"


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
        files += [] if path.is_dir() else [path]
        with suppress(Exception):  # an index may be damaged in any way, which reading reports
            kind = format_of(path) if path.is_dir() else named_by(path)
            if kind and kind.members:
                files += kind.members(path)
            elif path.is_dir():
                files += sorted(each for each in path.rglob("*") if each.is_file())
    return list(dict.fromkeys(map(str, files)))


def is_collection(source: Any) -> bool:
    """Whether a source stands for several that are one run: a plain folder, or a list of them and not of numbers."""
    if isinstance(source, list | tuple):
        kinds = Mapping | xr.DataArray | pd.DataFrame
        return bool(source) and all(is_path(each) or isinstance(each, kinds) for each in source)
    return is_path(source) and Path(source).is_dir() and format_of(source) is FOLDER


def members_of(collection: Any) -> list[Any]:
    """The sources in a list; or in a folder its index, or else the largest family of files that are named alike."""
    if not is_path(collection):
        return [
            each
            for source in expanded(collection)
            for each in (members_of(source) if is_collection(source) else [source])
        ]
    folder = Path(collection)
    files = [each for each in folder.rglob("*") if each.is_file() and _is_visible(each.relative_to(folder))]
    if not files:
        raise InputError(f"the folder {folder} holds no files.")
    if indices := [each for each in files if each.suffix.lower() in INDICES]:
        top = min(len(each.parts) for each in indices)
        files = [each for each in indices if len(each.parts) == top]
        if len(files) == 1 or all(each.suffix.lower() in (".pvd", ".series") for each in files):
            return sorted(map(str, files), key=natural_key)
    families = {each: family(each.relative_to(folder)) for each in files}
    counts = Counter(families.values())
    first = min(files, key=lambda each: (-min(counts[families[each]], 2), len(each.parts), -counts[families[each]]))
    alike = [each for each in files if each.suffix == first.suffix or not named_by(each) and not named_by(first)]
    alike = [each for each in alike if len(each.parts) == len(first.parts)]
    chosen = [each for each in alike if 2 * counts[families[each]] > counts[families[first]]]
    if counts[families[first]] == 1 and len({each.suffix for each in files if named_by(each)}) > 1:
        raise InputError(f"the folder {folder} holds files of several kinds, and no series of steps. Name the files.")
    if others := sorted(set(alike) - set(chosen)):
        warn(
            f"{folder}: {counted(len(others), 'file')} not named like the steps, such as {others[0].name}, "
            "will be left out."
        )
    return sorted(map(str, chosen), key=natural_key)


def _is_visible(path: Path) -> bool:
    return not any(part.startswith(".") for part in path.parts)


def family(path: Any) -> str:
    """What the names of a series' files have in common."""
    return re.sub(_NUMBER, "#", str(path))


def by_folder(paths: Sequence[Any]) -> list[list[Any]]:
    """The paths, grouped by the folder in which they first differ; or all together, if those folders are steps."""
    if not all(map(is_path, paths)):
        return [list(paths)]
    parts = [Path(path).absolute().parts for path in paths]
    depth = len(os.path.commonprefix(parts))
    groups: dict[str, list[Any]] = {}
    for path, own in zip(paths, parts, strict=True):
        groups.setdefault(own[depth] if depth < len(own) - 1 else "", []).append(path)
    are_series = all(len(set(map(family, group))) < len(group) for group in groups.values())
    if "" in groups or min(map(len, groups.values())) < 2 or (times_in_names(paths) and not are_series):
        return [list(paths)]
    return list(groups.values())


def times_in_names(paths: Sequence[Any]) -> list[float] | None:
    """Each file's time, if the last part whose number varies is one: a folder `20`, `t=3.csv` or `0.5.vtk`."""
    if not all(map(is_path, paths)):
        return None
    stems = [(*Path(path).parent.parts, re.sub(r"\.[A-Za-z]\w*$", "", Path(path).name)) for path in paths]
    for level, parts in enumerate(zip(*(each[::-1] for each in stems), strict=False)):
        if len({tuple(re.findall(_NUMBER, part)) for part in parts}) == 1:
            continue
        found = [each for part in parts if (each := re.fullmatch(rf"(\D*?)((?:(?<![^=])-)?{_NUMBER})", part))]
        if len(found) < len(parts) or len({each[1] for each in found}) > 1:
            return None
        before, numbers = found[0][1], [each[2] for each in found]
        return list(map(float, numbers)) if (level and not before) or steps.names_times(before, numbers) else None
    return None

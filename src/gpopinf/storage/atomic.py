"""Writes that leave the earlier file whole if they fail or are killed."""

import os
import re
import shutil
import socket
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from gpopinf.runtime.errors import InputError

PathLike = str | os.PathLike[str]


def check_output(output: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work is done, an output that cannot be written or that is one of the inputs."""
    path = Path(output)
    if path.exists() and not path.is_file():
        raise InputError(f"the output {path} exists and is not a regular file; name a file.")
    if path.exists() and any(Path(source).exists() and path.samefile(source) for source in inputs):
        raise InputError(f"the output {path} is also an input and would be overwritten; choose another name.")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: {folder} is not a writable folder.")


@contextmanager
def replacing(output: PathLike) -> Iterator[Path]:
    """A temporary path beside `output`, which takes its place and its permissions if the block succeeds."""
    check_output(output)
    path = Path(output).resolve()
    partial = _beside(path, "partial")
    try:
        with _failure_reported(output):
            path.parent.mkdir(parents=True, exist_ok=True)
            _remove_abandoned(path, "partial")
            yield partial
            _keep_permissions(path, partial)
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_with_parts(output: PathLike, suffix: str, write: Callable[[Path], None], index: Callable[[str], str]) -> None:
    """An index, and the file or folder beside it that it refers to, whose name has `suffix` in place of the index's.

    `write` makes that under any path, and `index` gives the text for any name of it. The index is switched to new,
    hidden parts before the old ones are touched, and back once those are renewed. So it always names a whole result.
    """
    check_output(output)
    path = Path(output).absolute()
    parts, hidden = path.with_name(_portable(path.stem + suffix)), _beside(path, "parts")
    with replacing(output) as final:
        try:
            write(hidden)
            final.write_text(index(parts.name), encoding="utf-8", newline="")
            if parts.exists() and parts.is_dir() != hidden.is_dir():
                raise InputError(f"cannot write {output}: {parts} is in the way. Choose another name.")
            write_text(output, index(hidden.name))
        except BaseException:
            if not (path.is_file() and hidden.name.encode() in path.read_bytes()):
                _remove(hidden)
            raise
        _duplicate(hidden, parts.resolve())
    _remove(hidden)
    _remove_abandoned(path, "parts")


def _duplicate(source: Path, target: Path) -> None:
    """Make `target` like `source`. In a folder, earlier files that are numbered as these are go, and others stay."""
    if source.is_dir():
        target.mkdir(exist_ok=True)
        names = {each.name for each in source.iterdir()}
        for name in names:
            _duplicate(source / name, target / name)
        for pattern in {".*.partial", *(re.sub(r"\d", "[0-9]", name) for name in names)}:
            for stale in [each for each in target.glob(pattern) if each.name not in names]:
                stale.unlink()
        return
    _keep_permissions(target, source)
    target.unlink(missing_ok=True)
    try:
        target.hardlink_to(source)
    except OSError:  # a disk without links
        shutil.copy(source, target)


def _portable(name: str) -> str:
    """With %XX for each byte that an XML index cannot hold, and for a colon, at which XDMF cuts a name."""
    return "".join(each if each.isprintable() and each != ":" else quote(os.fsencode(each)) for each in name)


@contextmanager
def _failure_reported(output: PathLike) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        if not isinstance(error, OSError) and type(error) is not RuntimeError:  # which is what netCDF4 and h5py raise
            raise
        if str(error).startswith("cannot write"):  # by a write inside this one
            raise
        reason = getattr(error, "strerror", None) or error
        raise OSError(f"cannot write {output}: {reason}. The disk may be full, or a quota reached.") from error


def _keep_permissions(old: Path, new: Path) -> None:
    with suppress(FileNotFoundError, PermissionError):  # a new file, or a disk without permissions
        shutil.copymode(old, new)


def _prefix(path: Path) -> str:
    return f".{zlib.crc32(os.fsencode(socket.gethostname() + path.name)):08x}-"


def _beside(path: Path, suffix: str) -> Path:
    """A hidden name, which tells whose it is: this machine's, this output's and this process's."""
    return path.with_name(f"{_prefix(path)}{os.getpid()}-{uuid.uuid4().hex[:8]}.{suffix}")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _remove_abandoned(path: Path, suffix: str) -> None:
    """Remove what killed processes of this machine left of the same output."""
    for partial in path.parent.glob(f"{_prefix(path)}*.{suffix}") if os.name == "posix" else ():
        with suppress(PermissionError, ValueError):
            try:
                os.kill(int(partial.name.split("-")[1]), 0)  # signal 0 only asks whether the process exists
            except ProcessLookupError:
                _remove(partial)


def write_text(output: PathLike, text: str) -> None:
    """Write UTF-8, atomically."""
    with replacing(output) as partial:
        partial.write_text(text, encoding="utf-8", newline="")

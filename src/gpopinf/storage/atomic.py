"""Atomic writes, which leave the earlier file intact if they fail or are killed."""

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

    existing_parent = next(parent for parent in path.resolve().parents if parent.exists())
    if not existing_parent.is_dir() or not os.access(existing_parent, os.W_OK):
        raise InputError(f"cannot write {path}: {existing_parent} is not a writable folder.")


@contextmanager
def replacing(output: PathLike) -> Iterator[Path]:
    """Yield a temporary path in the folder of `output`, which takes its place and permissions if the block succeeds."""
    check_output(output)
    path = Path(output).resolve()
    partial = _temporary_path(path, "partial")
    try:
        with _failure_reported(output):
            path.parent.mkdir(parents=True, exist_ok=True)
            _remove_abandoned(path, "partial")
            yield partial
            _keep_permissions(path, partial)
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(output: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(output) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_with_parts(output: PathLike, suffix: str, write: Callable[[Path], None], index: Callable[[str], str]) -> None:
    """Write an index file, `output`, and the parts that it refers to, which are one file or folder next to it.

    The parts have the index's name, with `suffix` in place of its own. `write` makes them under any path, and `index`
    returns the index's text for any name of theirs. The index is switched to new, hidden parts before the old ones
    are touched, and back once those are renewed. So it always refers to a complete result.
    """
    check_output(output)
    path = Path(output).absolute()
    parts = path.with_name(_portable_name(path.stem + suffix))
    hidden_parts = _temporary_path(path, "parts")

    with replacing(output) as final_index:
        try:
            write(hidden_parts)
            final_index.write_text(index(parts.name), encoding="utf-8", newline="")
            if parts.exists() and parts.is_dir() != hidden_parts.is_dir():
                raise InputError(f"cannot write {output}: {parts} is in the way. Choose another name.")
            write_text(output, index(hidden_parts.name))
        except BaseException:
            index_was_switched = path.is_file() and hidden_parts.name.encode() in path.read_bytes()
            if not index_was_switched:
                _remove(hidden_parts)
            raise
        _duplicate(hidden_parts, parts.resolve())

    _remove(hidden_parts)
    _remove_abandoned(path, "parts")


def _duplicate(source: Path, target: Path) -> None:
    """Make `target` a hard link to the file `source`, or a copy of it. A folder is duplicated file by file."""
    if source.is_dir():
        target.mkdir(exist_ok=True)
        names = {entry.name for entry in source.iterdir()}
        for name in names:
            _duplicate(source / name, target / name)
        _remove_stale(target, names)
        return

    _keep_permissions(target, source)
    target.unlink(missing_ok=True)
    try:
        target.hardlink_to(source)
    except OSError:  # a file system without hard links
        shutil.copy(source, target)


def _remove_stale(folder: Path, current_names: set[str]) -> None:
    """Remove partial files, and earlier files whose names differ from current ones only in digits. Others stay."""
    numbered_patterns = {re.sub(r"\d", "[0-9]", name) for name in current_names}
    for pattern in {".*.partial", *numbered_patterns}:
        stale_files = [entry for entry in folder.glob(pattern) if entry.name not in current_names]
        for stale in stale_files:
            stale.unlink()


def _portable_name(name: str) -> str:
    """`name` with %XX for each byte that an XML index cannot hold, and for a colon, at which XDMF cuts a name."""
    characters = []
    for character in name:
        if character.isprintable() and character != ":":
            characters.append(character)
        else:
            characters.append(quote(os.fsencode(character)))
    return "".join(characters)


@contextmanager
def _failure_reported(output: PathLike) -> Iterator[None]:
    """Turn a failure to write into an OSError that names `output`, and not its temporary file."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        # netCDF4 and h5py raise a plain RuntimeError. Its subclasses mean something else.
        if not isinstance(error, OSError) and type(error) is not RuntimeError:
            raise
        if str(error).startswith("cannot write"):  # A write inside this one has reported it already.
            raise
        reason = getattr(error, "strerror", None) or error
        raise OSError(f"cannot write {output}: {reason}. The disk may be full, or a quota reached.") from error


def _keep_permissions(old: Path, new: Path) -> None:
    with suppress(FileNotFoundError, PermissionError):  # a new file, or a file system without permissions
        shutil.copymode(old, new)


def _temporary_prefix(path: Path) -> str:
    """The start of the names of this machine's temporary files for `path`."""
    checksum = zlib.crc32(os.fsencode(socket.gethostname() + path.name))
    return f".{checksum:08x}-"


def _temporary_path(path: Path, suffix: str) -> Path:
    """A new hidden path next to `path`, whose name identifies the machine, the output and the process."""
    return path.with_name(f"{_temporary_prefix(path)}{os.getpid()}-{uuid.uuid4().hex[:8]}.{suffix}")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _remove_abandoned(path: Path, suffix: str) -> None:
    """Remove the temporary files for `path` that killed processes of this machine left behind."""
    if os.name != "posix":
        return
    for temporary in path.parent.glob(f"{_temporary_prefix(path)}*.{suffix}"):
        with suppress(PermissionError, ValueError):
            process_id = int(temporary.name.split("-")[1])
            try:
                os.kill(process_id, 0)  # Signal 0 only asks whether the process exists.
            except ProcessLookupError:
                _remove(temporary)

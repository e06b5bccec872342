"""Writes that leave the earlier file whole if they fail or are killed."""

import os
import shutil
import socket
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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
def replacing(output: PathLike, *, tidy: bool = True) -> Iterator[Path]:
    """A temporary path beside `output`, which takes its place and its permissions if the block succeeds."""
    check_output(output)
    path = Path(output).resolve()
    prefix = f".{zlib.crc32(os.fsencode(socket.gethostname() + path.name)):08x}-"
    partial = path.with_name(f"{prefix}{os.getpid()}-{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if tidy:  # this lists the folder, which a writer of thousands of files does once
            _remove_abandoned(path.parent, prefix)
        yield partial
        with suppress(FileNotFoundError, PermissionError):  # a new file, or a disk without permissions
            shutil.copymode(path, partial)
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        if not isinstance(error, OSError) and type(error) is not RuntimeError:  # which is what netCDF4 and h5py raise
            raise
        reason = getattr(error, "strerror", None) or error
        raise OSError(f"cannot write {output}: {reason}. The disk may be full, or a quota reached.") from error
    finally:
        partial.unlink(missing_ok=True)


def _remove_abandoned(folder: Path, prefix: str) -> None:
    """Remove what killed processes of this machine left of the same output."""
    for partial in folder.glob(f"{prefix}*.partial") if os.name == "posix" else ():
        with suppress(PermissionError, ValueError):
            try:
                os.kill(int(partial.name.split("-")[1]), 0)  # signal 0 only asks whether the process exists
            except ProcessLookupError:
                partial.unlink(missing_ok=True)


def write_text(output: PathLike, text: str) -> None:
    """Write UTF-8, atomically."""
    with replacing(output) as partial:
        partial.write_text(text, encoding="utf-8", newline="")

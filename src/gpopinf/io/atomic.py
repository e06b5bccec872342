"""Writes that leave the earlier file whole if they fail or are killed."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gpopinf.errors import InputError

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
    """A temporary path beside `output`, which takes its place if the block succeeds."""
    check_output(output)
    path = Path(output).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(output: PathLike, text: str) -> None:
    with replacing(output) as partial:
        partial.write_text(text, encoding="utf-8", newline="")

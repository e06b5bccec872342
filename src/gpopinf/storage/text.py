"""Text files, however they were saved."""

import codecs
from pathlib import Path

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
FALLBACK = "cp1252"


def first_bytes(path: PathLike, count: int = -1) -> bytes:
    """The start of a file that must exist and hold something."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not content:
        raise InputError(f"{path} is empty.")
    return content


def read_text(path: PathLike, encoding: str | None = None) -> tuple[str, str]:
    """The text, with plain line ends and no byte-order mark, and the encoding that it was read in."""
    content = first_bytes(path)
    encoding = encoding or _detect(content)
    try:
        text = content.decode(encoding, errors="replace" if encoding == FALLBACK else "strict")
    except LookupError:
        raise InputError(f"--encoding {encoding} is not a known encoding.") from None
    except UnicodeError:
        raise InputError(f"{path} is not valid {encoding} text; it may be truncated, or need --encoding.") from None
    if "\0" in text:
        raise InputError(f"{path} is neither text nor in a format that is read; docs/files.md lists those.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"), encoding


def text_of_start(content: bytes) -> str:
    """The first bytes of a file as text, whatever they are."""
    return (
        content.decode(_detect(content), errors="replace")
        .replace("\ufeff", "")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )


def _detect(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    sample = content[:4096]
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if sample[offset::2].count(0) > 0.3 * len(sample) and not sample[1 - offset :: 2].count(0):
            return name
    try:
        content.decode("utf-8")
    except UnicodeError:
        return FALLBACK
    return "utf-8"

"""Reading text files, whatever their encoding and line ends."""

import codecs
from pathlib import Path

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
FALLBACK = "cp1252"  # the encoding of text that is not valid Unicode


def first_bytes(path: PathLike, count: int = -1) -> bytes:
    """The first `count` bytes of a file, or all of them. Raises InputError if it is unreadable or empty."""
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
    encoding = encoding or _detect_encoding(content)
    try:
        text = content.decode(encoding, errors="replace" if encoding == FALLBACK else "strict")
    except LookupError:
        raise InputError(f"--encoding {encoding} is not a known encoding.") from None
    except UnicodeError:
        raise InputError(f"{path} is not valid {encoding} text; it may be truncated, or need --encoding.") from None
    if "\0" in text:
        raise InputError(f"{path} is neither text nor in a format that is read; docs/files.md lists those.")
    return _normalised(text).rstrip("\x1a"), encoding  # DOS programs end a file with Ctrl-Z.


def text_of_start(content: bytes) -> str:
    """The first bytes of a file as text. Bytes that cannot be decoded are replaced, so this never fails."""
    text = content.decode(_detect_encoding(content), errors="replace")
    return _normalised(text)


def _normalised(text: str) -> str:
    """`text` without byte-order marks, and with a line feed for every line end."""
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _detect_encoding(content: bytes) -> str:
    """The encoding that a byte-order mark names, or else the likeliest of UTF-16, UTF-8 and `FALLBACK`."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding

    # In UTF-16, the high byte of an ASCII character is zero, and its low byte is not.
    sample = content[:4096]
    for high_offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        high_bytes = sample[high_offset::2]
        low_bytes = sample[1 - high_offset :: 2]
        if high_bytes.count(0) > 0.3 * len(sample) and not low_bytes.count(0):
            return encoding

    try:
        content.decode("utf-8")
    except UnicodeError:
        return FALLBACK
    return "utf-8"

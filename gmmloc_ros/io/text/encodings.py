"""Opens files as people save them: the one place that knows about encodings."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_LINE_CHARACTERS, line_too_long

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    {"\ufeff": "", "\u200b": "", "\x1a": "", "\u2212": "-", "\xa0": " ", "\u202f": " "}
)


@contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    """Open a regular file, and turn what the system refuses into an `InputError`."""
    try:
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
        with path.open("rb") as stream:
            yield stream
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open UTF-8, -16 or -32 with any line ending.

    Bytes of a legacy code page are kept as they are: in a comment they do no harm, and in a file
    name they still name the file that was written with them.
    """
    with open_binary(path) as stream:
        encoding = _encoding_of(stream.read(1024), path)
        stream.seek(0)
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        with io.TextIOWrapper(stream, encoding, errors) as text:
            yield text


def filled_lines(stream: TextIO, path: Path) -> Iterator[str]:
    """The lines that are not blank."""
    while line := stream.readline(MAX_LINE_CHARACTERS + 1):
        if len(line) > MAX_LINE_CHARACTERS:
            raise line_too_long(path)
        line = plain(line)
        if line.strip():
            yield line


def plain(text: str) -> str:
    """Without the invisible and typographic characters that editors put in."""
    return text if text.isascii() and "\x1a" not in text else text.translate(_TYPOGRAPHY)


def quoted(value: object) -> str:
    """Somebody's text, short and printable, for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _encoding_of(start: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" not in start:
        return "utf-8-sig"
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.4 * len(start) and min(even, odd) < 0.05 * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    raise InputError(f"{path} is not a text file")

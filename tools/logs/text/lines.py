"""The lines of a log, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, Protocol

from apcd.core.validation.errors import InputError
from apcd.tools.logs.text.notes import Notes

UNDECODED = re.compile("[\udc80-\udcff]")

MAX_CELL_LENGTH = 500

_BATCH_CHARACTERS = 4096
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x89HDF": "an HDF5 file",
    b"PAR1": "a Parquet file",
    b"SQLite format": "an SQLite database",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\0\ufeff\u200b-\u200f]")
# Before "s", these are a μ: in DOS, GBK, Shift JIS and Korean code pages, and in UTF-8 read as cp1252.
_MICRO = re.compile("(\udce6|\udca6\udccc|\udc83\udcca|\udca5\udcec|Âµ|Î¼)(?=s(ec[a-z]*)?(?![a-z]))")


class Text(Protocol):
    name: str
    live: bool
    """Whether lines come as they are written."""

    def lines(self, notes: Notes) -> Iterator[str]:
        """Every line. Called once."""

    def preview(self) -> Iterator[str]:
        """The lines that are there now, from the first, without using them up."""

    def wait(self) -> bool:
        """Wait until a preview may show more. False if it never will."""


class TextFile:
    """A finished file. ``progress`` is told of each further stretch of bytes read."""

    live = False

    def __init__(
        self, path: Path, name: str, encoding: str | None, progress: Callable[[int], None] | None = None
    ) -> None:
        self.name = name
        self._path = path
        self._encoding = encoding
        self._progress = progress

    def lines(self, notes: Notes) -> Iterator[str]:
        return chain.from_iterable(self._batches(notes, self._progress))

    def preview(self) -> Iterator[str]:
        return chain.from_iterable(self._batches(Notes(), None))

    def wait(self) -> bool:
        return False

    def _batches(self, notes: Notes, progress: Callable[[int], None] | None) -> Iterator[list[str]]:
        number = reported = 0
        with open_binary(self._path) as packed:
            try:
                unpack = unpacker(packed.peek(8))
                stream = unpack(packed) if unpack else packed
                encoding = choose_encoding(stream.peek(64), self._encoding)
                with io.TextIOWrapper(stream, encoding, error_handler(encoding)) as text:
                    while batch := text.readlines(_BATCH_CHARACTERS):
                        yield batch
                        number += len(batch)
                        if progress:
                            progress(packed.tell() - reported)
                            reported = packed.tell()
            except EOFError:
                notes.lose(f"whatever follows line {number}", "the compressed file is cut short")
            except (OSError, zlib.error, lzma.LZMAError, UnicodeError) as error:
                raise InputError(f"cannot be read beyond line {number}: {error}") from None


def open_binary(path: Path) -> io.BufferedReader:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def unpacker(start: bytes) -> Callable[..., Any] | None:
    return next((unpack for magic, unpack in _UNPACKERS.items() if start.startswith(magic)), None)


def choose_encoding(start: bytes, given: str | None) -> str:
    """Without a mark, UTF-8. The bytes of a code page are then kept, and matter only in a name."""
    for magic, kind in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"is {kind}: unpack it, or export it as CSV")
    marked = next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None)
    if marked or given:
        return marked or str(given)
    if len(start) >= 4 and not any(start[1:4:2]) and all(start[0:4:2]):
        return "utf-16-le"
    if len(start) >= 4 and not any(start[0:4:2]) and all(start[1:4:2]):
        return "utf-16-be"
    return "utf-8"


def error_handler(encoding: str) -> str:
    return "replace" if codecs.lookup(encoding).name.startswith(("utf-16", "utf-32")) else "surrogateescape"


def tidy(text: str) -> str:
    """Without padding and invisible marks, and with one spelling of look-alikes such as full-width digits.

    Every pattern is matched against tidy text, so cutting it here bounds the work that any cell can cause.
    """
    if len(text) > MAX_CELL_LENGTH and len(text := text.strip(" \t\n\0")) > MAX_CELL_LENGTH:
        return f"{tidy(text[:MAX_CELL_LENGTH])} and so on"  # Which is no number, time or known name.
    if text.isascii() and text.isprintable():
        return text.strip()
    text = _MICRO.sub("µ", text)
    text = text.replace("\udcb5", "µ").replace("\udca0", " ")  # The same in every Western code page.
    return unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).replace("−", "-").strip()


def is_typable(name: str) -> bool:
    """Whether a message can show the name so that the user can give it back in an option."""
    return len(name) <= MAX_CELL_LENGTH and name.isprintable() and "\ufffd" not in name

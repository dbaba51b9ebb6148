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
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar

import charset_normalizer

from apcd.errors import InputError
from apcd.tools.logs.text.notes import Notes

MAX_CELL_LENGTH = 500
MAX_LINE_LENGTH = 16_000_000  # Room for the most columns with the longest cells.
CHUNK = 1 << 16

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a workbook: unpack it, or export it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: export it as CSV",
    b"\x89HDF": "an HDF5 file: export it as CSV",
    b"PAR1": "a Parquet file: export it as CSV",
    b"SQLite format": "an SQLite database: export it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard: unpack it",
} | dict.fromkeys(_UNPACKERS, "compressed, and cannot be read as it grows: pipe it through zcat")
# A log has too few words to tell code pages apart: among all, µs and Köln pass for Chinese. And judged by
# more than its first characters, valid UTF-8 with a few signs in it passes for a code page.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_JUDGED_BYTES = 14
_WHOLE_CHARACTERS = re.compile(rb"(?s)(?:....)*[\0-\x7f]{4}|")
_JSON_ARRAY = re.compile(r"\W*\[\s*\{")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\0\ufeff\u200b-\u200f]")


@dataclass
class Text:
    """A finished file. ``progress`` is told of each further stretch of bytes read."""

    path: Path
    name: str
    encoding: str | None
    progress: Callable[[int], None] | None = None
    live: ClassVar = False
    """Whether lines come as they are written."""

    def lines(self, notes: Notes) -> Iterator[str]:
        """Every line. Called once."""
        try:
            yield from self._lines_in(self._chunks(self.progress))
        except EOFError:
            notes.lose("the end of the file", "the compressed file is cut short")

    def preview(self) -> Iterator[str]:
        """The lines that are there now, from the first, without using them up."""
        with suppress(EOFError):
            yield from self._lines_in(self._chunks(None), is_whole=not self.live)

    def wait(self) -> bool:
        """Wait until a preview may show more. False if it never will."""
        return False

    def _chunks(self, progress: Callable[[int], None] | None) -> Iterator[bytes]:
        with open_binary(self.path) as packed:
            unpackers = (unpack for magic, unpack in _UNPACKERS.items() if packed.peek().startswith(magic))
            stream, reported = packed if self.live else next(unpackers, lambda same: same)(packed), 0
            try:
                while chunk := stream.read1(CHUNK):
                    yield chunk
                    if progress:
                        progress(packed.tell() - reported)
                        reported = packed.tell()
            except (OSError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"cannot be read to its end: {error}") from None

    def _lines_in(self, chunks: Iterator[bytes], *, is_whole: bool = True) -> Iterator[str]:
        """A JSON array may be one line of any length, which then comes in pieces."""
        start = next(chunks, b"")
        decoder, rest, is_array = self._decoder(start), "", False
        for chunk in chain([start], chunks, [b""] * is_whole):
            rest += (text := decoder.decode(chunk, final=not chunk))
            if "\n" in text:
                lines = io.StringIO(rest).readlines()
                rest = "" if text.endswith("\n") else lines.pop()
                yield from lines
            elif len(rest) > CHUNK and (is_array := is_array or bool(_JSON_ARRAY.match(rest, 0, 100))):
                yield rest
                rest = ""
            elif len(rest) > MAX_LINE_LENGTH:
                raise InputError(
                    f"has a line of more than {MAX_LINE_LENGTH:,} characters, which is the limit"
                )
        if rest and is_whole:
            yield rest

    def _decoder(self, start: bytes) -> io.IncrementalNewlineDecoder:
        for magic, kind in _FOREIGN.items():
            if start.startswith(magic):
                raise InputError(f"is {kind}")
        if (self.live or len(start) > CHUNK // 16) and (whole := _WHOLE_CHARACTERS.match(start)):
            start = whole[0]  # More may follow, so it may end within a character.
        found = charset_normalizer.from_bytes(start, 1, _JUDGED_BYTES, cp_isolation=_ENCODINGS).best()
        encoding = self.encoding or (found.encoding if found and found.encoding != "ascii" else "utf_8")
        return io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), translate=True)


def open_binary(path: Path, buffering: int = -1) -> Any:
    try:
        return path.open("rb", buffering)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def tidy(text: str) -> str:
    """Without padding and invisible marks, and with one spelling of look-alikes such as full-width digits.

    Every pattern is matched against tidy text, so cutting it here bounds the work that any cell can cause.
    """
    if len(text) > MAX_CELL_LENGTH and len(text := text.strip(" \t\n\0")) > MAX_CELL_LENGTH:
        return f"{tidy(text[:MAX_CELL_LENGTH])} and so on"  # Which is no number, time or known name.
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).replace("−", "-").strip()

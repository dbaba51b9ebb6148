"""The lines of a pipe or of a growing file, each as soon as it is complete."""

import codecs
import io
import os
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from apcd.core.validation.errors import InputError
from apcd.tools.logs.text.lines import (
    TextFile,
    choose_encoding,
    error_handler,
    open_binary,
    unpacker,
)
from apcd.tools.logs.text.notes import Notes

_CHUNK = 1 << 16
_MAX_LINE = 1 << 24
_REMEMBERED_BYTES = 256


class _LineSplitter:
    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding
        self._decoder: io.IncrementalNewlineDecoder | None = None
        self._start = b""
        self.unfinished = ""

    def feed(self, data: bytes) -> list[str]:
        """The lines that ``data`` completes. No data means the end."""
        final = not data
        if self._decoder is None:
            data = self._start = self._start + data
            if len(data) < 4 and not final:
                return []
            if unpacker(data):
                raise InputError("is compressed, and cannot be read as it grows: pipe it through zcat")
            encoding = choose_encoding(data, self._encoding)
            decoder = codecs.getincrementaldecoder(encoding)(error_handler(encoding))
            self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
        *lines, self.unfinished = (self.unfinished + self._decoder.decode(data, final)).split("\n")
        if len(self.unfinished) > _MAX_LINE:
            raise InputError(f"has a line of more than {_MAX_LINE:,} characters")
        return [line + "\n" for line in lines]


class Pipe:
    live = True

    def __init__(self, stream: io.BufferedIOBase, name: str, encoding: str | None) -> None:
        self.name = name
        self._batches = self._read(stream, _LineSplitter(encoding))
        self._head: list[str] = []

    def lines(self, notes: Notes) -> Iterator[str]:
        yield from self._head
        for batch in self._batches:
            yield from batch

    def preview(self) -> Iterator[str]:
        return iter(self._head)

    def wait(self) -> bool:
        batch = next(self._batches, None)
        self._head += batch or ()
        return batch is not None

    @staticmethod
    def _read(stream: io.BufferedIOBase, splitter: _LineSplitter) -> Iterator[list[str]]:
        while data := stream.read1(_CHUNK):
            yield splitter.feed(data)
        yield [*splitter.feed(b""), splitter.unfinished]


@dataclass
class _ReadSoFar:
    size: int = 0
    checksum: int = 0
    recent: bytes = b""

    def is_start_of(self, stream: io.BufferedReader) -> bool:
        left, checksum = self.size, 0
        while left and (data := stream.read(min(left, _CHUNK))):
            left, checksum = left - len(data), zlib.crc32(data, checksum)
        return not left and checksum == self.checksum


class GrowingFile:
    """Goes on for ever, through rotation by renaming or truncation.

    Calls ``idle`` to wait, and ``restarted`` before it reads from the top again.
    """

    live = True

    def __init__(
        self, path: Path, encoding: str | None, idle: Callable[[], None], restarted: Callable[[], None]
    ) -> None:
        self.name = str(path)
        self._path = path
        self._encoding = encoding
        self._idle = idle
        self._restarted = restarted

    def lines(self, notes: Notes) -> Iterator[str]:
        splitter, read = _LineSplitter(self._encoding), _ReadSoFar()
        count = 0
        while True:
            with open_binary(self._path) as stream:
                # A file that was saved again with more at its end has only grown.
                if not read.is_start_of(stream):
                    if splitter.unfinished.strip():
                        notes.lose("the last line before a rotation", "it was never finished")
                    splitter, read = _LineSplitter(self._encoding), _ReadSoFar()
                    notes.restart_lines(count)
                    self._restarted()
                for data in self._until_rotated(stream.fileno(), read):
                    lines = splitter.feed(data)
                    count += len(lines)
                    yield from lines

    def preview(self) -> Iterator[str]:
        lines = TextFile(self._path, self.name, self._encoding).preview()
        return (line for line in lines if line.endswith("\n"))

    def wait(self) -> bool:
        self._idle()
        return True

    def _until_rotated(self, descriptor: int, read: _ReadSoFar) -> Iterator[bytes]:
        while True:
            # Asked first, so that the old file is read to its end afterwards.
            replaced = self._is_replaced(descriptor)
            # Reading the latest bytes again shows a truncation even if the file has grown back.
            os.lseek(descriptor, read.size - len(read.recent), os.SEEK_SET)
            data = os.read(descriptor, len(read.recent) + _CHUNK)
            if not data.startswith(read.recent):
                return
            if fresh := data[len(read.recent) :]:
                read.size, read.recent = read.size + len(fresh), data[-_REMEMBERED_BYTES:]
                read.checksum = zlib.crc32(fresh, read.checksum)
                yield fresh
            elif replaced:
                return
            else:
                self.wait()

    def _is_replaced(self, descriptor: int) -> bool:
        """A logger may go on with the renamed file until it first writes to the new one."""
        try:
            named = self._path.stat()
        except FileNotFoundError:
            return False
        return named.st_size > 0 and not os.path.samestat(named, os.fstat(descriptor))

"""The lines of a pipe or of a growing file, each as soon as it is complete."""

import os
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import BinaryIO

from apcd.tools.logs.text.lines import CHUNK, Text, open_binary
from apcd.tools.logs.text.notes import Notes

_REMEMBERED_BYTES = 256  # A few rows, which a new file is unlikely to have at the same place.


@dataclass(kw_only=True)
class Pipe(Text):
    chunks: Iterator[bytes]
    live = True
    _start = b""
    _has_ended = False

    def lines(self, notes: Notes) -> Iterator[str]:
        return self._lines_in(chain([self._start], self.chunks))

    def preview(self) -> Iterator[str]:
        chunks = (self._start[at : at + CHUNK] for at in range(0, len(self._start), CHUNK))
        return self._lines_in(chunks, is_whole=self._has_ended)

    def wait(self) -> bool:
        if self._has_ended:
            return False
        enough = 2 * len(self._start)  # Or a long line would be decoded anew for each of its chunks.
        for chunk in self.chunks:
            self._start += chunk
            if b"\n" in chunk or b"\r" in chunk or len(self._start) > enough:
                return True
        self._has_ended = True
        return True


@dataclass(kw_only=True)
class GrowingFile(Text):
    """Goes on for ever, through rotation by renaming or truncation.

    Calls ``idle`` to wait, and ``restarted`` before it reads from the top again.
    """

    idle: Callable[[], None]
    restarted: Callable[[], None]
    live = True

    def lines(self, notes: Notes) -> Iterator[str]:
        count = 0
        while True:
            for line in self._lines_in(self._until_rotated()):
                if line.endswith("\n"):
                    count += 1
                    yield line
                elif line.strip():
                    notes.lose("the last line before a rotation", "it was never finished")
            notes.restart_lines(count)
            self.restarted()

    def wait(self) -> bool:
        self.idle()
        return True

    def _until_rotated(self) -> Iterator[bytes]:
        size, checksum, recent = 0, 0, b""
        while True:
            with open_binary(self.path, buffering=0) as stream:
                # A file that was saved again with more at its end has only grown.
                if _checksum(stream, size) != checksum:
                    return
                while True:
                    # Asked first, so that the old file is read to its end afterwards.
                    is_replaced = self._is_replaced(stream.fileno())
                    # Reading the latest bytes again shows a truncation even if the file has grown back.
                    stream.seek(size - len(recent))
                    data = stream.read(len(recent) + CHUNK)
                    if not data.startswith(recent) or (is_replaced and data == recent):
                        break
                    if fresh := data[len(recent) :]:
                        size, checksum = size + len(fresh), zlib.crc32(fresh, checksum)
                        recent = data[-_REMEMBERED_BYTES:]
                        yield fresh
                    else:
                        self.idle()

    def _is_replaced(self, descriptor: int) -> bool:
        """A logger may go on with the renamed file until it first writes to the new one."""
        try:
            named = self.path.stat()
        except FileNotFoundError:
            return False
        return named.st_size > 0 and not os.path.samestat(named, os.fstat(descriptor))


def _checksum(stream: BinaryIO, size: int) -> int:
    checksum = 0
    while data := stream.read(min(size, CHUNK)):
        size, checksum = size - len(data), zlib.crc32(data, checksum)
    return checksum

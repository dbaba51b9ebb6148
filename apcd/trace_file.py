"""The trace format, and its writer.

A trace is JSON Lines: a header that holds the version, then one sample or plan a line. It is only
ever appended to, and a line that was cut short is never valid JSON, so a crash costs that line alone.
"""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import msgspec

from apcd.errors import InputError

TRACE_VERSION = 1
VERSION_KEY = "apcd_trace"

_HEADER_START = f'{{"{VERSION_KEY}":'.encode()
_BUFFER_BYTES = 1 << 16  # Few writes, and little to lose in a crash.
_encode = msgspec.json.Encoder().encode


class Sample(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """What one link, node or path reported at one moment."""

    ts: float
    """Unix seconds. In a recording, when the sample arrived."""
    link: str
    """Its name, whatever its ``kind``."""
    values: dict[str, Any]
    """Telemetry keys. For a path, the engine's ``Report`` as a map."""
    stamp: float | None = None
    """In a recording, the sender's own ``ts``, by which late and duplicate samples are known."""
    truth: dict[str, Any] | None = None
    """In a synthetic trace, the values before measurement noise."""
    kind: Literal["link", "node", "path"] = "link"


def check_version(header: Mapping[str, Any]) -> None:
    if (version := header[VERSION_KEY]) not in (TRACE_VERSION, str(TRACE_VERSION)):
        raise InputError(
            f"the trace has version {version!r:.20}, but this release reads version {TRACE_VERSION}"
        )


def header_line(**about: object) -> bytes:
    return _encode({VERSION_KEY: TRACE_VERSION, **about}) + b"\n"


def sample_line(sample: Sample) -> bytes:
    values = {"delivered": sample.values} if sample.kind == "path" else sample.values
    record = {"ts": sample.ts, sample.kind: sample.link, **values}
    for key in ("t1_s", "t2_s"):
        if record.get(key) == math.inf:
            record[key] = "inf"  # JSON has no such number.
    if sample.stamp is not None:
        record["stamp"] = sample.stamp
    if sample.truth is not None:
        record["truth"] = sample.truth
    return _encode(record) + b"\n"


class TraceWriter:
    """Appends to a trace, creating it if need be. Records are buffered until ``flush``.

    A file that reaches ``max_bytes`` is renamed from ``NAME.EXT`` to ``NAME.000001.EXT`` and so on,
    and only the newest ``keep`` of those stay. ``about`` goes into each header. Writing raises
    ``OSError`` on a full disk; what was buffered is then lost, and the writer can be used again.
    """

    def __init__(
        self,
        file: str | os.PathLike[str],
        *,
        max_bytes: int | None = None,
        keep: int | None = None,
        about: Mapping[str, object] | None = None,
    ) -> None:
        self.file = Path(file)
        self._max_bytes = max_bytes or math.inf
        self._keep = keep
        self._header = header_line(**(about or {}))
        self._buffer = bytearray()
        try:
            self._check_existing()
            self._open()
            self.flush()
        except OSError as error:
            raise InputError(f"{file}: cannot be written: {error.strerror}") from None
        except InputError as error:
            raise InputError(f"{file}: {error}") from None

    def write_sample(self, sample: Sample) -> None:
        self._append(sample_line(sample))

    def write_plan(self, ts: float, path: str, version: int, plan: object, why: str | None = None) -> None:
        """``plan`` is a plan, or the map that the wire holds."""
        self._append(_encode({"ts": ts, "path": path, "version": version, "why": why, "plan": plan}) + b"\n")

    def flush(self) -> None:
        records, self._buffer = self._buffer, bytearray()
        if self._stream.closed:
            self._open()
        unwritten = memoryview(self._lead_in() + records)
        while unwritten:
            written = self._stream.write(unwritten)
            self._size += written
            unwritten = unwritten[written:]

    def close(self) -> None:
        try:
            self.flush()
        finally:
            self._stream.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _append(self, line: bytes) -> None:
        if self._size + len(self._buffer) >= self._max_bytes:
            self._rotate()
        self._buffer += line
        if len(self._buffer) >= _BUFFER_BYTES:
            self.flush()

    def _check_existing(self) -> None:
        if not self.file.is_file():
            return
        with self.file.open("rb") as stream:
            first = stream.readline(_BUFFER_BYTES)
        if not _HEADER_START.startswith(first[: len(_HEADER_START)]):
            raise InputError("exists and is not a trace: choose another name")
        if first.endswith(b"\n"):
            try:
                check_version(msgspec.json.decode(first))
            except msgspec.DecodeError:
                raise InputError("has a damaged header: choose another name") from None

    def _open(self) -> None:
        self.file.parent.mkdir(parents=True, exist_ok=True)
        self._stream = self.file.open("a+b", buffering=0)

    def _lead_in(self) -> bytes:
        """What must precede new records, whatever an earlier write left unfinished."""
        self._size = self._stream.seek(0, os.SEEK_END)
        if self._size == 0:
            return self._header
        self._stream.seek(-1, os.SEEK_END)
        if self._stream.read(1) == b"\n":
            return b""
        self._stream.seek(0)
        if b"\n" in self._stream.read(_BUFFER_BYTES):
            return b"\n"
        self._size = self._stream.truncate(0)  # Only part of a header: there is no record to lose.
        return self._header

    def _rotate(self) -> None:
        self.close()
        older = self._rotated_files()
        number = max(older, default=0) + 1
        older[number] = self.file.with_stem(f"{self.file.stem}.{number:06d}")
        if self.file.exists():
            self.file.rename(older[number])
        if self._keep is not None:
            for expired in sorted(older, reverse=True)[self._keep :]:
                older[expired].unlink(missing_ok=True)
        self.flush()

    def _rotated_files(self) -> dict[int, Path]:
        pattern = re.compile(rf"{re.escape(self.file.stem)}\.(\d{{6}}){re.escape(self.file.suffix)}")
        found = ((pattern.fullmatch(file.name), file) for file in self.file.parent.iterdir())
        return {int(match[1]): file for match, file in found if match}

"""The state folder: one daemon at a time, and knowing whether the last run's state is whole."""

import contextlib
import fcntl
import os
import time
from datetime import UTC, datetime
from pathlib import Path

import msgspec
import structlog
from msgspec import structs

from apcd.daemon.state.store import Contents, DamagedStoreError, Progress, read_store
from apcd.errors import ApcdError

STORE_NAME = "state.sqlite3"

_MARK_BYTES = 256  # Longer than any mark, so that each overwrites the last whole.
_MARK_LAG_VERSIONS = 1_000_000
"""A power cut that damages the store may also lose the last half minute of marks."""

_log = structlog.get_logger()


class _Mark(msgspec.Struct, frozen=True):
    pid: int
    progress: Progress
    v: int = 1


class StateFolder:
    """Holds the folder's lock until the process ends.

    The lock file also holds a mark: how far the daemon has got, whether or not the store took it. It is
    overwritten in place, which works on a full disk, and a store that is behind it has lost something.
    """

    def __init__(self, folder: Path) -> None:
        self.store_file = folder / STORE_NAME
        self.set_aside: Path | None = None
        lock_file = folder / "lock"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            is_new = not lock_file.exists()
            self._lock = os.open(lock_file, os.O_RDWR | os.O_CREAT, 0o640)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.contents = self._recover(is_new)
        except BlockingIOError:
            mark = self._read_mark()
            owner = f" (process {mark.pid})" if mark else ""
            raise ApcdError(f"another daemon{owner} is using {folder}: stop it first") from None
        except OSError as error:
            raise ApcdError(f"[daemon] state_dir: {folder} cannot be used: {error.strerror}") from None

    def mark(self, progress: Progress, *, durably: bool) -> None:
        record = msgspec.json.encode(_Mark(os.getpid(), progress)).ljust(_MARK_BYTES - 1) + b"\n"
        try:
            os.pwrite(self._lock, record, 0)
            if durably:
                os.fsync(self._lock)
        except OSError:
            # No mark says "unknown", where an old one would say "nothing was lost".
            with contextlib.suppress(OSError):
                os.ftruncate(self._lock, 0)

    def _read_mark(self) -> _Mark | None:
        try:
            return msgspec.json.decode(os.pread(self._lock, _MARK_BYTES, 0), type=_Mark)
        except ValueError:
            return None

    def _recover(self, is_new: bool) -> Contents:
        mark = self._read_mark()
        try:
            contents, damage = read_store(self.store_file), None
        except DamagedStoreError as error:
            contents, damage = Contents(), str(error)
        stored = contents.progress
        if mark is None and (damage or not is_new):
            # Nothing says how far versions got, but no daemon makes one every microsecond.
            floor = max(stored.last_version, time.time_ns() // 1000)
            contents.progress = structs.replace(stored, last_version=floor, recovering=True)
        elif mark and (damage or mark.progress.writes > stored.writes):
            floor = mark.progress.last_version + (_MARK_LAG_VERSIONS if damage else 0)
            contents.progress = structs.replace(mark.progress, last_version=floor, recovering=True)
        self.mark(contents.progress, durably=True)
        if damage:
            self._set_aside(damage)
        return contents

    def _set_aside(self, damage: str) -> None:
        self.set_aside = Path(f"{self.store_file}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}")
        for suffix in ("-wal", "-shm", ""):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self.store_file}{suffix}").rename(f"{self.set_aside}{suffix}")
        _log.error("damaged store set aside", file=str(self.set_aside), error=damage)

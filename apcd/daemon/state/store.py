"""The SQLite store. Blocking, and for one thread at a time.

Values are msgpack, since JSON could not hold an infinite T2.
"""

import sqlite3
from collections import defaultdict, deque
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args

import msgspec
from msgspec import structs

from apcd.core.belief.saving import Saved
from apcd.core.engine.estimation.level import SavedLevel
from apcd.daemon.state.old_learning import OldLearning
from apcd.daemon.switching.versions import VersionedPlan
from apcd.errors import ApcdError
from apcd.protocol.wire.measuring import Abilities
from apcd.protocol.wire.replies import Change, History, PauseStatus

SCHEMA_VERSION = 1

_SCHEMA = f"""
BEGIN;
CREATE TABLE progress (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE links (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE requests (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE plans (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE agents (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE history (id INTEGER PRIMARY KEY, path TEXT NOT NULL, value BLOB NOT NULL);
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""

# A store may lack these, and an older release leaves them alone, so they need no new version.
_LATER_TABLES = ("nodes", "corrections", "belief", "abilities", "pauses")

_ROWS_PER_STATEMENT = 64  # Well within SQLite's limit on parameters.
_encode = msgspec.msgpack.encode


class DamagedStoreError(Exception):
    pass


class Progress(msgspec.Struct, frozen=True):
    writes: int = 0
    last_version: int = 0
    lifetime_s: float = 0.0
    """The longest that an agent may go on working under what it was last told."""
    recovering: bool = False
    """State was lost, and the agents have not yet been held idle for a whole lifetime."""


class StoredLink(msgspec.Struct, frozen=True):
    nodes: tuple[str, str]
    reported: dict[str, Any]
    stamps: dict[str, float]
    configured: dict[str, Any]
    """What the config said, so that a later edit of it shows."""
    heard_ts: float | None = None
    """When the last sample came, on the wall clock."""
    beliefs: dict[str, SavedLevel] = {}


class StoredNode(msgspec.Struct, frozen=True):
    reported: dict[str, Any]
    stamps: dict[str, float]
    configured: dict[str, Any]
    beliefs: dict[str, SavedLevel] = {}


class RequestTable(msgspec.Struct, frozen=True):
    kind: str
    table: dict[str, Any]


class StoredRequest(msgspec.Struct, frozen=True):
    """A change made at run time. It holds for as long as the config says ``configured`` of that name."""

    request: RequestTable | None
    configured: RequestTable | None


class StoredAgent(msgspec.Struct, frozen=True):
    session: str
    superseded: bool
    can_run: frozenset[str] = frozenset()


class StoredAbilities(msgspec.Struct, frozen=True):
    """What a node last said, whether or not it is still there."""

    can_run: frozenset[str]
    device: Abilities | None = None


class Contents(msgspec.Struct):
    """Each field is the table of that name."""

    progress: Progress = Progress()
    links: dict[str, StoredLink] = {}
    requests: dict[str, StoredRequest] = {}
    plans: dict[str, VersionedPlan] = {}
    agents: dict[str, tuple[StoredAgent, ...]] = {}
    nodes: dict[str, StoredNode] = {}
    corrections: dict[str, OldLearning] = {}
    belief: dict[str, Saved] = {}
    abilities: dict[str, StoredAbilities] = {}
    pauses: dict[str, PauseStatus] = {}


@dataclass
class Batch:
    """What one transaction writes. ``rows`` is by table and name, and None deletes."""

    rows: dict[tuple[str, str], object] = field(default_factory=dict)
    history: deque[Change] = field(default_factory=lambda: deque(maxlen=100_000))

    def __bool__(self) -> bool:
        return bool(self.rows or self.history)

    def absorb(self, newer: "Batch") -> None:
        self.rows |= newer.rows
        self.history += newer.history


def read_store(file: Path) -> Contents:
    """Read without writing, so that a damaged file stays just as it was found."""
    if not file.exists():
        return Contents()
    # With no log to replay SQLite needs no index file, for which a full disk would have no room.
    access = "mode=ro" if Path(f"{file}-wal").exists() and file.stat().st_size else "immutable=1"
    try:
        with closing(sqlite3.connect(f"{file.absolute().as_uri()}?{access}", uri=True)) as database:
            return _read_contents(database, file)
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        if code in {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR}:
            raise DamagedStoreError(str(error)) from None
        raise ApcdError(f"{file} cannot be read: {error}") from None
    except (ValueError, TypeError) as error:
        raise DamagedStoreError(str(error)) from None


def _read_contents(database: sqlite3.Connection, file: Path) -> Contents:
    (verdict,) = database.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise DamagedStoreError(verdict)
    (schema,) = database.execute("PRAGMA user_version").fetchone()
    if schema > SCHEMA_VERSION:
        raise ApcdError(
            f"{file} has schema version {schema}, but this release reads version {SCHEMA_VERSION}: "
            "upgrade apcd, or choose another state_dir"
        )
    if schema == 0 and not database.execute("SELECT 1 FROM sqlite_master").fetchone():
        return Contents()

    def table(name: str, kind: Any) -> dict[str, Any]:
        if name in _LATER_TABLES and not database.execute(f"PRAGMA table_info({name})").fetchone():
            return {}
        decode = msgspec.msgpack.Decoder(kind).decode
        return {key: decode(value) for key, value in database.execute(f"SELECT name, value FROM {name}")}

    progress = table("progress", Progress).get("progress", Progress())
    _, *others = structs.fields(Contents)
    return Contents(progress, **{one.name: table(one.name, get_args(one.type)[1]) for one in others})


class Store:
    """Opens its file on first use, and again after any ``sqlite3.Error``."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._database: sqlite3.Connection | None = None
        self._opened: tuple[int, int] | None = None

    def loss(self) -> str | None:
        """SQLite writes on to a deleted file without complaint. Any thread may ask this."""
        if self._opened is None or self._opened == _identity(self._file):
            return None
        return f"{self._file} was deleted, moved or replaced: restart the daemon"

    def write(self, batch: Batch, history_length: int) -> None:
        """All of it is on the disk on return, or none."""
        try:
            with self._open() as database:
                rows = defaultdict(list)
                for (table, name), value in batch.rows.items():
                    if value is None:
                        database.execute(f"DELETE FROM {table} WHERE name = ?", (name,))
                    else:
                        rows[table].append((name, _encode(value)))
                for table, own in rows.items():
                    _replace(database, table, own)
                if batch.history:
                    lines = [(change.path, _encode(change)) for change in batch.history]
                    _replace(database, "history (path, value)", lines)
                    database.execute(
                        "DELETE FROM history WHERE id <= (SELECT max(id) FROM history) - ?", (history_length,)
                    )
        except sqlite3.Error:
            self.close()
            raise

    def history(self, path: str | None, limit: int, before: int | None = None) -> History:
        query = """SELECT id, value FROM history WHERE (?1 IS NULL OR path = ?1) AND (?3 IS NULL OR id < ?3)
            ORDER BY id DESC LIMIT ?2 + 1"""
        rows = self._open().execute(query, (path, limit, before)).fetchall()
        changes = tuple(msgspec.msgpack.decode(value, type=Change) for _, value in reversed(rows[:limit]))
        return History(changes=changes, earlier=rows[limit - 1][0] if len(rows) > limit else None)

    def close(self) -> None:
        database, self._database = self._database, None
        if database is not None:
            database.close()

    def _open(self) -> sqlite3.Connection:
        if loss := self.loss():
            raise sqlite3.OperationalError(loss)
        if self._database is None:
            self._database = sqlite3.connect(self._file, timeout=0.5, check_same_thread=False)
            self._opened = _identity(self._file)
            self._database.execute("PRAGMA journal_mode = WAL")
            self._database.execute("PRAGMA synchronous = FULL")
            # A short log is soon overwritten in place, which syncs faster than a file that grows.
            self._database.execute("PRAGMA wal_autocheckpoint = 128")
            if self._database.execute("PRAGMA user_version").fetchone() == (0,):
                self._database.executescript(_SCHEMA)
            for name in _LATER_TABLES:
                self._database.execute(
                    f"CREATE TABLE IF NOT EXISTS {name} (name TEXT PRIMARY KEY, value BLOB NOT NULL)"
                )
        return self._database


def _identity(file: Path) -> tuple[int, int] | None:
    try:
        found = file.stat()
    except OSError:
        return None
    return found.st_dev, found.st_ino


def _replace(database: sqlite3.Connection, table: str, rows: list[tuple[str, bytes]]) -> None:
    """Many rows to a statement: after each one, this thread has to wait for the interpreter again."""
    for start in range(0, len(rows), _ROWS_PER_STATEMENT):
        chunk = rows[start : start + _ROWS_PER_STATEMENT]
        marks = ", ".join(["(?, ?)"] * len(chunk))
        database.execute(f"REPLACE INTO {table} VALUES {marks}", [field for row in chunk for field in row])

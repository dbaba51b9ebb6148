import math
import sqlite3
from contextlib import closing

import pytest
from msgspec import structs

from apcd.daemon.state.folder import StateFolder
from apcd.daemon.state.store import Batch, Progress, Store, read_store
from apcd.daemon.switching.versions import Proposal
from apcd.errors import ApcdError
from apcd.protocol.wire.replies import Change
from tests.plans import plan_on

PROGRESS = Progress(writes=3, last_version=41, lifetime_s=5.0)


@pytest.fixture
def left_behind(tmp_path):
    """The files of a daemon that has ended, which no longer holds their lock."""
    first = StateFolder(tmp_path / "first")
    store = Store(first.store_file)
    versioned = Proposal("p", plan_on("abc"), True, "why").versioned(41, None)
    store.write(Batch({("progress", "progress"): PROGRESS, ("plans", "p"): versioned}), 10)
    store.close()
    first.mark(PROGRESS, durably=False)
    for file in first.store_file.parent.iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    return tmp_path


def test_a_whole_store_is_taken_as_it_is(left_behind):
    contents = StateFolder(left_behind).contents
    assert (contents.progress, contents.plans["p"].plan) == (PROGRESS, plan_on("abc"))
    with closing(sqlite3.connect(left_behind / "state.sqlite3")) as database:
        assert database.execute("PRAGMA journal_mode").fetchone() == ("wal",)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"not a database" * 100,
        lambda data: data[: len(data) // 2],
        lambda data: data[:4096] + b"\xff" * (len(data) - 4096),
        lambda data: data.replace(b"generate", b"gene\x00ate"),
    ],
    ids=["overwritten", "cut short", "pages", "one value"],
)
@pytest.mark.parametrize("mark_survives", [True, False])
def test_a_damaged_store_is_set_aside_and_versions_still_rise(left_behind, damage, mark_survives):
    file = left_behind / "state.sqlite3"
    file.write_bytes(damaged := damage(file.read_bytes()))
    if not mark_survives:
        (left_behind / "lock").unlink()
    folder = StateFolder(left_behind)
    assert folder.set_aside.read_bytes() == damaged
    assert not file.exists()
    assert folder.contents.progress.recovering
    assert 41 <= folder.contents.progress.last_version < 2**53


def test_a_store_that_has_gone_is_noticed(left_behind):
    (left_behind / "state.sqlite3").unlink()
    assert StateFolder(left_behind).contents.progress == structs.replace(PROGRESS, recovering=True)


def test_a_newer_schema_is_refused_and_left_alone(left_behind):
    file = left_behind / "state.sqlite3"
    with closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA user_version = 2")
    before = file.read_bytes()
    with pytest.raises(ApcdError, match="schema version 2"):
        StateFolder(left_behind)
    assert file.read_bytes() == before


def test_a_prediction_that_overflowed_is_no_damage(tmp_path):
    plan = plan_on("ab")
    plan = structs.replace(plan, predicted=structs.replace(plan.predicted, raw_pairs=math.inf))
    store = Store(tmp_path / "store")
    store.write(Batch({("plans", "p"): Proposal("p", plan, True, "").versioned(1, None)}), 10)
    assert read_store(tmp_path / "store").plans["p"].plan == plan
    store.close()


def test_the_history_is_bounded(tmp_path):
    store = Store(tmp_path / "store")
    for version in range(10):
        batch = Batch()
        batch.history.append(
            Change(ts=0.0, path="pq"[version % 2], version=version, event="in_force", why="")
        )
        store.write(batch, history_length=4)
    assert [change.version for change in store.history(None, 100).changes] == [6, 7, 8, 9]
    assert [change.version for change in store.history("p", 1).changes] == [8]
    newer = store.history(None, 2)
    older = store.history(None, 2, newer.earlier)
    assert [change.version for change in older.changes + newer.changes] == [6, 7, 8, 9]
    assert older.earlier is None
    store.close()

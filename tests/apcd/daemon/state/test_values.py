from apcd.core.engine.estimation.level import SavedLevel
from apcd.daemon.state.reported import stored_stamps
from apcd.daemon.state.store import StoredLink


def test_a_value_that_was_stored_without_a_stamp_dates_from_when_it_was_heard():
    reported = {"bell": [1, 0, 0, 0], "up": False, "p2": 0.01}
    belief = SavedLevel(200.0, True, 1, (0.0,) * 9, b"")
    kept = StoredLink(("a", "b"), reported, {"p2": 100.0}, {}, 300.0, {"f0": belief, "p2": belief})
    assert stored_stamps(kept, kept.heard_ts) == {"p2": 100, "f0": 200, "up": 300}

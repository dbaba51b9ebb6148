"""Each mistake of a sender is named, and clears with its cause."""

import random

import pytest

from apcd.core.engine.estimation.senders import Mistake
from tests.core.engine.driver import Driver, changes, stale_links
from tests.networks import links, path


@pytest.fixture
def engine():
    return Driver(
        links("ab", t1_s=0.2, t2_s=0.2, p_meas_0=0.001, p_meas_1=0.003), [path("ab")], stale_s=60
    ).engine


def findings(engine, now):
    return [problem.kind.value for problem in engine.telemetry.status("ab", now).problems]


def test_a_clock_that_steps_back(engine):
    for now, ts in enumerate([1000, 1000, 1000, 1000, 990]):
        engine.observe("ab", {"f0": 0.95}, now, ts, 2000)
    assert findings(engine, 4) == []
    for now in (5, 6):
        engine.observe("ab", {"f0": 0.95}, now, 986 + now, 2000)
    assert findings(engine, 6) == ["a sender's clock has stepped back"]
    engine.observe("ab", {"f0": 0.95}, 7, 1001, 2000)
    assert findings(engine, 7) == []


@pytest.mark.parametrize("pattern", ["AB", "AAAB"])
def test_of_two_senders_that_disagree_the_worse_is_believed(engine, pattern):
    rng, decisions = random.Random(0), []
    for now, sender in enumerate(pattern * 20):
        engine.observe("ab", {"f0": rng.gauss(0.97 if sender == "A" else 0.85, 0.002)}, now, sender=sender)
        decisions += changes(engine.settle(now))
    assert findings(engine, now) == ["two senders disagree"]
    assert len(decisions) <= 10
    assert engine.links["ab"].f0 < 0.86
    for later in range(100, 120):
        engine.observe("ab", {"f0": 0.97}, later, sender="A")
    assert (findings(engine, later), engine.links["ab"].f0) == ([], pytest.approx(0.97))


def test_noise_from_two_senders_that_agree_is_no_problem(engine):
    rng = random.Random(0)
    for now in range(3000):
        assert engine.observe("ab", {"f0": rng.gauss(0.9, 0.02)}, now, sender=now % 2)
        assert findings(engine, now) == []


def test_an_instrument_that_stops_while_another_goes_on(engine):
    engine.observe("ab", {"f0": 0.95, "p2": 0.001}, 0)
    for now in range(0, 100, 10):
        engine.observe("ab", {"loss_db": 3}, now)
    assert engine.telemetry.status("ab", 90).problems == ((Mistake.instrument_stopped, "f0 no longer comes"),)
    assert stale_links(engine, 90) == ["ab"]
    engine.observe("ab", {"f0": 0.95}, 91)
    assert findings(engine, 91) == stale_links(engine, 91) == []


@pytest.mark.parametrize("key", ["t1_s", "t2_s"])
def test_a_lifetime_in_milliseconds(engine, key):
    engine.observe("ab", {key: 200, "f0": 0.95}, 0)
    assert findings(engine, 0) == ["a value seems to be in the wrong unit"]
    assert (getattr(engine.links["ab"], key), engine.links["ab"].f0) == (0.2, 0.95)
    engine.observe("ab", {key: 0.3}, 1)
    assert (findings(engine, 1), getattr(engine.links["ab"], key)) == ([], pytest.approx(0.3))


def test_a_mean_readout_error_moves_the_errors_by_state(engine):
    engine.observe("ab", {"p_meas": 0.04}, 0)
    assert engine.links["ab"].at("a").misreads == pytest.approx((0.02, 0.06))


@pytest.mark.parametrize(("ts", "older"), [(None, 1998), (1999.5, 1999.4), (1e9, 1900)])
def test_an_older_value_never_replaces_a_newer_one(engine, ts, older):
    assert engine.observe("ab", {"up": False}, 0, ts, 2000, sender="A")
    assert not engine.observe("ab", {"up": True}, 1, older, 2001, sender="B")
    assert not engine.links["ab"].up
    assert engine.observe("ab", {"up": True}, 2, 1999.9, 2002, sender="B")


def test_a_value_with_no_stamp_is_never_late(engine):
    assert engine.observe("ab", {"up": True}, 0, 2000.9, 2000)
    assert engine.observe("ab", {"up": False}, 0.1, None, 2000.1)
    assert not engine.observe("ab", {"up": True}, 0.2, 2000.8, 2000.2)

"""Which samples count."""

import math

import pytest

from apcd.errors import InputError
from tests.core.engine.driver import Driver, stale_links
from tests.networks import links, path

WALL = 1.8e9


@pytest.fixture
def engine():
    return Driver(links("ab", "bc"), [], stale_s=60).engine


def observe(engine, ts, wall=WALL, **values):
    return engine.observe("ab", values, 1.0, ts, wall)


def test_late_and_duplicate_samples_are_ignored(engine):
    assert observe(engine, WALL - 5, f0=0.9)
    assert not observe(engine, WALL - 5, f0=0.8)
    assert not observe(engine, WALL - 6, bell=(0.7, 0.1, 0.1, 0.1))
    assert engine.links["ab"].f0 == 0.9
    assert observe(engine, None, f0=0.95)


def test_a_slower_instrument_is_not_late_for_its_own_metric(engine):
    observe(engine, WALL, f0=0.9)
    assert observe(engine, WALL - 60, f0=0.8, t2_s=0.5)
    assert (engine.links["ab"].f0, engine.links["ab"].t2_s) == (0.9, 0.5)


@pytest.mark.parametrize("ahead_s", [0.5, 30, 1e9, WALL * 999, math.inf])
def test_a_stamp_from_the_future_does_not_block_later_samples(engine, ahead_s):
    observe(engine, WALL + ahead_s, f0=0.9)
    assert observe(engine, WALL + 0.6, WALL + 0.6, f0=0.8)
    assert not observe(engine, WALL + 0.3, WALL + 0.7, f0=0.7)


def test_a_sender_whose_clock_runs_ahead_is_still_kept_in_order(engine):
    assert observe(engine, WALL + 100, f0=0.9)
    assert observe(engine, WALL + 101, f0=0.8)
    assert not observe(engine, WALL + 101, f0=0.7)
    assert not observe(engine, WALL + 100.5, f0=0.7)
    assert engine.links["ab"].f0 == 0.8


def test_a_clock_that_is_set_back_does_not_block_samples(engine):
    observe(engine, WALL, f0=0.9)
    assert observe(engine, WALL - 3600, WALL - 3600, f0=0.8)


@pytest.mark.parametrize("values", [{"f0": 0.9, "p2": 2}, {"f0": math.nan}, {"f0": 0.9, "colour": 1}])
def test_a_bad_sample_changes_nothing(engine, values):
    before = engine.telemetry.status("ab", 1.0)
    with pytest.raises(InputError):
        observe(engine, WALL, **values)
    assert engine.telemetry.status("ab", 1.0) == before


def test_an_unknown_link_is_refused_by_name(engine):
    with pytest.raises(InputError, match="no link 'abb'; did you mean 'ab'"):
        engine.observe("abb", {"f0": 0.9}, 1.0)


def test_a_link_is_stale_after_a_silence_even_if_it_never_spoke():
    engine = Driver(links("ab", "bc", "cd"), [path("abc")], stale_s=60).engine
    engine.observe("ab", {}, 30.0)
    assert [stale_links(engine, now) for now in (59, 61, 91)] == [[], ["bc"], ["ab", "bc"]]
    assert engine.telemetry.status("ab", 91).silent_s == 61

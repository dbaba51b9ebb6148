"""Calibration in the timetable, against sums that can be done by hand and against sampled moments."""

import math
import random
from itertools import combinations

import pytest

from apcd.controller import APCController
from apcd.core.jobs.durations import around
from apcd.core.routing.pace import Pace
from apcd.errors import InputError
from apcd.protocol.plans.plan import Turns
from tests.core.engine.driver import Driver
from tests.networks import links, path


def calibrating(every_s, lasts_s, *names):
    return links(*names, f0=0.995, calibrate_every_s=every_s, calibrate_s=lasts_s)


def shares(own, *requests):
    return [plan.share for plan in APCController(own, requests).plan_all()]


def is_in(turns, time):
    return turns is None or any(start <= time % turns.cycle_s < end for start, end in turns.slots)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"calibrate_s": 1}, "calibrate_every_s is missing"),
        ({"calibrate_every_s": 1}, "calibrate_s is missing"),
        ({"calibrate_every_s": 2, "calibrate_s": 2}, "calibrate_s must be shorter"),
    ],
)
def test_an_error_names_the_key(keys, named):
    with pytest.raises(InputError, match=named):
        links("ab", **keys)


@pytest.mark.parametrize(
    ("own", "routes", "expected"),
    [
        (calibrating(10, 2, "ab", "bc", "cd", "de"), ["abcde"], [0.8]),
        (calibrating(10, 2, "ab") + calibrating(21, 2, "bc"), ["abc"], [0.8]),
        (calibrating(10, 2, "ab", "bc", "cd"), ["abc", "bcd"], [0.4, 0.4]),
        (calibrating(10, 4, "ab", "cd") + links("bc"), ["abc", "bcd"], [0.5, 0.5]),
        (calibrating(10, 6, "ab") + links("bc"), ["abc", "bc"], [0.2, 0.5]),
        (calibrating(10, 2, "ab") + calibrating(7, 0.7, "cd"), ["ab", "cd"], [0.8, 0.9]),
    ],
    ids=["aligned", "nested", "shared", "while idle", "only its own", "apart"],
)
def test_what_is_left(own, routes, expected):
    assert shares(own, *map(path, routes)) == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("seed", range(12))
def test_no_path_works_in_a_window_or_in_anothers_turn(seed):
    rng, own = random.Random(seed), []
    for name in ("ab", "bc", "cd", "de"):
        every_s = rng.choice([0.7, 3, 10, 25, 60])
        own += (
            calibrating(every_s, every_s * rng.uniform(0.01, 0.3), name)
            if rng.random() < 0.8
            else links(name)
        )
    routes = rng.sample(["ab", "abc", "bcd", "cd", "cde", "de"], 3)
    engine = Driver(own, [path(one, weight=rng.uniform(1, 3)) for one in routes]).engine
    windows, plans = engine.windows(own), engine.plans.values()
    for link in (one for one in own if one.calibrate_s):
        ((start, end),) = windows[link.name].slots
        assert end - start == pytest.approx(link.calibrate_s)
        assert end <= windows[link.name].cycle_s + 1e-6 <= link.calibrate_every_s + 2e-6
    assert all(plan.share > 0.05 for plan in plans)
    for time in (rng.uniform(0, 1e4) for _ in range(500)):
        working = [set(plan.links) for plan in plans if is_in(plan.turns, time)]
        working.append({name for name, turns in windows.items() if is_in(turns, time)})
        assert all(one.isdisjoint(other) for one, other in combinations(working, 2))


def test_a_least_rate_is_kept_or_refused_with_what_calibration_leaves():
    own = calibrating(10, 2, "ab")
    rate_hz = APCController(own, [path("ab")]).plan_all()[0].predicted.rate_hz
    first, second = shares(own, path("ab", min_rate_hz=0.7 * rate_hz, weight=1e-3), path("ab", name="other"))
    assert 0.7 <= first < 0.701 and first + second == pytest.approx(0.8, abs=1e-3)
    for part in (0.9, 2.0):
        (plan,) = APCController(own, [path("ab", min_rate_hz=part * rate_hz)]).plan_all()
        assert not plan.feasible
        assert float(plan.reason.split("it makes ")[1].split()[0]) == pytest.approx(0.8 * rate_hz, rel=1e-3)


def test_a_path_with_no_time_between_calibrations_says_so():
    own = links("ab", attempt_s=1.0, length_km=0, calibrate_every_s=1.0, calibrate_s=0.5)
    (plan,) = APCController(own, [path("ab")]).plan_all()
    assert not plan.feasible and "calibrate_every_s" in plan.reason


def test_a_drifting_rate_does_not_move_the_share():
    driver = Driver(
        links("ab", "bc", attempt_s=0.01, loss_db=10, calibrate_every_s=3, calibrate_s=1), [path("abc")]
    )
    before = driver.plan
    driver.send("ab", loss_db=10.3)
    driver.wait(60.0)
    assert driver.plan.predicted.rate_hz < 0.98 * before.predicted.rate_hz
    assert (driver.plan.share, driver.plan.turns) == (before.share, before.turns)


def test_a_new_config_moves_the_turns_and_a_link_with_no_path_has_windows():
    driver = Driver(links("ab", "bc"), [path("ab")])
    engine, setup = driver.engine, driver.engine.setup
    for own, share in ((calibrating(10, 2, "ab", "bc"), 0.8), (links("ab", "bc"), 1.0)):
        network = type(setup.router.network)(own)
        engine.reconfigure(network, [path("ab")], setup.options, setup.policy, driver.now)
        driver.wait(5.0)
        assert driver.plan.share == pytest.approx(share, abs=1e-3)
        expected = {"bc": Turns(cycle_s=10, slots=((0, 2),))} if share < 1 else {}
        assert engine.measuring("c", driver.now).calibrations == expected


def test_silence_during_a_long_calibration_is_not_stale():
    engine = Driver(calibrating(3600, 600, "ab") + links("bc"), [path("abc")], stale_s=30).engine
    assert [engine.loop.is_stale("bc", now) for now in (620.0, 640.0)] == [False, True]


@pytest.mark.parametrize(
    ("now", "work_s", "unbroken", "expected"),
    [(3, 5, False, 5), (1, 5, False, 6), (9, 5, False, 7), (9, 5, True, 8), (2, 9, True, math.inf)],
)
def test_a_job_works_around_the_windows(now, work_s, unbroken, expected):
    windows = [Turns(cycle_s=10, slots=((0, 2),)), Turns(cycle_s=20, slots=((0, 1),))]
    assert around(windows, now, work_s, Pace(100.0, 1.0, 0.0, 0.0), unbroken=unbroken) == pytest.approx(
        expected
    )

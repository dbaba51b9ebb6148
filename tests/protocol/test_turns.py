import math

import pytest
from hypothesis import given, strategies as st

from apcd.protocol.plans.plan import Turns
from apcd.protocol.wire.clock import DaemonClock

TURNS = Turns(cycle_s=8.0, slots=((1.0, 2.0), (5.0, 8.0)))


@pytest.mark.parametrize(
    ("now", "turn"), [(0, (1, 2)), (1.5, (1, 2)), (2, (5, 8)), (8, (9, 10)), (806, (805, 808))]
)
def test_the_present_turn_or_the_next(now, turn):
    assert DaemonClock().turn(TURNS, now) == turn


def test_a_path_without_turns_always_works():
    assert DaemonClock().turn(None, 3.0) == (-math.inf, math.inf)


@given(st.floats(-1e6, 1e6), st.floats(0, 0.4), st.floats(0, 0.4), st.floats(1, 20))
def test_a_turn_lies_within_its_slot_whatever_the_offset_and_the_delays(lead, there_s, back_s, now):
    clock = DaemonClock()
    clock.read(there_s + lead, 0.0, there_s + back_s)
    start, end = clock.turn(TURNS, now)
    into = (start + lead + 1e-6) % 8
    first, last = next(slot for slot in TURNS.slots if slot[0] <= into < slot[1])
    assert into + end - start <= last + 1e-5
    assert end - start == pytest.approx(last - first - there_s - back_s, abs=1e-6)


def test_a_slow_reply_costs_nothing_and_a_new_clock_is_believed():
    clock = DaemonClock()
    clock.read(80.0, 0.0, 0.0)
    clock.read(80.2, 0.1, 1.1)
    assert clock.turn(TURNS, 1.2) == pytest.approx((1, 2), abs=1e-3)
    clock.read(4.0, 2.0, 2.0)
    assert clock.turn(TURNS, 2.0) == (3, 6)

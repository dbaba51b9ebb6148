import pytest

from apcd.tools.replay.bins import Bins
from apcd.tools.replay.tally import Tally


def test_values_hold_until_the_next_and_are_split_between_bins():
    tally = Tally(Bins(100.0, 140.0, 4))
    tally.set(100.0, 0.9, 10.0, 1.0, 1.0)
    tally.set(115.0, 0.7, 0.0, 0.0, 0.0)
    tally.set(120.0, None, 0.0, 0.0, 0.0)
    tally.set(135.0, 0.5, 99.0, 0.0, 0.0)
    tally.set(135.0, 0.95, 4.0, 1.0, 1.0)
    tally.finish(140.0)
    assert (tally.good_pairs, tally.seconds_below_target) == (170, 20)
    timeline = tally.timeline()
    assert timeline.fidelity == pytest.approx((0.9, 0.8, None, 0.95))
    assert timeline.lowest_fidelity == (0.9, 0.7, None, 0.95)
    assert timeline.goodput_hz == (10, 5, 0, 2)
    assert timeline.below_target == (0, 0.5, 1, 0.5)


def test_a_replay_in_which_no_time_passes_scores_nothing():
    tally = Tally(Bins(5.0, 5.0, 3))
    tally.set(5.0, 0.9, 10.0, 1.0, 1.0)
    tally.finish(5.0)
    assert tally.good_pairs == 0
    assert tally.timeline().fidelity == (None, None, None)


def test_pairs_in_doubt_count_by_their_chance_and_widen_the_range():
    tally = Tally(Bins(0.0, 20.0, 2))
    tally.set(0.0, 0.9, 10.0, 1.0, 1.0)
    tally.set(10.0, 0.9, 10.0, 0.25, 0.25)
    tally.finish(20.0)
    assert (tally.good_pairs, tally.seconds_below_target, tally.good_pairs_range) == (125, 7.5, (100, 200))

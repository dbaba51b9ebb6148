"""What jobs take from a standing path is not blamed on its hardware."""

import pytest

from apcd.core.belief.evidence import Report
from tests.core.engine.driver import Driver
from tests.networks import links, path


@pytest.mark.parametrize(("starts", "pace"), [(None, 0.67), (0, 0.67), (500, 1.0)])
def test_the_work_that_pauses_lose_is_not_blamed_on_the_pace(starts, pace):
    """Each pair takes just 10 ms, so a run of 15 ms makes one."""
    engine = Driver(links("ab", attempt_s=0.01, length_km=0), [path("ab")]).engine
    plan = engine.plans["ab"]
    for now in range(1, 9):
        report = Report(nodes=plan.nodes, steps=plan.steps, seconds=7.5, pairs=500, starts=starts)
        engine.take_report("ab", report, 10.0 * now)
    assert engine.links["ab"].duty == pytest.approx(pace, abs=0.03)


def test_the_silence_of_a_paused_path_is_not_stale():
    engine = Driver(links("ab", "bc"), [path("abc")]).engine
    assert engine.loop.is_stale("bc", 1000.0)
    engine.loop.give_way([engine.links["ab"]], 999.0)
    assert not engine.loop.is_stale("bc", 1000.0)

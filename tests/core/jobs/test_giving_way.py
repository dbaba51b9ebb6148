"""What jobs take from a standing path is not blamed on its hardware."""

import pytest

from apcd.core.belief.evidence import Report
from tests.core.engine.driver import Driver
from tests.networks import links, path


@pytest.mark.parametrize(("pauses", "learns_pace"), [(0, True), (1, True), (200, False)])
def test_a_report_that_jobs_have_chopped_up_gives_its_tests_but_not_its_pace(pauses, learns_pace):
    engine = Driver(links("ab", "bc", attempt_s=0.01), [path("abc")]).engine
    plan = engine.plans["abc"]
    for _ in range(pauses):
        engine.loop.give_way([engine.links["ab"]], 1.0)
    counts = dict.fromkeys(("xx", "yy", "zz"), (5, 10))
    pairs = round(plan.predicted.rate_hz)
    engine.take_report(
        "abc", Report(nodes=plan.nodes, steps=plan.steps, seconds=5, pairs=pairs, counts=counts), 2.0
    )
    assert (engine.links["bc"].duty < 0.9) == learns_pace
    assert engine.links["bc"].state[0] < 0.96


def test_the_silence_of_a_paused_path_is_not_stale():
    engine = Driver(links("ab", "bc"), [path("abc")]).engine
    assert engine.loop.is_stale("bc", 1000.0)
    engine.loop.give_way([engine.links["ab"]], 999.0)
    assert not engine.loop.is_stale("bc", 1000.0)

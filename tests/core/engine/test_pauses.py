"""What a pause means to the engine."""

from apcd.core.belief.evidence import Report
from tests.core.engine.driver import Driver, stale_links
from tests.networks import links, path, routed


def test_what_is_counted_during_a_pause_is_no_evidence():
    driver = Driver(links("ab", "bc"), [path("abc")])
    engine, plan = driver.engine, driver.plan
    driver.send("ab", paused=True)
    driver.send("ab", attempts=10**6, heralds=0)
    counts = dict.fromkeys(("xx", "yy", "zz"), (50, 100))
    assert not engine.take_report(
        "abc", Report(nodes=plan.nodes, steps=plan.steps, seconds=5, pairs=300, counts=counts), 1.0
    )
    assert driver.plan.reason == "link 'ab' is paused"
    driver.send("ab", paused=False)
    assert driver.plan == plan and not engine.dark


def test_silence_counts_from_the_end_of_a_pause():
    driver = Driver(links("ab", "bc"), [path("abc")], stale_s=10)
    driver.send("ab", f0=0.97)
    driver.engine.observe("a", {"paused": True}, driver.now, of_node=True)
    driver.wait(100)
    assert stale_links(driver.engine, driver.now) == []
    driver.engine.observe("a", {"paused": False}, driver.now, of_node=True)
    driver.wait(9)
    assert stale_links(driver.engine, driver.now) == []
    assert "ab" in stale_links(driver.engine, driver.now + 2)


def test_a_search_that_began_before_the_pause_puts_no_path_on_the_link():
    engine = Driver([*links("ab"), *links("ac", "cb", length_km=30)], [routed("ab")], start=False).engine
    (search,) = engine.take_searches(0.0)
    search.run()
    engine.observe("ab", {"paused": True}, 0.0)
    engine.finish(search, 0.0)
    decisions = engine.take_decisions(5.0) + engine.settle(5.0)
    assert [one.plan.nodes for one in decisions] == [("a", "c", "b")]

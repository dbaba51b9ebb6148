"""The network as a whole, and which requests are shown."""

import json

import pytest
from rich.console import Console

from apcd.tools.replay.result import ReplayResult, RequestResult, Score, Timeline
from apcd.tools.replay.run import replay
from apcd.tools.replay.table import score_tables
from apcd.tools.replay.verdict import verdict
from tests.tools.replay.test_run import RAW_HZ, config, trace


def result_of(pairs):
    """By request, the good pairs of adaptive, of frozen and perhaps of static-raw."""
    timeline = Timeline((0.9,), (0.9,), (1.0,), (0.0,))
    idle = {"seconds_below_target": 0, "plan_changes": 0, "regret": None, "note": None, "timeline": timeline}
    rest = {"target_fidelity": 0.8, "changes": (), "changes_omitted": 0, "links": (), "frontier": ()}
    requests = {}
    for name, counts in pairs.items():
        named = zip(("adaptive", "frozen", "static-raw"), counts, strict=False)
        scores = {policy: Score(good_pairs=n, good_pairs_range=(n, n), **idle) for policy, n in named}
        requests[name] = RequestResult(scores=scores, **rest)
    return ReplayResult(start=0, end=100, samples=2, bins=1, requests=requests)


def test_a_detour_that_takes_turns_from_another_request_is_told_as_a_loss_with_its_reason():
    """Link ab is down for half of the time, in which the detour takes a quarter of bc from the other."""
    paths = [
        {"name": "ab", "source": "a", "destination": "b", "target_fidelity": 0.6},
        {"name": "bc", "nodes": ["b", "c"], "target_fidelity": 0.6, "weight": 3},
    ]
    links = [
        {"name": name, "nodes": list(name), "loss_db": 20 * (name == "ac")} for name in ("ab", "bc", "ac")
    ]
    log = trace((0, {"up": True}), (100, {"up": False}), (200, {}))
    result = replay(config(link=links, path=paths), log, ["frozen"])
    detoured = result.requests["ab"].scores["adaptive"].good_pairs / (100 * RAW_HZ)
    assert 1 < detoured < 1.01
    frozen = json.loads(json.dumps(result.summary()))["network"]["frozen"]
    assert frozen["adaptive_gain"] == pytest.approx(detoured**0.25 * (175 / 200) ** 0.75, rel=1e-3)
    assert frozen["seconds_below_target"] == pytest.approx(100 / 4)
    assert list(verdict(result.requests)) == [
        "adaptive lost to the best baseline, frozen: it delivered 0.91 times as much",
        "it kept to the target for longer, though: 0 s below it, against 25 s",
        "some baseline beat adaptive on 1 of 2 requests: bc",
    ]


def test_requests_that_get_nothing_are_named_and_starving_one_makes_no_best_baseline():
    result = result_of({"a": (400, 100, 900), "b": (50, 1e-9, 0), "c": (0, 10, 0), "d": (0, 0, 0)})
    frozen = result.network["frozen"]
    assert (frozen.adaptive_gain, frozen.unserved) == (pytest.approx(4), ("b", "d"))
    assert list(verdict(result.requests))[:3] == [
        "adaptive delivered 4.00 times the best baseline, frozen",
        "adaptive lost to frozen, which alone delivered to c",
        "frozen delivered nothing to b, which adaptive served",
    ]


def test_a_loss_to_frozen_is_told_beside_a_greater_one():
    assert list(verdict(result_of({"a": (100, 125, 200)}).requests)) == [
        "adaptive lost to the best baseline, static-raw: it delivered 0.50 times as much",
        "adaptive lost to frozen: it delivered 0.80 times as much",
    ]


def test_of_many_requests_the_terminal_shows_those_that_gained_or_lost():
    result = result_of({f"r{n}": (100, {5: 50, 14: 400, 15: 0}.get(n, 100)) for n in range(16)})
    with (console := Console(width=200)).capture() as capture:
        console.print(score_tables(result, synthetic=True))
    lines = capture.get().splitlines()
    assert [line.split(":")[0] for line in lines if "target fidelity" in line] == ["r15", "r14", "r5"]
    assert any(line.startswith("Left out: 13 of 16 requests") and "--json" in line for line in lines)

"""Replay against scores worked out by hand."""

import math
import random
import tracemalloc
from dataclasses import dataclass
from pathlib import Path

import pytest
from msgspec import structs

from apcd.config import build_config
from apcd.core.validation.errors import InputError
from apcd.tools.replay.run import replay
from apcd.trace_file import Sample

MIDNIGHT = 1767225600.0
# Certain success and no delay: a raw pair takes 1 ms. A round on Werner 0.85 succeeds with 0.82.
RAW_HZ = 1000.0
PURIFIED_HZ = 0.82 * RAW_HZ / 2
PATH = {"name": "ab", "nodes": ["a", "b"], "target_fidelity": 0.88}


@dataclass
class Trace:
    samples: list

    def __post_init__(self):
        self.start, self.end = self.samples[0].ts, self.samples[-1].ts

    def __iter__(self):
        return iter(self.samples)


def trace(*rows):
    return Trace([Sample(MIDNIGHT + seconds, "ab", *rest) for seconds, *rest in rows])


def config(**tables):
    document = {
        "defaults": {"f0": 0.95, "attempt_s": 1e-3, "memory_qubits": 3},
        "link": [{"name": name, "nodes": list(name)} for name in ("ab", "bc")],
        "path": [PATH],
    }
    return build_config(document | tables, Path())


DIP = trace(
    (0, {"f0": 0.95}), (100, {"f0": 0.85}), (130, {"up": False}), (137, {"up": True, "f0": 0.95}), (200, {})
)


def scores(result, name="ab"):
    return {
        policy: (pytest.approx(score.good_pairs), pytest.approx(score.seconds_below_target))
        for policy, score in result.requests[name].scores.items()
    }


def test_every_policy_is_scored_on_its_plan_in_force():
    result = replay(config(), DIP)
    found = scores(result)
    assert found["adaptive"] == found["oracle"] == (163 * RAW_HZ + 30 * PURIFIED_HZ, 7)
    assert found["frozen"] == found["static-raw"] == (163 * RAW_HZ, 37)
    success_at_95 = (0.95 + 0.05 / 3) ** 2 + (0.1 / 3) ** 2
    one_round = (163 * success_at_95 * RAW_HZ / 2 + 30 * PURIFIED_HZ, 7)
    assert found["static-dejmps-1"] == found["static-bbpssw-1"] == one_round
    assert found["paper"] == found["adaptive"]
    frozen, adaptive = (result.requests["ab"].scores[policy] for policy in ("frozen", "adaptive"))
    assert (frozen.plan_changes, frozen.regret) == (0, pytest.approx(30 * PURIFIED_HZ))
    assert adaptive.plan_changes == len(result.requests["ab"].changes) - 1 >= 2
    assert result == replay(config(), DIP)


def test_a_static_policy_that_exceeds_the_memory_delivers_nothing_and_says_why():
    found = replay(config(), DIP).requests["ab"].scores
    assert found["static-dejmps-2"].good_pairs > 0
    too_deep = found["static-dejmps-3"]
    assert (too_deep.good_pairs, too_deep.seconds_below_target) == (0, pytest.approx(200))
    assert too_deep.note == "its plan needs 4 memory qubits on ab, which has 3"


def test_a_paper_model_config_is_still_scored_as_nodes_would_run_it():
    found = scores(replay(config(planner={"model": "paper"}), DIP))
    assert found["adaptive"] == (163 * RAW_HZ + 30 * PURIFIED_HZ, 7)


def test_the_first_samples_set_the_frozen_plan_and_are_no_plan_change():
    result = replay(config(), trace((0, {"f0": 0.85}), (10, {"f0": 0.85})))
    for policy in ("adaptive", "oracle", "frozen"):
        assert scores(result)[policy] == (10 * PURIFIED_HZ, 0)
        assert result.requests["ab"].scores[policy].plan_changes == 0


def test_shares_are_scored_and_a_path_below_target_leaves_its_share_to_the_others():
    other = {"name": "picky", "nodes": ["a", "b"], "target_fidelity": 0.94, "weight": 3}
    result = replay(config(path=[PATH, other]), trace((0, {"f0": 0.95}), (10, {"f0": 0.9}), (30, {})))
    assert scores(result)["frozen"] == (10 * RAW_HZ / 4 + 20 * RAW_HZ, 0)
    assert scores(result, "picky")["frozen"] == (10 * RAW_HZ * 3 / 4, 20)


@pytest.mark.parametrize(
    ("schedule", "at"),
    [({"interval_s": 70}, 140), ({"cron": "*/5 * * * *"}, 300), ({"interval_s": 0.001}, 100)],
)
def test_the_schedule_runs_on_the_virtual_clock(schedule, at):
    replan = {"thresholds": {"f0": 1}, **schedule}
    month = 30 * 86400
    result = replay(config(replan=replan), trace((0, {"f0": 0.85}), (100, {"f0": 0.95}), (month, {})), ())
    last = result.requests["ab"].changes[-1]
    assert (last.cause, last.ts - MIDNIGHT) == ("schedule", pytest.approx(at, abs=0.002))


def test_a_hold_down_ends_between_two_samples():
    log = trace((0, {}), (100, {"f0": 0.85}), (110, {"f0": 0.95}), (200, {}))
    change = replay(config(replan={"hold_down_s": 25}), log, ()).requests["ab"].changes[-1]
    assert change.ts == MIDNIGHT + 125


def test_a_late_sample_of_a_recording_is_ignored_by_every_policy():
    log = trace((0, {"f0": 0.95}, MIDNIGHT), (10, {"f0": 0.5}, MIDNIGHT - 1), (20, {}))
    found = scores(replay(config(), log))
    assert found["adaptive"] == found["oracle"] == found["static-raw"] == (20 * RAW_HZ, 0)


def test_truth_shows_what_a_wrong_measurement_costs():
    log = trace((0, {"f0": 0.95}, None, {"f0": 0.85}), (10, {"f0": 0.95}, None, {"f0": 0.85}))
    assert scores(replay(config(), log))["adaptive"] == (10 * RAW_HZ, 0)
    found = scores(replay(config(), log, truth=True))
    assert (found["adaptive"], found["oracle"]) == ((0, 10), (10 * PURIFIED_HZ, 0))
    with pytest.raises(InputError, match="--truth needs a synthetic trace"):
        replay(config(), DIP, truth=True)


def test_ghz_and_cv_requests_are_scored():
    ghz = {"name": "g", "hub": "b", "leaves": ["a", "c"], "target_fidelity": 0.85, "max_passes": 0}
    result = replay(config(path=[], ghz=[ghz]), DIP)
    assert scores(result, "g")["frozen"] == scores(result, "g")["static-raw"] == (163 * RAW_HZ, 37)
    assert scores(result, "g")["adaptive"][1] == 7

    cv = {"name": "cv", "link": "ab", "squeezing": 1.2, "target_fidelity": 0.74}
    result = replay(config(path=[], cv=[cv]), trace((0, {"loss_db": 1}), (10, {"loss_db": 3.2}), (30, {})))
    found = result.requests["cv"].scores
    assert list(found) == ["adaptive", "oracle", "frozen", "paper", "static-raw"]
    assert [found[name].seconds_below_target for name in ("adaptive", "frozen")] == pytest.approx([0, 20])
    assert found["adaptive"].good_pairs > found["frozen"].good_pairs > 0


def test_under_drift_and_noise_adaptive_nearly_matches_the_oracle_with_a_tenth_of_its_changes():
    noise = random.Random(0)
    chain = config(
        defaults={"f0": 0.93, "length_km": 15, "t2_s": 0.1},
        path=[{"name": "ac", "nodes": ["a", "b", "c"], "target_fidelity": 0.9}],
    )
    log = Trace(
        [
            Sample(
                float(second), link, {"f0": noise.gauss(0.93 + 0.03 * math.sin(second / 250 + lag), 0.002)}
            )
            for second in range(1500)
            for lag, link in enumerate(("ab", "bc"))
        ]
    )
    found = replay(chain, log, ["oracle"]).requests["ac"].scores
    assert found["adaptive"].good_pairs >= 0.95 * found["oracle"].good_pairs
    assert found["adaptive"].plan_changes <= found["oracle"].plan_changes / 10
    assert found["adaptive"].seconds_below_target == 0

    # Scored on the truth, the engine's own predictions are not used.
    exact = Trace([structs.replace(sample, truth=sample.values) for sample in log])
    assert replay(chain, exact, (), truth=True).requests["ac"].scores["adaptive"].good_pairs == pytest.approx(
        found["adaptive"].good_pairs
    )


def test_memory_does_not_grow_with_the_trace():
    class Endless:
        def __init__(self, count):
            self.start, self.end = 0.0, count - 1.0

        def __iter__(self):
            return (Sample(float(i), "ab", {"f0": 0.95 + 1e-4 * (i % 7)}) for i in range(int(self.end) + 1))

    def peak(count):
        tracemalloc.start()
        try:
            replay(config(), Endless(count), ())
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(100)
    assert peak(6000) < peak(1000) + 40_000

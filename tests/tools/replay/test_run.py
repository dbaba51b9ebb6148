"""Replay against scores worked out by hand."""

import math
import random
import tracemalloc
from dataclasses import dataclass
from pathlib import Path

import pytest

from apcd.config import build_config, load_config
from apcd.errors import InputError
from apcd.tools.replay.run import replay
from apcd.trace_file import Sample
from tests.helpers import ROOT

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


def test_the_oracle_answers_the_least_move_that_takes_its_plan_below_target():
    log = trace((0, {"f0": 0.8802}), (10, {"f0": 0.8801}), (20, {"f0": 0.8799}), (30, {}))
    oracle = replay(config(), log, ["oracle"]).requests["ab"].scores["oracle"]
    assert (oracle.seconds_below_target, oracle.plan_changes) == (0, 1)


def test_a_static_policy_that_exceeds_the_memory_delivers_nothing_and_says_why():
    found = replay(config(), DIP).requests["ab"].scores
    assert found["static-dejmps-2"].good_pairs > 0
    too_deep = found["static-dejmps-3"]
    assert (too_deep.good_pairs, too_deep.seconds_below_target) == (0, pytest.approx(200))
    assert too_deep.note == "its plan needs 4 memory qubits on ab, which has 3"


def test_a_paper_model_config_is_still_scored_as_nodes_would_run_it():
    found = scores(replay(config(planner={"model": "paper"}), DIP))
    assert found["adaptive"] == (163 * RAW_HZ + 30 * PURIFIED_HZ, 7)


def test_the_first_samples_correct_the_config_and_are_no_plan_change():
    result = replay(config(), trace((0, {"f0": 0.85}), (10, {"f0": 0.85})))
    for policy in ("adaptive", "oracle", "frozen"):
        assert scores(result)[policy] == (10 * PURIFIED_HZ, 0)
        assert result.requests["ab"].scores[policy].plan_changes == 0


@pytest.mark.parametrize("start", [{"f0": 0.95}, {"f0": 0.4}, {"up": False}], ids=str)
def test_the_frozen_plan_suits_the_usual_values_however_the_log_starts(start):
    result = replay(config(), trace((0, start), (10, {"up": True, "f0": 0.85}), (200, {})), ["frozen"])
    frozen = result.requests["ab"].scores["frozen"]
    early = 10 * ((0.95 + 0.05 / 3) ** 2 + (0.1 / 3) ** 2) * RAW_HZ / 2 if start == {"f0": 0.95} else 0
    assert (frozen.good_pairs, frozen.plan_changes) == (pytest.approx(early + 190 * PURIFIED_HZ), 0)


def test_fixed_policies_do_not_keep_the_detour_of_an_outage_at_the_start():
    ring = config(
        link=[{"name": name, "nodes": list(name)} for name in ("ab", "bc", "ca")],
        path=[{"name": "ab", "source": "a", "destination": "b", "target_fidelity": 0.92}],
    )
    found = scores(replay(ring, trace((0, {"up": False}), (20, {"up": True}), (200, {}))))
    assert found["frozen"] == found["static-raw"] == (180 * RAW_HZ, 20)


@pytest.mark.parametrize(("offset", "down_s"), [(0, 0), (-0.015, 0), (0.005, 0), (0, 1800), (-0.015, 1800)])
def test_a_steady_noisy_log_shows_no_gain_over_frozen(offset, down_s):
    chain = load_config(ROOT / "examples" / "chain.toml")
    for seed in range(6):
        noise = random.Random(seed)
        rows = [
            Sample(
                float(second + lag),
                link.name,
                {"f0": min(noise.gauss(link.f0 + offset, 0.01), 1.0), "up": second >= down_s},
            )
            for second in range(0, 6 * 3600, 120)
            for lag, link in enumerate(chain.network.links.values())
        ]
        found = replay(chain, Trace(rows), ["frozen"]).requests["ad"].scores
        assert 0.88 < found["adaptive"].good_pairs / found["frozen"].good_pairs < 1.05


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
    result = replay(config(path=[], cv=[cv]), trace((0, {"loss_db": 1}), (28, {"loss_db": 3.2}), (30, {})))
    found = result.requests["cv"].scores
    assert list(found) == ["adaptive", "oracle", "frozen", "paper", "static-raw"]
    assert [found[name].seconds_below_target for name in ("adaptive", "frozen")] == pytest.approx([0, 2])
    assert found["adaptive"].good_pairs > found["frozen"].good_pairs > 0


def noisy_trace(level, sd, seconds, seed):
    noise = random.Random(seed)
    truths = [
        (second, link, level(second, lag))
        for second in range(seconds)
        for lag, link in enumerate(("ab", "bc"))
    ]
    return Trace(
        [Sample(float(t), link, {"f0": noise.gauss(f0, sd)}, truth={"f0": f0}) for t, link, f0 in truths]
    )


def noisy_scores(log, target, policies, truth):
    chain = config(
        defaults={"f0": 0.93, "length_km": 15, "t2_s": 0.1},
        path=[{"name": "ac", "nodes": ["a", "b", "c"], "target_fidelity": target}],
    )
    result = replay(chain, log, policies, truth=truth)
    assert result.scored_on == ("truth" if truth else "estimate")
    return result.requests["ac"].scores


def test_under_drift_and_noise_adaptive_nearly_matches_the_oracle_and_the_log_alone_shows_its_gain():
    log = noisy_trace(lambda second, lag: 0.93 + 0.02 * math.sin(second / 150 + 0.3 * lag), 0.002, 700, 0)
    true, logged = (
        noisy_scores(log, 0.9, ["oracle", "frozen"], True),
        noisy_scores(log, 0.9, ["frozen"], False),
    )
    assert true["adaptive"].good_pairs >= 0.93 * true["oracle"].good_pairs
    gains = [found["adaptive"].good_pairs / found["frozen"].good_pairs for found in (true, logged)]
    assert gains[1] == pytest.approx(gains[0], abs=0.05)


@pytest.mark.parametrize("seed", range(2))
def test_noise_on_steady_links_is_neither_chased_nor_scored_as_a_gain(seed):
    log = noisy_trace(lambda *_: 0.93, 0.019, 600, seed)
    true, logged = (noisy_scores(log, 0.87, ["frozen"], truth) for truth in (True, False))
    assert true["adaptive"].plan_changes <= 15
    assert true["adaptive"].good_pairs >= 0.9 * true["frozen"].good_pairs
    gains = [found["adaptive"].good_pairs / found["frozen"].good_pairs for found in (true, logged)]
    assert gains[1] == pytest.approx(gains[0], abs=0.05)


def test_a_frozen_plan_at_the_very_edge_of_its_target_keeps_its_pairs_on_a_noisy_log():
    rng = random.Random(0)
    log = Trace([Sample(float(t), "ab", {"f0": rng.gauss(0.93, 0.019) if t else 0.93}) for t in range(400)])
    path = {"name": "ab", "nodes": ["a", "b"], "target_fidelity": 0.92}
    first = replay(config(defaults={"f0": 0.93}, path=[path]), log, ()).requests["ab"].changes[0].plan
    edge = config(defaults={"f0": 0.93}, path=[path | {"target_fidelity": first.predicted.fidelity - 1e-9}])
    scores = replay(edge, log, ["frozen"]).requests["ab"].scores
    assert scores["frozen"].good_pairs == pytest.approx(399 * first.predicted.rate_hz)
    assert scores["adaptive"].cannot_be_told_from(scores["frozen"])


def test_a_log_too_noisy_to_tell_two_policies_apart_says_so():
    log = Trace([Sample(float(t), "ab", {"f0": 0.905, "f0_sd": 0.03}) for t in range(5)])
    chain = config(defaults={"f0": 0.88}, path=[{"name": "ab", "nodes": ["a", "b"], "target_fidelity": 0.89}])
    scores = replay(chain, log, ["static"]).requests["ab"].scores
    low, high = scores["static-raw"].good_pairs_range
    assert low == 0 < scores["static-raw"].good_pairs < high
    assert scores["adaptive"].cannot_be_told_from(scores["static-raw"])


def test_memory_does_not_grow_with_the_trace(monkeypatch):
    monkeypatch.setattr("apcd.tools.replay.hindsight._LONGEST_BLOCK", 256)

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


def test_static_policies_set_an_alpha_and_order_their_swaps_and_the_papers_model_says_it_cannot():
    hardware = config(
        defaults={"f0": 1, "attempt_s": 1e-3, "efficiency": 0.01, "alpha": [0.05, 0.1]},
        node=[{"name": "b", "interfaces": 1}],
        path=[PATH | {"nodes": list("abc"), "target_fidelity": 0.7}],
    )
    result = replay(hardware, trace((0, {"up": True}), (100, {}))).requests["ab"].scores
    # One link after the other, each heralding with 2αη at the largest α.
    assert result["static-raw"].good_pairs == pytest.approx(100 * 2 * 0.1 * 0.01 / 2e-3)
    assert 0 < result["static-epl-1"].good_pairs < result["static-raw"].good_pairs
    assert result["paper"].good_pairs == 0 and "alpha" in result["paper"].note


def test_a_static_policy_has_a_cut_off_where_attempts_harm_the_memory():
    hardware = config(
        defaults={"f0": 1, "attempt_s": 1e-3, "efficiency": 1e-3},
        node=[{"name": "b", "interfaces": 1, "memory_attempts": 100}],
        path=[PATH | {"nodes": list("abc"), "target_fidelity": 0.8}],
    )
    result = replay(hardware, trace((0, {"up": True}), (100, {}))).requests["ab"].scores
    # With no cut-off the fidelity is (1 + 1/11) / 2.
    assert result["static-raw"].seconds_below_target == 0


def test_the_always_on_policy_is_scored_when_streaming_is_on():
    """Two modes that never fail make two pairs a millisecond, where one pair at a time keeps only one."""
    defaults = {"f0": 0.95, "attempt_s": 1e-3, "memory_qubits": 3, "modes": 2}
    played = trace((0, {"f0": 0.95}), (10, {"f0": 0.95}))
    result = replay(config(defaults=defaults, planner={"streaming": True}), played, ["static"])
    good = {name: score.good_pairs for name, score in result.requests["ab"].scores.items()}
    assert [good[name] for name in ("adaptive", "static-always-on", "static-raw")] == pytest.approx(
        [20 * RAW_HZ, 20 * RAW_HZ, 10 * RAW_HZ], rel=0.01
    )

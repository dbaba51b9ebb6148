"""What the judge makes of counts, against the hardware that they were drawn from."""

import msgspec
import numpy as np
import pytest

from apcd.core.belief.evidence import Report
from apcd.core.engine.machine import Engine
from apcd.protocol.plans.steps import Generate
from apcd.tools.rehearsal.run import rehearse
from apcd.tools.replay.run import replay
from apcd.trace_file import Sample
from tests.tools.replay.test_run import PATH, RAW_HZ, Trace, config

WERNER = np.full(3, 2 / 3)


def counts(rng, fidelity, tests, mix=WERNER):
    """Of so many pairs, each in a random basis."""
    totals = rng.multinomial(tests, [1 / 3] * 3)
    wrong = rng.binomial(totals, mix * (1 - fidelity))
    rows = zip(("xx", "yy", "zz"), wrong.tolist(), totals.tolist(), strict=True)
    return {basis: [bad if basis == "yy" else total - bad, total] for basis, bad, total in rows if total}


def of_a_link(rng, fidelity, tests):
    return {"counts": counts(rng, fidelity, tests)}, "link"


def of_a_probe(rng, fidelity, tests, hold_s=0.0):
    steps = msgspec.to_builtins([Generate("ab")])
    probe = {"steps": steps, "hold_s": hold_s, "seconds": 1, "pairs": tests}
    return {"probe": probe | {"counts": counts(rng, fidelity, tests)}}, "link"


def of_the_path(rng, fidelity, tests):
    found = counts(rng, fidelity, tests)
    report = Report(nodes=("a", "b"), steps=(Generate("ab"),), seconds=1, pairs=int(RAW_HZ), counts=found)
    return msgspec.to_builtins(report), "path"


def log_of(source, fidelities, tests):
    rng = np.random.default_rng(0)
    made = (source(rng, fidelity, tests) for fidelity in fidelities)
    return Trace([Sample(float(t), "ab", values, kind=kind) for t, (values, kind) in enumerate(made)])


def judged(log, policy="static-raw", **tables):
    result = replay(config(**tables), log, ["static", "frozen"])
    return result.requests["ab"].scores[policy]


@pytest.mark.parametrize("source", [of_a_link, of_a_probe, of_the_path])
def test_a_test_or_two_in_each_report_tell_the_fidelity_from_the_very_start(source):
    fidelity = judged(log_of(source, [0.89] * 1000, 2)).timeline.fidelity
    assert [fidelity[0], fidelity[-2]] == pytest.approx([0.89, 0.89], abs=0.03)


@pytest.mark.parametrize("source", [of_a_link, of_a_probe, of_the_path])
def test_a_jump_is_scored_from_when_it_happened(source):
    raw = judged(log_of(source, [0.93] * 100 + [0.82] * 100, 300))
    assert raw.good_pairs == pytest.approx(100 * RAW_HZ, rel=0.04)
    assert [raw.timeline.fidelity[0], raw.timeline.fidelity[-2]] == pytest.approx([0.93, 0.82], abs=0.012)


@pytest.mark.parametrize("source", [of_a_link, of_the_path])
def test_too_few_counts_leave_the_score_in_doubt(source):
    raw = judged(log_of(source, [0.9] * 10, 30), path=[PATH | {"target_fidelity": 0.91}])
    low, high = raw.good_pairs_range
    assert low == 0 < raw.good_pairs < high


@pytest.mark.parametrize("source", [of_a_link, of_the_path])
def test_counts_that_bear_the_config_out_leave_a_plan_at_the_edge_its_pairs(source):
    raw = judged(log_of(source, [0.95] * 200, 1000), path=[PATH | {"target_fidelity": 0.95 - 1e-9}])
    assert raw.good_pairs == pytest.approx(199 * RAW_HZ, rel=0.01)


def test_a_few_tests_of_raw_pairs_do_not_drown_many_of_delivered_ones():
    log = log_of(of_the_path, [0.95] * 30, 100)
    log.samples.insert(0, Sample(0.0, "ab", {"counts": {"xx": [1, 1], "yy": [0, 1]}}))
    own = judged(log, "adaptive")
    assert own.seconds_below_target < 0.01
    assert own.timeline.fidelity[0] == pytest.approx(0.95, abs=0.015)


def test_counts_in_each_basis_tell_the_kind_of_error():
    def dephased(rng, fidelity, tests):
        return {"counts": counts(rng, fidelity, tests, np.array([1, 1, 0]))}, "link"

    exact = Trace([Sample(t, "ab", {"bell": [0.9, 0, 0, 0.1]}) for t in (0.0, 299.0)])
    logs = (log_of(dephased, [0.9] * 300, 300), exact)
    found, true = (judged(log, "static-dejmps-2").timeline.fidelity[300] for log in logs)
    assert found == pytest.approx(true, abs=0.004)


def test_rare_heralds_tell_the_rate_before_and_after_it_falls():
    rng = np.random.default_rng(0)
    heralds = rng.binomial(1000, [0.004] * 500 + [0.001] * 500).tolist()
    log = Trace([Sample(float(t), "ab", {"attempts": 1000, "heralds": n}) for t, n in enumerate(heralds)])
    goodput = judged(log, defaults={"f0": 0.95, "attempt_s": 1e-3, "loss_db": 20}).timeline.goodput_hz
    assert [np.mean(goodput[:250]), np.mean(goodput[350:])] == pytest.approx([4, 1], rel=0.15)


def test_held_pairs_tell_a_memory_that_is_worse_than_the_config_says():
    def with_t2(t2_s):
        defaults = {"f0": 0.95, "attempt_s": 1e-3, "loss_db": 20, "memory_qubits": 3}
        return defaults | {"t2_s": t2_s, "memory_noise": "depolarizing"}

    def probes(rng, hold_s, tests):
        return of_a_probe(rng, 0.25 + 0.7 * np.exp(-hold_s / 0.7), tests, hold_s)

    blank = Trace([Sample(t, "ab", {}) for t in (0.0, 99.0)])
    cases = ((log_of(probes, [0.0, 0.2] * 50, 300), 2), (blank, 0.7), (blank, 2))
    found, true, said = (
        judged(log, "static-dejmps-1", defaults=with_t2(t2_s)).timeline.fidelity[0] for log, t2_s in cases
    )
    assert abs(found - true) < 0.15 * (said - true)


def test_a_recording_of_real_nodes_is_scored_as_their_true_hardware_would_be(monkeypatch):
    """The nodes are a rehearsal's, with its probes, rounds and reported times."""

    def lab(**values):
        defaults = {"f0": 0.96, "t2_s": 2.0, "loss_db": 22, "attempt_s": 2e-4, "memory_qubits": 3}
        return {
            "defaults": defaults | values,
            "path": [PATH | {"nodes": list("abc"), "target_fidelity": 0.8}],
        }

    recorded, observe, take_report = [], Engine.observe, Engine.take_report

    def note_sample(engine, name, values, now, *rest, of_node=False):
        kind = "node" if of_node else "link"
        recorded.append(Sample(now, name, msgspec.to_builtins(values), kind=kind))
        return observe(engine, name, values, now, *rest, of_node=of_node)

    def note_report(engine, name, report, now):
        recorded.append(Sample(now, name, msgspec.to_builtins(report), kind="path"))
        take_report(engine, name, report, now)

    def fidelity(log, tables):
        return np.mean(judged(log, **tables).timeline.fidelity[:-1])

    def found_with(seed):
        recorded.clear()
        with monkeypatch.context() as patch:
            patch.setattr(Engine, "observe", note_sample)
            patch.setattr(Engine, "take_report", note_report)
            rehearse(config(**lab()), config(**true).network, duration_s=200, seed=seed)
        return fidelity(Trace(recorded), lab())

    true, blank = lab(f0=0.94, t2_s=0.4, loss_db=23), Trace([Sample(t, "ab", {}) for t in (0.0, 200.0)])
    found = np.mean([found_with(seed) for seed in range(1, 5)])  # One recording leaves a doubt of 0.03.
    truly, said = fidelity(blank, true), fidelity(blank, lab())
    assert abs(found - truly) < 0.025 < (said - truly) / 2

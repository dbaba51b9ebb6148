"""Learning from delivered pairs, with nodes that know nothing of probes."""

import math
from itertools import pairwise
from statistics import median

import pytest
from msgspec import structs

from apcd.controller import APCController
from apcd.core.belief.evidence import Report
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from tests.core.engine.driver import changes
from tests.core.engine.lab import FAST_CHAIN, Lab, slow_links
from tests.networks import path, routed

TARGET = 0.88
HOPELESS = {"f0": 0.75, "p2": 0.03}
TRUTHS = {
    "worse gates": ((), {"p1": 1e-3, "p2": 8e-3}),
    "a shorter T2": ((), {"t2_s": 0.03}),
    "memories that depolarise": ((), {"t2_s": 0.1, "memory_noise": "depolarizing"}),
    "one bad link": (("b-c",), {"f0": 0.89}),
    "slower links": ((), {"efficiency": 0.15}),
    "better links": ((), {"f0": 0.96, "efficiency": 0.7}),
}
OLD_NODES = pytest.mark.parametrize("nodes", ["plain", "counting"])


def fast(truth=None, **policy):
    lab = Lab(FAST_CHAIN, [path("abcd", TARGET)], **policy)
    if truth:
        lab.change(*TRUTHS[truth][0], **TRUTHS[truth][1])
    return lab


def report_pairs(lab, pairs, seconds=5.0):
    if (plan := lab.plan).feasible:
        report = Report(nodes=plan.nodes, steps=plan.steps, seconds=seconds, pairs=pairs)
        lab.engine.take_report(plan.path, report, lab.now)
    return lab.wait(5.0)


def feedback(lab):
    return lab.engine.loop.feedback(lab.plan.path, lab.plan, lab.now)


def is_stopped(plan):
    """Or as good as stopped, since a target can be met at any rate however low."""
    return plan.predicted.goodput_hz < 0.1


def cutoffs(plan):
    return [step.cutoff_s for step in plan.steps if getattr(step, "cutoff_s", None) is not None]


@pytest.mark.parametrize("truth", TRUTHS)
def test_the_true_fidelity_meets_the_target_at_most_of_the_best_rate(truth):
    labs = [fast(truth, seed=seed) for seed in range(3)]
    for lab in labs:
        lab.run(240, tested=1.0)
        assert lab.plan.feasible
        assert lab.fidelity >= TARGET - 0.003
        assert lab.plan.predicted.fidelity == pytest.approx(lab.fidelity, abs=0.01)
        assert lab.plan.predicted.rate_hz == pytest.approx(lab.rate_hz, rel=0.1)
    best = APCController(labs[0].true.values()).plan(path("abcd", TARGET))
    assert median(lab.rate_hz for lab in labs) >= 0.75 * best.predicted.rate_hz


def test_noise_that_no_model_has_is_learnt_and_the_target_is_then_met():
    lab = fast(nodes="counting")
    lab.extra_noise = 0.04
    assert lab.fidelity < TARGET - 0.01
    lab.run(120, tested=1.0)
    assert lab.plan.feasible and lab.fidelity >= TARGET - 0.003
    assert lab.plan.predicted.fidelity == pytest.approx(lab.fidelity, abs=0.005)


@OLD_NODES
def test_a_slow_lab_whose_config_is_wrong_comes_to_its_target(nodes):
    labs = [Lab(slow_links("ab", "bc"), [path("abc", 0.86)], nodes, seed) for seed in range(3)]
    for lab in labs:
        lab.change(f0=0.92)
        assert lab.fidelity < 0.84
        lab.run(600)
        low, high = lab.assurance.fidelity_interval
        assert lab.plan.feasible and low - 0.005 <= lab.fidelity <= high + 0.005
    worst, middle, _ = sorted(lab.fidelity for lab in labs)
    assert worst >= 0.84 and middle >= 0.855


def test_a_config_that_is_right_keeps_its_rate_and_comes_to_rest():
    lab = fast()
    best_hz = lab.rate_hz
    lab.run(60, tested=1.0)
    assert len(changes(lab.run(120, tested=1.0))) <= 1
    assert lab.fidelity >= TARGET - 0.001 and lab.rate_hz >= 0.85 * best_hz
    assert feedback(lab)[0].fidelity == pytest.approx(lab.fidelity, abs=0.01)


def test_one_wild_report_does_not_keep_a_sound_path_from_its_rate():
    lab = fast()
    lab.run(30, tested=1.0)
    before_hz = lab.rate_hz
    lab.change(**HOPELESS)
    lab.run(5, tested=1.0)
    lab.change(f0=0.93, p2=1e-3)
    lab.run(90, tested=1.0)
    assert lab.plan.feasible and lab.fidelity >= TARGET - 0.003 and lab.rate_hz >= 0.75 * before_hz


@OLD_NODES
def test_a_path_that_a_fault_has_stopped_comes_back_by_itself(nodes):
    lab = Lab(slow_links("ab", "bc"), [path("abc", 0.85)], nodes)
    lab.run(60)
    before_hz = lab.rate_hz
    lab.change("ab", f0=0.3)
    assert any(is_stopped(one.plan) for one in lab.run(60))
    lab.change("ab", f0=0.95)
    assert lab.run_until(lambda: lab.plan.feasible and lab.rate_hz > 0.7 * before_hz, 300) < math.inf
    assert all(one.plan.feasible for one in lab.run(120))
    assert lab.fidelity >= 0.85 and lab.rate_hz > 0.4 * before_hz  # Doubt may cost a round on each link.


def test_a_dark_link_that_is_tried_again_is_not_up_until_it_heralds():
    lab = Lab(slow_links("ab", "bc"), [path("abc", 0.85)], "counting")
    lab.run(60)
    lab.change("ab", loss_db=200.0)
    lab.engine.observe("ab", {"attempts": 10**8, "heralds": 0}, lab.now)
    lab.run(10)
    assert not lab.plan.feasible
    assert lab.run_until(lambda: lab.plan.feasible, 200) < math.inf
    assert not lab.engine.loop.is_up("ab")
    lab.change("ab", loss_db=20.0)
    assert lab.run_until(lambda: lab.engine.loop.is_up("ab") and lab.plan.feasible, 60) < math.inf


@OLD_NODES
@pytest.mark.parametrize("fault", [{"loss_db": 200.0}, {"f0": 0.3}], ids=["dark", "noisy"])
def test_a_path_returns_from_its_detour(nodes, fault):
    lab = Lab([*slow_links("ab", "bz"), *slow_links("ac", "cz", loss_db=27.0)], [routed("az", 0.8)], nodes)
    lab.run(60)
    lab.change("ab", **fault)
    assert any(one.plan.feasible and "c" in one.plan.nodes for one in lab.run(60))
    lab.change("ab", f0=0.95, loss_db=20.0)
    assert lab.run_until(lambda: lab.plan.feasible and "b" in lab.plan.nodes, 300) < math.inf
    assert all(one.plan.feasible and "b" in one.plan.nodes for one in lab.run(120))


@OLD_NODES
def test_a_path_whose_fault_stays_is_tried_ever_less_often(nodes):
    lab, starts = Lab(slow_links("ab", "bc"), [path("abc", 0.85)], nodes), []
    lab.change("ab", f0=0.3)
    while len(starts) < 4:
        assert lab.run_until(lambda: is_stopped(lab.plan), 120) < math.inf
        assert lab.run_until(lambda: not is_stopped(lab.plan), 3600) < math.inf
        assert feedback(lab)[1].on_trial
        starts.append(lab.now)
    gaps = [later - earlier for earlier, later in pairwise(starts)]
    assert gaps == sorted(gaps) and gaps[-1] > 2 * gaps[0]
    lab.change("ab", f0=0.95)
    lab.run(30)
    assert not is_stopped(lab.plan) and not getattr(feedback(lab)[1], "on_trial", False)


def with_cutoffs():
    lab = Lab([structs.replace(link, t2_s=0.012) for link in FAST_CHAIN], [path("abcd", TARGET)])
    assert lab.plan.feasible and cutoffs(lab.plan)
    return lab


def test_cutoffs_that_let_no_pair_through_are_given_up():
    lab = with_cutoffs()
    for _ in range(2):
        report_pairs(lab, 0)
    assert feedback(lab)[1].without_cutoffs
    for _ in range(4):
        assert not (lab.plan.feasible and cutoffs(lab.plan))
        lab.run(5)


def test_an_outage_is_not_blamed_on_cutoffs_that_have_delivered():
    lab = with_cutoffs()
    lab.run(60, tested=1.0)
    assert cutoffs(lab.plan)
    for _ in range(4):
        report_pairs(lab, 0)
    assert not feedback(lab)[1].without_cutoffs


def test_a_plan_too_slow_to_be_measured_does_not_keep_a_sound_path_slow():
    lab = fast()
    best_hz = lab.rate_hz
    lab.change(t2_s=0.002)
    lab.run(30, tested=1.0)
    lab.change(t2_s=0.2)
    assert lab.run_until(lambda: lab.plan.predicted.goodput_hz > 0.5 * best_hz, 300) < math.inf


def test_a_moment_without_a_pair_changes_no_plan():
    lab = Lab(slow_links("ab", "bc"), [path("abc", 0.85)])
    assert not changes(report_pairs(lab, 0, seconds=0.02) + lab.wait(60))


def test_reports_of_hardly_any_pairs_add_up():
    lab = fast(feedback=False)
    for number in range(60):
        report_pairs(lab, int(number % 20 == 0))
    measured, _ = feedback(lab)
    assert measured.reports == 60
    assert measured.rate_hz == pytest.approx(0.01)


@pytest.mark.parametrize("how", ["reset", "switched off", "described anew"])
def test_the_correction_goes_when_it_is(how):
    lab = fast("one bad link")
    first, engine = lab.plan, lab.engine
    lab.run(15, tested=1.0)
    assert lab.plan.steps != first.steps
    described = list(lab.true.values()) if how == "described anew" else FAST_CHAIN
    if how == "reset":
        engine.reset_learning("abcd")
    else:
        policy = ReplanPolicy(feedback=how != "switched off")
        engine.reconfigure(Network(described), [path("abcd", TARGET)], PlannerOptions(), policy, lab.now)
    lab.wait(2)
    lab.true = {link.name: link for link in described}
    lab.change()
    correction = feedback(lab)[1]
    assert correction is None if how != "described anew" else abs(correction.fidelity) < 0.005
    left = correction.fidelity if correction else 0.0  # What was learnt of the other links.
    assert lab.plan.predicted.fidelity == pytest.approx(lab.fidelity + left, abs=0.001)

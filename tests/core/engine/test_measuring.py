"""The whole loop with nodes that probe, on every kind of request and on extreme input."""

import math
from itertools import combinations, pairwise

import numpy as np
import pytest
from msgspec import structs

from apcd.controller import APCController
from apcd.core.belief.evidence import Report
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.models.cv.request import CVRequest
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network
from apcd.protocol.plans.maps import werner
from tests.core.engine.driver import Driver
from tests.core.engine.lab import Lab, drawn_counts, slow_links
from tests.networks import path, routed

SINGLE_CLICK = {"alpha": (0.02, 0.2), "loss_db": 22.0, "p_dark": 1e-5}
MOST = 10**18


def assert_known(lab, target):
    low, high = lab.assurance.fidelity_interval
    assert lab.plan.feasible and lab.fidelity >= target - 0.005
    assert abs(lab.fidelity - lab.plan.predicted.fidelity) < 0.75 * (high - low) < 0.06


def assert_sound(driver):
    """Its figures are numbers, and it comes to rest."""
    engine, before = driver.engine, driver.engine.searches
    driver.wait(60)
    assert engine.searches - before <= 15 * len(engine.requests)
    for link in engine.links.values():
        assert min(link.state) >= 0 and sum(link.state) == pytest.approx(1) and link.raw_pair_s > 0
        assert math.isfinite(engine.telemetry.belief.f0_sd(link.name, driver.now))
    for name, plan in engine.plans.items():
        interval, _, confirm_s, goodput_hz = engine.assurance(name, plan, driver.now)
        assert np.isfinite([plan.predicted.fidelity, *(interval or ()), confirm_s or 0, goodput_hz]).all()


@pytest.mark.parametrize(
    ("hardware", "target"),
    [({}, 0.85), (SINGLE_CLICK, 0.8), (SINGLE_CLICK | {"phase_locked": False}, 0.72)],
    ids=["plain", "single-click", "no phase lock"],
)
def test_a_wrong_config_is_learnt_by_probes(hardware, target):
    lab = Lab(slow_links("ab", "bc", **hardware), [path("abc", target)], "probing")
    lab.change(f0=0.925, t2_s=2.0, loss_db=lab.true["ab"].loss_db + 1)
    lab.run(200)
    assert_known(lab, target)
    assert lab.engine.links["ab"].total_loss_db == pytest.approx(lab.true["ab"].loss_db, abs=0.2)


def test_a_target_finer_than_the_counts_can_show_is_never_confirmed():
    lab = Lab(slow_links("ab", f0=0.99, t2_s=1e3, p2=1e-4, p_meas=1e-4), [path("ab", 0.998)], "probing")
    lab.run(600)
    (low, _), verdict, confirm_s, _ = lab.assurance
    assert lab.plan.feasible and 0.993 < low < 0.9975
    assert (verdict, confirm_s) == ("unconfirmed", None)


def test_the_papers_model_meets_its_target_on_real_circuits():
    lab = Lab(slow_links("ab", "bc"), [path("abc", 0.85)], "probing", model="paper")
    lab.change(f0=0.925)
    lab.run(300)
    assert_known(lab, 0.85)


def test_probes_take_turns_at_a_node_with_one_interface_and_the_goodput_is_net_of_them():
    links = [link.with_node(Node(name="b", interfaces=1)) for link in slow_links("ab", "bc")]
    lab, promised, together = Lab(links, [path("abc", 0.87)], "probing"), 0.0, 0
    for _ in range(48):
        turns = [one.turns for one in lab.probes().values()]
        together += len(turns) == 2
        for at in np.arange(0.1, 200, 1.25):
            assert sum(any(a <= at % one.cycle_s < b for a, b in one.slots) for one in turns) <= 1
        promised += 5 * lab.assurance.goodput_hz
        lab.run(5)
    assert together and lab.delivered["abc"] == pytest.approx(promised, rel=0.12)


def test_what_one_path_has_learnt_helps_the_next_on_its_links():
    lab = Lab(slow_links("ab", "bc"), [path("abc", 0.85)])
    lab.change(f0=0.91)
    lab.run(200, tested=1.0)
    other = path("cba", 0.86)
    lab.engine.remove_request("abc")
    lab.engine.set_request(other)
    lab.wait(1)
    assert lab.truly(APCController(slow_links("ab", "bc")).plan(other))[0][0] < 0.84
    assert lab.fidelity > 0.85 and lab.assurance.fidelity_interval


def test_a_ghz_request_gets_a_verdict():
    request = GHZRequest(name="ghz", hub="h", leaves=("a", "b"), target_fidelity=0.8)
    lab = Lab(slow_links("ha", "hb"), [request], "probing")
    assert lab.assurance.fidelity_interval is None
    lab.change(f0=0.93)
    assert lab.run_until(lambda: lab.assurance.verdict == "confirmed", 600) < math.inf
    lab.change("ha", f0=0.3)
    assert lab.run_until(lambda: lab.assurance.verdict == "missed", 120) < math.inf


def test_a_cv_request_follows_the_counted_loss_and_is_not_probed():
    request = CVRequest(name="cv", link="ab", squeezing=0.5, target_fidelity=0.5)
    lab = Lab(slow_links("ab", loss_db=2.0), [request], "probing")
    for _ in range(3):
        lab.engine.observe("ab", {"attempts": 10**6, "heralds": round(10**5.7)}, lab.now)
        lab.wait(5)
    true = APCController(slow_links("ab", loss_db=3.0)).plan(request)
    assert lab.plan.predicted.fidelity == pytest.approx(true.predicted.fidelity, abs=0.001)
    assert not lab.probes()
    assert_sound(lab)


def test_a_path_that_nothing_has_measured_is_planned_on_the_configs_word():
    links, requests = slow_links("ab", "bc", "xy", "yz"), [path("abc", 0.9), path("xyz", 0.9)]
    driver = Driver(links, requests[:1])
    driver.engine.observe("ab", {"counts": drawn_counts(np.random.default_rng(0), werner(0.9), 300)}, 0.0)
    driver.engine.set_request(requests[1])
    driver.wait(5)
    plan = driver.engine.plans["xyz"]
    assert plan == APCController(links).plan(requests[1])
    assert driver.engine.assurance("xyz", plan, 5.0)[:2] == (None, "unconfirmed")


@pytest.mark.parametrize(
    "hardware",
    [{}, {"f0": 1.0, "t2_s": math.inf, "p2": 0.0, "p_meas": 0.0, "loss_db": 0.0}, {"f0": 0.25}, SINGLE_CLICK],
    ids=["usual", "perfect", "useless", "single-click"],
)
@pytest.mark.parametrize("wrong", [0, MOST // 2, MOST])
def test_extreme_counts_leave_the_engine_sound(hardware, wrong):
    lab = Lab(slow_links("ab", "bc", memory_qubits=2, **hardware), [path("abc", 0.2)], "probing")
    counts = {"xx": (MOST - wrong, MOST), "yy": (wrong, MOST), "zz": (MOST - wrong, MOST)}
    alpha = {"alpha": 0.1} if "alpha" in hardware else {}
    for heralds in (MOST, 1, 0, MOST):
        lab.engine.observe("ab", {"counts": counts, "attempts": MOST, "heralds": heralds} | alpha, lab.now)
        if (plan := lab.plan).steps:
            tests = {"zz": counts["zz"]}
            report = Report(nodes=plan.nodes, steps=plan.steps, seconds=1e12, pairs=MOST, counts=tests)
            lab.engine.take_report("abc", report, lab.now)
        lab.wait(5)
        lab.probes()
    assert_sound(lab)


def test_a_link_may_be_removed_and_a_request_changed_while_they_are_learnt():
    links = [*slow_links("ab", "bz"), *slow_links("ac", "cz", loss_db=23.0)]
    lab = Lab(links, [routed("az", 0.8)], "probing")
    lab.change(f0=0.93)
    lab.run(30)
    lab.engine.set_request(structs.replace(routed("az", 0.85), destination="b"))
    lab.probes()
    lab.wait(1)
    lab.run(10)
    lab.engine.reconfigure(Network(links[1:]), [routed("az", 0.8)], PlannerOptions(), ReplanPolicy(), lab.now)
    lab.engine.assurance("az", lab.plan, lab.now)
    lab.probes()
    lab.wait(1)
    lab.run(60)
    assert lab.plan.nodes == tuple("acz")
    assert_known(lab, 0.8)
    assert_sound(lab)


def good_links(ends, f0=0.999):
    values = {"f0": f0, "t2_s": 100.0, "p_meas": 1e-4, "p2": 1e-4, "length_km": 5, "memory_qubits": 1}
    return [Link(name=f"{a}-{b}", nodes=(a, b), **values) for a, b in ends]


def test_a_path_of_a_hundred_links_learns_from_its_pairs():
    nodes = tuple(f"n{number}" for number in range(101))
    lab = Lab(good_links(pairwise(nodes)), [PathRequest(name="long", nodes=nodes, target_fidelity=0.6)])
    lab.change(f0=0.998)
    lab.run(10)
    assert lab.plan.predicted.fidelity == pytest.approx(lab.fidelity, abs=0.02)
    assert_sound(lab)


def test_a_mesh_too_large_for_one_covariance_is_learnt():
    links = good_links(combinations("abcdefghijklmno", 2), f0=0.95)
    engine, rng = Driver(links, []).engine, np.random.default_rng(0)
    true = {link.name: rng.uniform(0.93, 0.97) for link in links}
    for now in range(2):
        for name, f0 in true.items():
            engine.observe(name, {"counts": drawn_counts(rng, werner(f0), 30_000, (1e-4, 1e-4))}, now)
    assert [engine.links[name].state[0] for name in true] == pytest.approx(list(true.values()), abs=0.005)

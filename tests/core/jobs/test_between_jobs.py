"""A lab in which only jobs run, with real runtimes on a virtual clock. The hardware is synthetic."""

from functools import partial

import pytest

from apcd.config import load_config
from apcd.core.jobs.menu import search_menu
from apcd.core.models.registry import path_model
from apcd.protocol.runtime.messages import JOB
from apcd.protocol.runtime.quota import Quota
from apcd.protocol.runtime.settings import NodeSettings
from apcd.tools.rehearsal.control import Control
from apcd.tools.testbed.network import VirtualNetwork

LAB = """
defaults = {f0 = 0.97, t2_s = 3, loss_db = 22, attempt_s = 1e-3}
link = [{name = "ab", nodes = ["a", "b"]}, {name = "bc", nodes = ["b", "c"]},
        {name = "cd", nodes = ["c", "d"]}]
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "lab.toml").write_text(text)
        return load_config(tmp_path / "lab.toml")

    return load


def after_a_job(config, hardware):
    testbed = VirtualNetwork(hardware, seed=1, settings=NodeSettings())
    engine = Control(config, testbed, lambda _: None).engine
    testbed.clock.run(5)
    assert not testbed.lab.raw_pairs
    menu = search_menu(engine.setup.router, config.planner, engine.links, set(), "a", "c")
    option = max(menu.options, key=lambda one: one.plan.predicted.rate_hz)
    engine.loop.orders.expect_jobs(option.route, option.plan.steps, testbed.clock.now)
    return testbed, engine, option


def probed(engine, now):
    return {probe.link for node in "abcd" for probe in engine.measuring(node, now).probes}


def test_a_wrong_f0_and_t2_are_learnt_between_jobs_and_an_unused_lab_rests(load):
    hardware = load(LAB.replace("0.97", "0.93").replace("t2_s = 3", "t2_s = 1")).network
    testbed, engine, option = after_a_job(config := load(LAB), hardware)
    testbed.clock.run(240)
    model = path_model(option.route, option.plan.steps, config.planner)
    true, believed = (
        model.fidelity_on(model.table(option.route.with_values(links).links))
        for links in (hardware.links, engine.links)
    )
    assert option.plan.predicted.fidelity > true + 0.1
    assert believed == pytest.approx(true, abs=0.03)
    assert engine.links["ab"].at("b").t2_s < 1.6
    assert (probed(engine, 1500), probed(engine, 1600)) == ({"ab", "bc"}, set())


def test_probing_ends_once_the_doubt_is_small(load):
    config = load(LAB.replace("0.97", "0.995").replace("t2_s = 3, loss_db = 22", "loss_db = 14"))
    testbed, engine, _ = after_a_job(config, config.network)
    testbed.clock.run(130)
    assert testbed.lab.raw_pairs
    assert not probed(engine, 130)


def test_idle_probes_wait_while_a_finished_jobs_pair_is_held(load):
    testbed, _, _ = after_a_job(config := load(LAB), config.network)
    node = testbed.node("b")
    quota = node.machine.handovers[JOB + "done"] = Quota(node.machine.qubits, lent={object()})
    testbed.clock.run(15)
    assert not testbed.lab.raw_pairs
    node.do(partial(quota.returned, *quota.lent))
    testbed.clock.run(20)
    assert testbed.lab.raw_pairs


def test_beside_a_busy_node_every_kind_of_probe_gets_a_turn_unless_a_least_rate_needs_the_time(load):
    busy = LAB + 'node = [{name = "c", interfaces = 1}]\n[[path]]\nname = "cd"\nnodes = ["c", "d"]\n'
    for least, count in (("", 3), ("min_rate_hz = 1", 0)):
        config = load(f"{busy}target_fidelity = 0.9\n{least}")
        engine = Control(config, VirtualNetwork(config.network, seed=1), lambda _: None).engine
        menu = search_menu(engine.setup.router, config.planner, engine.links, {"c"}, "b", "c")
        engine.loop.orders.expect_jobs(menu.options[0].route, menu.options[0].plan.steps, 0.0)
        asked = ((now, one) for now in range(400) for one in engine.measuring("b", now).probes)
        in_turn = {one.version for now, one in asked if now % one.turns.cycle_s < one.turns.slots[0][1]}
        assert len(in_turn) == count

"""Streams and modes on virtual devices, against the simulation, with which they share no code."""

import random

import pytest

from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.core.search.streaming.always_on import always_on_steps
from apcd.protocol.plans.steps import Generate
from apcd.protocol.runtime.settings import NodeSettings
from apcd.protocol.wire.messages import Delivered, Telemetry
from apcd.tools.simulator.execution import simulate
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.execution import execute
from apcd.tools.testbed.faults import Schedule, given_plan
from apcd.tools.testbed.network import VirtualNetwork, orders
from apcd.tools.testbed.witness import Witness
from tests.streams import chain, random_case

CIRCUIT = PlannerOptions(gate_noise="circuit")


def both(route, steps, pairs):
    simulated = simulate(route, steps, CIRCUIT, pairs=5000, seed=0)
    plan = given_plan("p", list(route.nodes), steps, 1 / simulated.rate_hz)
    return simulated, execute(plan, Network(route.links), pairs=pairs, seed=0)


@pytest.mark.parametrize("seed", range(8))
def test_where_nothing_fails_the_nodes_keep_the_simulations_times(seed):
    sure = {"loss_db": 0, "f0": 1.0, "p2": 0.0, "p_bsm": 1.0, "length_km": 17, "t_2q_s": 2.9e-5}
    route, steps = random_case(random.Random(seed), **sure)
    simulated, executed = both(route, steps, 72)
    assert executed.fidelity == 1.0
    assert executed.rate_hz == pytest.approx(simulated.rate_hz, rel=0.03)


@pytest.mark.parametrize("seed", range(6))
def test_nodes_that_take_time_to_store_keep_the_simulations_times(seed):
    sure = {"loss_db": 0, "f0": 1.0, "p2": 0.0, "p_bsm": 1.0, "length_km": 17, "t_2q_s": 2.9e-5}
    route, steps = random_case(random.Random(seed), **sure)
    nodes = [Node(name=name, t_store_s=3.1e-4) for name in route.nodes]
    network = Network(route.links, nodes)
    simulated = simulate(network.route(route.nodes), steps, CIRCUIT, pairs=5000, seed=0)
    plan = given_plan("p", list(route.nodes), steps, 1 / simulated.rate_hz)
    assert execute(plan, network, pairs=72, seed=0).rate_hz == pytest.approx(simulated.rate_hz, rel=0.03)


def test_pairs_age_in_their_buffers_as_simulated():
    route = chain(2, f0=1.0, length_km=5, loss_db=10, t2_s=4e-3, modes=2)
    simulated, executed = both(route, always_on_steps(route, "dejmps", 0), 1500)
    assert simulated.fidelity < 0.9
    assert executed.fidelity == pytest.approx(simulated.fidelity, abs=0.03)
    assert executed.rate_hz == pytest.approx(simulated.rate_hz, rel=0.08)


@pytest.mark.parametrize("seed", range(8))
def test_faults_leak_no_qubit_hang_no_stream_and_mismatch_no_halves(seed):
    assert Schedule(seed, streams=True).run() == []


def reports(steps, seconds, busy_s=0.0):
    route, found = chain(1, loss_db=5, attempt_s=1e-3, modes=4), []
    network = Network(route.links)
    testbed = VirtualNetwork(network, seed=0, settings=NodeSettings(report_s=seconds, link_test_fraction=0))
    testbed.reported = found.append
    testbed.start(orders(given_plan("p", ["a", "b"], steps, 1e-3), network))
    seen = []
    Witness(testbed, "p", "ab", seen.append, busy_s=lambda node: busy_s * (node == "b"))
    testbed.clock.run(1.001 * seconds)
    assert not testbed.breaks
    return seen, *(next(one for one in found if isinstance(one, kind)) for kind in (Telemetry, Delivered))


@pytest.mark.parametrize(
    ("qubits", "rate_hz"), [(None, 1000 * (1 - (1 - 10**-0.5) ** 4)), ((4, 4), 4 * 10**2.5)]
)
def test_modes_give_their_rate_and_counts_that_tell_the_true_loss(qubits, rate_hz):
    _, link, path = reports((Generate("ab", modes=4, qubits=qubits),), 1.0)
    assert path.pairs / path.seconds == pytest.approx(rate_hz, rel=0.07)
    assert link.heralds / link.attempts == pytest.approx(10**-0.5, rel=0.08)


def test_a_slow_application_holds_a_stream_up_and_that_time_is_not_reported():
    seen, _, path = reports((Generate("ab", modes=4, qubits=(4, 4)),), 1.0, busy_s=0.05)
    assert len(seen) == pytest.approx(20, abs=1)
    assert path.seconds < 0.1


def test_a_device_with_one_mode_refuses_more():
    class OneMode(VirtualDevice):
        def __init__(self, lab, node):
            super().__init__(lab, node)
            self.modes = {}

    network = Network(chain(1, modes=4).links)
    plan = given_plan("p", ["a", "b"], (Generate("ab", modes=4),), 1e-3)
    refusals = VirtualNetwork(network, seed=0, device=OneMode).start(orders(plan, network))
    assert refusals["a"] == "the plan uses 4 modes of link 'ab', and the device has 1"

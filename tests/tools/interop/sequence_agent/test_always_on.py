"""The always-on policy against SeQUeNCe's own reservation, in which apcd decides nothing."""

from itertools import combinations, permutations

import pytest

pytest.importorskip("sequence", reason="scripts/test-sequence runs these")

from sequence.app.request_app import RequestApp
from sequence.constants import BELL_DIAGONAL_STATE_FORMALISM, SINGLE_HERALDED
from sequence.entanglement_management.generation import EntanglementGenerationA
from sequence.entanglement_management.swapping import EntanglementSwappingA, EntanglementSwappingB

from apcd.core.network.options import PlannerOptions
from apcd.core.search.streaming.always_on import always_on_steps
from apcd.protocol.plans.steps import Swap
from apcd.tools.interop.sequence_agent.hardware import Hardware
from apcd.tools.simulator.execution import simulate
from tests.streams import chain

QUBITS = 4
LINK = {"length_km": 20, "t2_s": 0.5, "memory_qubits": QUBITS, "modes": QUBITS}
START_S = 0.01
# SeQUeNCe's nodes negotiate every attempt, which has two emissions, and light crosses the link 7.5 times.
ITS_ATTEMPTS = {"attempt_s": 7.5e-4, "loss_db": 0, "efficiency": (1 - (1 - 10**-0.2) ** 2) ** 2}
# Before a swap the node asks both partners, so light makes three trips for each one of apcd's.
ITS_SWAPS = {"length_km": 60}


class Counter(RequestApp):
    def get_memory(self, info):
        if info.state == "ENTANGLED" and info.remote_node == self.responder:
            other = self.node.timeline.get_entity_by_name(info.remote_memo)
            for memory in (info.memory, other):
                memory.bds_decohere()
            self.fidelities.append(info.memory.get_bds_fidelity())
        super().get_memory(info)


@pytest.fixture(autouse=True)
def bell_diagonal_protocols(monkeypatch):
    """SeQUeNCe keeps these choices in its classes, where they would reach other tests."""
    monkeypatch.setattr(EntanglementGenerationA, "_global_type", SINGLE_HERALDED)
    for protocol in (EntanglementSwappingA, EntanglementSwappingB):
        monkeypatch.setattr(protocol, "_global_formalism", BELL_DIAGONAL_STATE_FORMALISM)


def in_sequence(route, seconds):
    hardware = Hardware(route, {link.name: QUBITS for link in route.links}, seed=0)
    routers = hardware.routers
    for first, last in combinations(range(len(routers)), 2):
        hardware.connect(first, last)
    for i, j in permutations(range(len(routers)), 2):
        onward = routers[i + (1 if j > i else -1)].name
        routers[i].network_manager.get_routing_protocol().update_forwarding_rule(routers[j].name, onward)
        routers[i].add_bsm_node(hardware.middles[i - (j < i)].name, onward)
    for router in routers:
        router.swapping_success_prob, router.app = 1.0, None
        router.components[router.memo_arr_name].update_memory_params("raw_fidelity", route.links[0].f0)
    counter, _ = Counter(routers[0]), RequestApp(routers[-1])
    counter.fidelities, end = [], int((START_S + seconds) * 1e12)
    counter.start(routers[-1].name, int(START_S * 1e12), end, QUBITS, 0.5)
    hardware.timeline.stop_time = end
    hardware.timeline.run()
    return counter.memory_counter / seconds, sum(counter.fidelities) / max(len(counter.fidelities), 1)


def in_apcd(route, steps):
    """By the stream simulation, on which the predictions of streams rest."""
    measured = simulate(route, steps, PlannerOptions(), pairs=20_000, seed=0)
    return measured.rate_hz, measured.fidelity


def test_one_link_is_as_fast_once_its_attempts_are_sequences():
    route = chain(1, **LINK | ITS_ATTEMPTS)
    rate_hz, _ = in_apcd(route, always_on_steps(route, "dejmps", 0))
    assert in_sequence(chain(1, **LINK), 0.15)[0] == pytest.approx(rate_hz, rel=0.06)


def test_a_chain_is_slower_in_sequence_by_its_handshakes_and_its_fixed_order_of_swaps():
    route = chain(4, **LINK | ITS_ATTEMPTS | ITS_SWAPS)
    raw = [step for step in always_on_steps(route, "dejmps", 0) if not isinstance(step, Swap)]
    halves = (Swap(node="b", left=0, right=1), Swap(node="d", left=2, right=3))
    rate_hz, fidelity = in_apcd(route, (*raw, *halves, Swap(node="c", left=4, right=5)))
    its_rate_hz, its_fidelity = in_sequence(chain(4, **LINK), 0.15)
    assert 0.85 * rate_hz < its_rate_hz < rate_hz  # Its swapping nodes also hold their qubits while they ask.
    assert its_fidelity == pytest.approx(fidelity, abs=0.003)

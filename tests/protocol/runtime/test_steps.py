"""The runtime on virtual devices, against times worked out by hand and closed forms."""

import math

import pytest

from apcd import APCController, GHZRequest
from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.protocol.runtime.device import Device
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.execution import execute
from tests.virtual import AB, BC, CD, SWAPPED, line, plan, running

GATES = {"t_1q_s": 1e-6, "t_2q_s": 1e-5, "t_meas_s": 1e-4}
ROUND_S, SWAP_S = 1.12e-4, 2.12e-4
KM_S = 5e-6


def measure(network, names, steps, pairs):
    return execute(plan(names, steps), network, pairs=pairs, seed=3)


def close_to(fidelity, pairs):
    return pytest.approx(fidelity, abs=3.5 * math.sqrt(fidelity * (1 - fidelity) / pairs))


@pytest.mark.parametrize(
    ("names", "steps", "seconds"),
    [
        ("ab", [AB], 1e-3),
        (
            "ab",
            [AB, Purify(keep=0, sacrifice=0), Purify(keep=1, sacrifice=0)],
            3.4e-3 + 2 * (ROUND_S + 10 * KM_S),
        ),
        ("abc", SWAPPED, 1e-3 + SWAP_S + 40 * KM_S),
        (
            "abc",
            [*SWAPPED[:2], Swap(node="b", left=0, right=1, order="right_first")],
            2.3e-3 + SWAP_S + 40 * KM_S,
        ),
        (
            "abcd",
            [
                *(AB, BC, CD),
                Swap(node="c", left=1, right=2, order="right_first"),
                Swap(node="b", left=0, right=3, order="left_first"),
            ],
            3.3e-3 + 2 * SWAP_S + 100 * KM_S,
        ),
        (
            "abcd",
            [*SWAPPED, CD, Swap(node="c", left=2, right=3), Purify(keep=4, sacrifice=4)],
            2 * (1e-3 + 2 * SWAP_S + 90 * KM_S) + 4e-4 + ROUND_S + 70 * KM_S,
        ),
        (
            "abc",
            [*SWAPPED, Purify(protocol="double", keep=2, sacrifice=2, check=2)],
            3 * (1e-3 + SWAP_S + 40 * KM_S) + 2 * 4e-4 + ROUND_S + 1.1e-4 + 50 * KM_S,
        ),
    ],
)
def test_the_protocol_costs_no_time_beyond_the_models(names, steps, seconds):
    nodes = (Node(name="a", t_store_s=4e-4), Node(name="b", t_store_s=3e-4))
    network = line("abcd", *nodes, each=[{"length_km": km} for km in (10, 40, 20)], **GATES)
    measured = measure(network, names, steps, 20)
    assert 1 / measured.rate_hz == pytest.approx(seconds, rel=1e-9)
    assert measured.fidelity == 1


def test_a_cut_off_passes_a_wait_of_its_own_length_and_restarts_after_the_herald():
    chance, light_s = 0.4, 100 * KM_S
    network = line("ab", efficiency=chance, length_km=100)
    measured = measure(network, "ab", [AB, Purify(keep=0, sacrifice=0, cutoff_s=2e-3)], 1000)
    try_s = 1e-3 / chance + 1e-3 * (2 - chance) + light_s
    assert measured.rate_hz == pytest.approx((1 - (1 - chance) ** 2) / try_s, abs=3.5 * measured.rate_hz_se)


@pytest.mark.parametrize(
    ("protocol", "rotation", "rotated"),
    [
        ("dejmps", "x", (0.6, 0.3, 0.1, 0.0)),
        ("dejmps", "y", (0.6, 0.1, 0.0, 0.3)),
        ("dejmps", "none", (0.6, 0.3, 0.0, 0.1)),
        ("bbpssw", "x", (0.6, 0.4 / 3, 0.4 / 3, 0.4 / 3)),
    ],
)
def test_a_round_gives_the_textbook_state(protocol, rotation, rotated):
    a, b, c, d = rotated
    success = (a + d) ** 2 + (b + c) ** 2
    weights = [weight / success for weight in (a * a + d * d, b * b + c * c, 2 * b * c, 2 * a * d)]
    if protocol == "bbpssw":
        weights[1:] = [(1 - weights[0]) / 3] * 3
    steps = [AB, Purify(protocol=protocol, rotation=rotation, keep=0, sacrifice=0)]
    measured = measure(line("ab", f0=None, bell=(0.6, 0.3, 0.0, 0.1)), "ab", steps, 500)
    assert list(measured.bell) == [close_to(weight, 500) for weight in weights]


def test_epl_removes_the_bright_state_and_an_unknown_phase():
    network = line("ab", efficiency=0.5, alpha=(0.1, 0.5), phase_locked=False)
    raw = Generate("ab", 0.4)
    assert measure(network, "ab", [raw], 500).fidelity == close_to(0.3, 500)
    distilled = measure(network, "ab", [raw, Purify(protocol="epl", keep=0, sacrifice=0)], 100)
    assert distilled.fidelity == 1
    assert distilled.raw_pairs == pytest.approx(2 / (0.6**2 / 2), rel=0.3)


def test_a_stored_qubit_suffers_storing_time_and_its_nodes_attempts():
    memory = {"t2_s": 4e-3, "memory_noise": "dephasing", "memory_attempts": 2, "decay_exponent": 2}
    network = line("abc", Node(name="b", p_store=0.15, interfaces=1, memory_qubits=2, **memory))
    measured = measure(network, "abc", [AB, BC, Swap(node="b", left=0, right=1, order="left_first")], 1000)
    phase = math.exp(-(0.25**2) - 0.5**2)
    assert measured.fidelity == close_to((1 + 0.8 * (1 + 2 * phase)) / 4, 1000)


def test_ends_with_no_memory_get_corrected_outcomes():
    network = line("abc", Node(name="a", memory_qubits=0), Node(name="c", memory_qubits=0))
    assert measure(network, "abc", SWAPPED, 50).fidelity == 1


def test_a_bell_measurement_from_plain_gates_gives_the_right_correction():
    class Plain(VirtualDevice):
        bell_measure = Device.bell_measure

    testbed, seen = running(line("abc"), "abc", SWAPPED, device=Plain)
    testbed.clock.run(0.05)
    assert len(seen) > 40
    assert {pair.fidelity for pair in seen} == {1}


def test_a_ghz_state_is_fused_over_arms_that_share_a_link():
    values = {"f0": 1.0, "length_km": 5, "p_bsm": 0.8}
    network = Network(Link(name=name, nodes=tuple(name), **values) for name in ("hr", "rx", "rs", "sy", "hz"))
    request = GHZRequest(name="g", hub="h", leaves=("x", "y", "z"), target_fidelity=0.9)
    star = APCController(network.links.values()).plan(request)
    assert any(arm.after is not None for arm in star.arms)
    measured = execute(star, network, pairs=150, seed=0)
    assert measured.fidelity == 1
    assert measured.rate_hz == pytest.approx(star.predicted.rate_hz, abs=3.5 * measured.rate_hz_se)


def test_a_noisy_fusion_gives_what_circuit_noise_predicts():
    values = {"f0": 1.0, "loss_db": 0, "p2": 0.2, "p_meas": 0.12}
    network = Network(Link(name=name, nodes=tuple(name), **values) for name in ("hx", "hy"))
    request = GHZRequest(name="g", hub="h", leaves=("x", "y"), target_fidelity=0.5)
    star = APCController(network.links.values(), options=PlannerOptions(gate_noise="circuit")).plan(request)
    works = 1 - 16 * 0.2 / 15
    assert star.predicted.fidelity == pytest.approx(works * 0.88 + (1 - works) / 8, abs=1e-3)
    assert execute(star, network, pairs=1000, seed=0).fidelity == close_to(star.predicted.fidelity, 1000)

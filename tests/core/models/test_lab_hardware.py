"""Relaxation, readout by state, storing and restarts, against independent references."""

import math
from pathlib import Path
from statistics import fmean

import numpy as np
import pytest
from msgspec import structs
from pytest import approx

from apcd import APCController, GHZRequest, InputError, Node, PlannerOptions
from apcd.config import build_config
from apcd.core.models.grid.model import estimated
from apcd.core.models.registry import path_model
from apcd.core.network.topology import Network
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.simulator.execution import simulate
from apcd.tools.testbed.faults import given_plan
from apcd.tools.testbed.network import VirtualNetwork, orders
from apcd.tools.testbed.witness import Witness
from tests.core.models.grid.test_hardware import CIRCUIT, assert_both_give, predicted
from tests.helpers import chain, planned, request_for
from tests.protocol.plans.test_maps import ONE, PAULIS, X, Z, density, evolved, weights

STATE = (0.85, 0.03, 0.02, 0.1)
RAW = (Generate("l0"), Generate("l1"))
IN_TURN = (*RAW, Swap(node="n1", left=0, right=1, order="left_first"))


def through(rho, operators):
    """A channel on the second qubit."""
    return sum(evolved(rho, np.kron(ONE, each)) for each in operators)


@pytest.mark.parametrize("basis", "zx")
@pytest.mark.parametrize(("t1_s", "t2_s", "power"), [(2, 0.7, 1), (1, 1.6, 1), (1, math.inf, 1), (2, 0.7, 2)])
def test_a_stored_qubit_is_its_density_matrix(t1_s, t2_s, power, basis):
    """It waits for half a second, under true amplitude damping, and is then swapped with a perfect pair."""
    errors = (0.01, 0.02, 0.05)
    node = {"t1_s": t1_s, "t2_s": t2_s, "decay_exponent": power, "store_pauli": errors, "store_basis": basis}
    tables = ({"t2_s": 3.0}, node | {"p_store": 0.03})
    route = chain({"bell": STATE}, {"f0": 1.0}, tables=tables, attempt_s=0.5)
    lost, turn = 1 - math.exp(-0.5 / t1_s), ONE if basis == "z" else (X + Z) / math.sqrt(2)
    dephased = (1 - math.exp(-max(1 - t2_s / (2 * t1_s), 0) * (0.5 / t2_s) ** power)) / 2
    far = (1 - math.exp(-0.5 / 3.0)) / 2
    rho = (1 - far) * density(STATE) + far * evolved(density(STATE), np.kron(Z, ONE))
    rho = through(0.96 * rho + 0.01 * np.eye(4), [turn])
    rho = through(rho, [math.sqrt(p) * each for p, each in zip((0.92, *errors), PAULIS, strict=True)])
    rho = through(rho, [np.diag([1, math.sqrt(1 - lost)]), np.array([[0, math.sqrt(lost)], [0, 0]])])
    rho = through(rho, [math.sqrt(1 - dephased) * ONE, math.sqrt(dephased) * Z])
    expected = weights(through(rho, [turn]))
    assert predicted(route, IN_TURN).bell == approx(expected, abs=1e-6)
    assert simulate(route, IN_TURN, CIRCUIT, pairs=10, seed=0).fidelity == approx(expected[0])


def test_a_t2_above_twice_t1_is_refused_in_a_config_and_capped_in_telemetry():
    link = {"name": "l", "nodes": ["n0", "n1"], "f0": 0.9, "t2_s": 1.0}
    with pytest.raises(InputError, match=r"at most twice t1_s.*t2_s = 1 and t1_s = 0.4 at node 'n1'"):
        build_config({"link": [link], "node": [{"name": "n1", "t1_s": 0.4}]}, Path())
    values = {"f0": 0.99, "t2_s": 1.0, "attempt_s": 1e-2, "efficiency": 0.1}
    told = APCController((route := chain({}, {}, **values)).links)
    told.update_node("n1", t1_s=0.4, p_meas_0=0.03, p_meas_1=0.01)
    same = chain({}, {}, tables=({}, {"t1_s": 0.4, "p_meas": 0.02, "t2_s": 0.8}), **values)
    request = request_for(route, 0.5)
    expected = approx(APCController(same.links).plan(request).predicted.bell)
    assert told.plan(request).predicted.bell == expected
    crossed = chain({}, {}, tables=({}, {"t1_s": 0.4, "p_meas": 0.02}), **values)  # As a replay has them.
    assert APCController(crossed.links).plan(request).predicted.bell == expected


@pytest.mark.parametrize("options", [{"model": "paper"}, {"streaming": True}, None])
def test_the_other_models_count_relaxation_and_readout_by_state(options):
    def fidelity(**keys):
        route = chain({}, {}, f0=0.99, length_km=20, t2_s=0.01, memory_noise="dephasing", **keys)
        star = GHZRequest(name="g", hub="n1", leaves=("n0", "n2"), target_fidelity=0.3)
        controller = APCController(route.links, options=PlannerOptions(max_rounds=0, **options or {}))
        return controller.plan(request_for(route, 0.3) if options else star).predicted.fidelity

    assert fidelity(t1_s=0.005) < fidelity() - 1e-3
    assert fidelity(p_meas_0=0.03, p_meas_1=0.01) == approx(fidelity(p_meas=0.02))


def test_store_pauli_is_three_chances_of_one_event():
    with pytest.raises(InputError, match="sum is at most 1"):
        Node(name="a", store_pauli=(0.5, 0.3, 0.3))


@pytest.mark.parametrize("attempts", [3, 40])
def test_failed_storing_and_restarts_follow_their_closed_form(attempts):
    node = {"t_store_s": 0.01, "store_success": 0.7, "t_restart_s": 0.2, "t_2q_s": 0.02, "p_bsm": 0.8}
    route = chain({"efficiency": 0.1}, {"efficiency": 0.05}, tables=({}, node), attempt_s=1e-3, f0=1.0)
    swap = Swap(node="n1", left=0, right=1, order="left_first", cutoff_s=attempts * 1e-3)
    in_time = 1 - 0.95**attempts
    wins = 0.7 * in_time * 0.8
    try_s = 1e-3 / 0.1 + 0.01 + 0.7 * in_time * (1e-3 / 0.05 + 0.02) + (1 - wins) * 0.2
    assert_both_give(route, (*RAW, swap), wins / try_s, 1.0)
    model = path_model(route, (*RAW, swap), CIRCUIT)
    table = model.table(route.links)
    assert estimated(table, model.encoded)(table)[0].seconds == approx(try_s / wins, rel=0.05)


def test_dead_time_decides_how_short_a_cut_off_is():
    """For the most secret key, which the best of all cut-offs gives too."""
    chosen = []
    for t_restart_s in (0.0, 0.05, 1.0):
        node = {"interfaces": 1, "t2_s": 0.02, "t_restart_s": t_restart_s}
        route = chain({}, {}, tables=({}, node), attempt_s=1e-3, efficiency=0.05, f0=0.995)
        plan = planned(route, 0.55, "secret_key", max_rounds=0)
        cutoffs_s = [None, *(attempts * 1e-3 for attempts in range(1, 150))]
        swaps = (structs.replace(IN_TURN[-1], cutoff_s=each) for each in cutoffs_s)
        best_hz = max(predicted(route, (*RAW, swap)).secret_key_hz for swap in swaps)
        assert plan.predicted.secret_key_hz == approx(best_hz, rel=0.01)
        chosen.append(plan.steps[-1].cutoff_s or math.inf)
    assert chosen[0] < chosen[1] < chosen[2]


MEMORY = {"t1_s": 0.08, "t2_s": 0.05, "memory_attempts": 20, "store_pauli": (0.01, 0.0, 0.06)}
SLOW = {"t_store_s": 1e-3, "store_success": 0.8, "t_restart_s": 4e-3}
CLICKS = {"alpha": (0.05, 0.4), "efficiency": 0.5, "f0": 0.98}
EPL = (Generate("l0", alpha=0.4), Purify(protocol="epl", keep=0, sacrifice=0, cutoff_s=6e-3))
CASES = {
    "EPL, readout by state": ([CLICKS], [{"p_meas_0": 0.2}, {"p_meas_0": 0.01, "p_meas_1": 0.2}], EPL),
    "EPL, turned": ([CLICKS], [MEMORY | SLOW | {"store_basis": "x"}] * 2, EPL),
    "EPL, turned, with an unlocked phase": (
        [CLICKS | {"phase_locked": False}],
        [{"memory_attempts": life, "store_basis": "x"} for life in (2, 3)],
        (Generate("l0", alpha=0.2), Purify(protocol="epl", keep=0, sacrifice=0)),
    ),
    "an ordered swap": (
        [{"f0": 0.99}] * 2,
        [{"t2_s": 0.05}, MEMORY | SLOW | {"store_basis": "x", "decay_exponent": 2, "t1_s": 0.03}],
        (*RAW, Swap(node="n1", left=0, right=1, order="left_first", cutoff_s=6e-3)),
    ),
    "a round after a swap": (
        [{"f0": 0.95, "p_meas_0": 0.04, "p_bsm": 0.8}, {"f0": 0.95}],
        [MEMORY | SLOW] * 3,
        (*RAW, Swap(node="n1", left=0, right=1, cutoff_s=3e-3), Purify(keep=2, sacrifice=2)),
    ),
    "a swap on the worse link's gates": (
        [{"f0": 1.0, "p1": 0.08}, {"f0": 1.0, "p2": 0.15}],
        [],
        (*RAW, Swap(node="n1", left=0, right=1)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_grid_the_simulator_and_each_pairs_claim_agree_with_the_testbed(name, pairs=1200):
    links, tables, steps = CASES[name]
    route = chain(*links, tables=tables, attempt_s=1e-3, efficiency=0.3)
    network, seen, grid = Network(route.links), [], predicted(route, steps)
    testbed = VirtualNetwork(network, seed=1)
    testbed.start(orders(given_plan("path", list(route.nodes), steps, grid.makespan_s), network))
    Witness(testbed, "path", (route.nodes[0], route.nodes[-1]), seen.append)
    testbed.clock.run(float(pairs), lambda: len(seen) >= pairs)
    states, gaps = np.array([each.bell for each in seen]), np.diff([each.time for each in seen])
    errors = 3.5 * states.std(axis=0) / math.sqrt(pairs)
    assert np.all(abs(states.mean(axis=0) - grid.bell) < errors)
    assert gaps.mean() == approx(grid.makespan_s, abs=3.5 * gaps.std() / math.sqrt(pairs))
    assert fmean(each.expected[0] for each in seen) == approx(grid.fidelity, abs=0.008)
    drawn = simulate(route, steps, CIRCUIT, pairs=20_000, seed=0)
    assert (drawn.fidelity, drawn.rate_hz) == (
        approx(grid.fidelity, abs=0.003),
        approx(grid.rate_hz, rel=0.03),
    )

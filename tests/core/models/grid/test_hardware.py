"""Nodes, single clicks and circuit noise: the predictor and the executor against closed forms."""

import math
import random

import numpy as np
import pytest

from apcd.core.models.grid import recent
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network, Route
from apcd.errors import InputError
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.benchmarks import chains
from apcd.tools.simulator.execution import simulate
from tests.helpers import chain
from tests.random_plans import random_chain, random_steps

CIRCUIT = PlannerOptions(gate_noise="circuit")


def predicted(route, steps, options=CIRCUIT):
    return path_model(route, steps, options).predict(route.links, 0.0)


def assert_both_give(route, steps, rate_hz, fidelity):
    prediction, measured = predicted(route, steps), simulate(route, steps, CIRCUIT, pairs=50_000, seed=0)
    assert prediction.rate_hz == pytest.approx(rate_hz, rel=1e-3)
    assert prediction.fidelity == pytest.approx(fidelity, abs=1e-4)
    assert measured.rate_hz == pytest.approx(rate_hz, abs=4 * measured.rate_hz_se)
    assert measured.fidelity == pytest.approx(fidelity, abs=4 * measured.fidelity_se + 1e-9)


@pytest.mark.parametrize("order", ["left_first", "right_first"])
@pytest.mark.parametrize(("exponent", "attempts"), [(1.0, 30), (2.0, 400), (1.5, 3000)])
def test_an_ordered_swap_follows_its_closed_form(order, exponent, attempts):
    node = {"interfaces": 1, "memory_attempts": 500.0, "decay_exponent": exponent, "t2_s": 2.0}
    node |= {"memory_noise": "dephasing", "p_store": 0.03, "t_store_s": 0.01, "t_2q_s": 0.02}
    chances = (0.01, 0.004)
    route = chain(*({"efficiency": p} for p in chances), tables=({}, node), attempt_s=1e-3, f0=1.0, duty=0.8)
    swap = Swap(node="n1", left=0, right=1, order=order, cutoff_s=attempts * 1e-3)
    first, second = chances if order == "left_first" else chances[::-1]

    k = np.arange(1, attempts + 1)
    heralds = second * (1 - second) ** (k - 1)
    exposure = (k / 500) ** exponent + ((0.01 + k * 1e-3) / 2) ** exponent
    phase = (heralds * np.exp(-exposure)).sum() / heralds.sum()
    try_s = 1e-3 / first + 0.01 + heralds.sum() * (1e-3 / second + 0.02)
    fidelity = (1 + 0.96 * (1 + 2 * phase)) / 4
    assert_both_give(route, [Generate("l0"), Generate("l1"), swap], 0.64 * heralds.sum() / try_s, fidelity)


def test_a_qubit_is_stored_once():
    route = chain({"f0": 1.0, "attempt_s": 1.0}, tables=[{"t_store_s": 0.5}, {"t_store_s": 0.25}])
    pumped = [Generate("l0"), Purify(keep=0, sacrifice=0), Purify(keep=1, sacrifice=0)]
    assert_both_give(route, pumped, 1 / 3.5, 1.0)


@pytest.mark.parametrize("locked", [True, False])
def test_epl_removes_the_bright_state_whatever_the_phase(locked):
    route = chain(
        {"f0": 1.0, "alpha": (0.1, 0.5), "efficiency": 0.01, "attempt_s": 1.0, "phase_locked": locked}
    )
    raw = Generate("l0", alpha=0.4)
    assert_both_give(route, [raw], 0.008, 0.6 if locked else 0.3)
    assert_both_give(route, [raw, Purify(protocol="epl", keep=0, sacrifice=0)], 0.008 / 2 * 0.6**2 / 2, 1.0)


def test_the_two_laws_of_gate_noise_charge_a_readout_differently():
    route = chain({}, {}, f0=1.0, p_meas=0.05)
    steps = [Generate("l0"), Generate("l1"), Swap(node="n1", left=0, right=1)]
    assert predicted(route, steps).fidelity == pytest.approx(0.95**2)
    assert predicted(route, steps, PlannerOptions(gate_noise="lumped")).fidelity == pytest.approx(
        0.9605, abs=1e-4
    )


def test_a_nodes_table_holds_whichever_way_a_route_runs():
    tables = [{"memory_qubits": 0}, {"t2_s": 0.1}, {"t2_s": 0.02}]
    route = chain({"efficiency": 0.1}, {"efficiency": 0.02}, tables=tables, f0=1.0, attempt_s=1e-3, t2_s=1e-9)
    back = Network(route.links).route(route.nodes[::-1])
    swap = Swap(node="n1", left=0, right=1)
    forward = predicted(route, [Generate("l0"), Generate("l1"), swap])
    assert forward.fidelity > 0.8
    assert predicted(back, [Generate("l1"), Generate("l0"), swap]).bell == pytest.approx(forward.bell)


@pytest.mark.parametrize("outer", ["left_first", "right_first"])
@pytest.mark.parametrize("inner", ["left_first", "right_first"])
def test_only_the_attempts_of_its_own_node_disturb_a_qubit(inner, outer):
    route = chains.colour_centres(random.Random(1), 3)[0]
    steps = [Generate(f"l{i}", alpha=0.1) for i in range(3)]
    steps += [Swap(node="n1", left=0, right=1, order=inner, cutoff_s=0.01)]
    steps += [Swap(node="n2", left=3, right=2, order=outer, cutoff_s=0.02)]
    prediction, measured = predicted(route, steps), simulate(route, steps, CIRCUIT, pairs=30_000, seed=0)
    assert prediction.rate_hz == pytest.approx(measured.rate_hz, rel=0.02)
    assert prediction.fidelity == pytest.approx(measured.fidelity, abs=0.002)


@pytest.mark.parametrize(
    ("link", "steps", "cause"),
    [
        ({}, [Generate("l0", alpha=0.1)], "alpha needs a single-click link"),
        ({"alpha": (0.2, 0.4)}, [Generate("l0")], "needs an alpha from 0.2 to 0.4"),
        ({"alpha": (0.2, 0.4)}, [Generate("l0", alpha=0.5)], "needs an alpha from 0.2 to 0.4"),
        (
            {},
            [Generate("l0"), Purify(protocol="epl", keep=0, sacrifice=0)],
            "step 1: epl takes two raw pairs",
        ),
    ],
)
def test_a_step_that_does_not_suit_its_link_is_refused(link, steps, cause):
    with pytest.raises(InputError, match=cause):
        predicted(chain(link, f0=0.9, efficiency=0.01), steps)


def test_remembered_results_never_change_a_prediction():
    chance = random.Random(0)
    routes = [random_chain(chance, 4) for _ in range(3)]
    # Routes that share links, and more steps than are remembered.
    routes += [Route(a.nodes, a.links[:2] + b.links[2:]) for a in routes for b in routes]
    cases = [(route, random_steps(chance, route, True)) for _ in range(15) for route in routes]
    warm = [predicted(*case) for case in cases + cases[::-1]]
    cold = [recent.forget() or predicted(*case) for case in cases]
    assert warm == cold + cold[::-1]


def test_the_cost_of_a_prediction_does_not_grow_with_rarity():
    route = chain({}, {}, f0=0.95, efficiency=1e-9, attempt_s=1e-3, t2_s=1.0, memory_noise="depolarizing")
    prediction = predicted(
        route, [Generate("l0"), Generate("l1"), Swap(node="n1", left=0, right=1, cutoff_s=0.1005)]
    )
    # Either link heralds, and the other follows within 100 attempts or ties.
    assert prediction.rate_hz == pytest.approx(201 * 1e-18 / 1e-3, rel=0.005)
    kept = sum(math.exp(-abs(k) * 1e-3) for k in range(-100, 101)) / 201
    assert prediction.fidelity == pytest.approx(0.25 + 0.75 * kept * (2.8 / 3) ** 2, abs=1e-4)

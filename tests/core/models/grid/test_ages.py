"""Decay that is not exponential: a qubit's exposure is that of its whole age."""

import math
import random

import numpy as np
import pytest

from apcd.core.models.grid.model import GridModel
from apcd.core.network.options import PlannerOptions
from apcd.core.physics.hardware import after_holding, end_of
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.simulator.execution import simulate
from tests.helpers import chain
from tests.random_plans import random_steps

OPTIONS = PlannerOptions(gate_noise="circuit")
SWAPS = [
    *map(Generate, ("l0", "l1", "l2")),
    Swap(node="n1", left=0, right=1),
    Swap(node="n2", left=3, right=2),
]


def both(route, steps, pairs=30_000):
    predicted = GridModel(route, route.tree(steps), OPTIONS).predict(route.links, 0.0)
    return predicted.fidelity, simulate(route, steps, OPTIONS, pairs=pairs, seed=0)


def memories(count, exponent, **values):
    return [{"decay_exponent": exponent, "memory_noise": "dephasing"} | values] * count


@pytest.mark.parametrize(("exponent", "t2_s"), [(0.25, 100.0), (0.5, 2.0), (2.0, 0.08), (4.0, 0.06)])
def test_two_swaps_age_each_qubit_from_its_herald_to_its_end(exponent, t2_s):
    route = chain({}, {}, {}, tables=memories(4, exponent, t2_s=t2_s), f0=1.0, efficiency=0.1, attempt_s=1e-3)
    a, b, c = np.random.default_rng(0).geometric(0.1, (3, 400_000)) * 1e-3
    first, last = np.maximum(a, b), np.maximum(np.maximum(a, b), c)
    ages = np.array([last - a, first - a, first - b, last - b, last - c, last - c])
    truth = (1 + np.exp(-((ages / t2_s) ** exponent).sum(axis=0)).mean()) / 2
    predicted, measured = both(route, SWAPS)
    assert measured.fidelity == pytest.approx(truth, abs=4 * measured.fidelity_se)
    assert predicted == pytest.approx(truth, abs=0.003)


@pytest.mark.parametrize("exponent", [0.25, 2.0, 4.0])
def test_only_the_kept_qubits_time_and_attempts_outlast_a_round(exponent):
    node = {"t2_s": 40.0, "memory_attempts": 9.0, "t_store_s": 0.5, "t_2q_s": 2.0}
    route = chain({"f0": 1.0, "attempt_s": 1.0}, tables=memories(2, exponent, **node))
    steps = [Generate("l0"), *(Purify(keep=keep, sacrifice=0, rotation="none") for keep in range(3))]
    phase = math.exp(-2 * ((0.5 + 3 * 3.0) / 40) ** exponent - 2 * (3 / 9) ** exponent)
    predicted, measured = both(route, steps, 100)
    assert measured.fidelity == pytest.approx((1 + phase) / 2)
    assert predicted == pytest.approx((1 + phase) / 2, abs=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_a_prediction_is_near_the_simulator_on_any_plan(seed):
    chance, exponent = random.Random(seed), (0.25, 0.5, 2.0, 4.0)[seed % 4]
    life_s = 0.02 * 100 ** (1 / exponent)
    tables = memories(4, exponent, t2_s=life_s, memory_attempts=life_s * 1e3, t_2q_s=chance.choice((0, 2e-3)))
    route = chain({}, {}, {}, tables=tables, f0=0.98, efficiency=0.2, attempt_s=1e-3, memory_qubits=8)
    predicted, measured = both(route, random_steps(chance, route, True), 10_000)
    assert predicted == pytest.approx(measured.fidelity, abs=0.003 + 2 * measured.fidelity_se)


def test_holding_a_pair_goes_on_from_the_age_that_its_plan_left():
    links = ({"attempt_s": seconds} for seconds in (1.0, 3.0, 7.0))
    route = chain(*links, tables=memories(4, 2.0, t2_s=20.0), f0=1.0)
    model = GridModel(route, route.tree(SWAPS), OPTIONS)
    age_s, other_s = model.ages_s(model.table(route.links))
    assert (age_s, other_s) == pytest.approx((6.0, 0.0), abs=1e-6)
    held = after_holding((1.0, 0.0, 0.0, 0.0), end_of(route.links[0], "n0", OPTIONS), 4.0, age=age_s / 4.0)
    assert held[0] == pytest.approx((1 + math.exp(0.3**2 - 0.5**2)) / 2)


def test_epl_sees_the_flips_of_storing_and_waiting_as_one_age():
    """Decay that has the same exposure by the round must leave the same pair, whatever its exponent."""
    link = {"f0": 1.0, "alpha": (0.1, 0.5), "efficiency": 1.0, "attempt_s": 1e-3}
    steps = [Generate("l0", alpha=0.4), Purify(protocol="epl", keep=0, sacrifice=0, cutoff_s=1.01e-3)]
    found = []
    for exponent in (1.0, 4.0):
        node = {"t2_s": 2e-3 / 0.2 ** (1 / exponent), "t_store_s": 1e-3, "memory_noise": "depolarizing"}
        predicted, measured = both(chain(link, tables=memories(2, exponent, **node)), steps, 100)
        found += [predicted, measured.fidelity]
    assert found == pytest.approx([found[0]] * 4, abs=1e-3)

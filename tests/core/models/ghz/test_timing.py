"""Predictions against execution, in which the arms' times are drawn and not fitted."""

import itertools
import random

import numpy as np
import pytest
from pytest import approx

from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.tools.simulator.execution import simulate_ghz
from tests.core.models.ghz.stars import NOISY, link, plan, request, star


def execute(links, found):
    return simulate_ghz(request(links), Network(links), found, PlannerOptions(), pairs=20_000, seed=1)


def random_star(seed):
    """Synthetic: 3 to 10 parties, over single links, two-link arms or one shared link."""
    draw = random.Random(seed)
    leaves = list(map(str, range(draw.choice([2, 3, 4, 6, 9]))))
    ends, qubits = [("hub", leaf) for leaf in leaves], draw.choice([2, 3, 4])
    if seed % 4 == 0:
        ends = [pair for leaf in leaves for pair in (("hub", f"r{leaf}"), (f"r{leaf}", leaf))]
    elif seed % 4 == 1:
        ends, qubits = [("hub", "r"), *(("r", leaf) for leaf in leaves)], len(leaves) + 1
    t2_s, length_km = 10 ** draw.uniform(-2, 0), draw.choice([1, 5, 15, 30])
    common = NOISY | {"efficiency": draw.choice([1, 0.5, 0.1]), "memory_qubits": qubits}
    links = [
        link(
            *pair,
            **common,
            f0=draw.uniform(0.9, 0.99),
            length_km=length_km * draw.uniform(0.6, 1.4),
            t2_s=t2_s * draw.uniform(0.5, 2),
            memory_noise=draw.choice(["depolarizing", "dephasing"]),
            p_bsm=draw.choice([1, 1, 0.8]),
        )
        for pair in ends
    ]
    fastest, best = (plan(links, target).predicted.fidelity for target in (0, 0.95))
    return links, draw.uniform(fastest, 0.2 * fastest + 0.8 * best)


@pytest.mark.parametrize("seed", range(16))
def test_a_plan_delivers_what_it_predicts(seed):
    links, target = random_star(seed)
    found = plan(links, target)
    measured = execute(links, found)
    assert found.feasible
    assert found.predicted.rate_hz == approx(
        measured.rate_hz, abs=0.02 * measured.rate_hz + 2 * measured.rate_hz_se
    )
    assert found.predicted.fidelity == approx(measured.fidelity, abs=0.002 + 2 * measured.fidelity_se)


@pytest.mark.parametrize("chances", [(0.95, 0.95, 0.95), (0.9, 0.6, 0.75), (0.3, 0.5, 0.2)])
def test_raw_arms_match_a_sum_over_every_count_of_attempts(chances):
    links = star(
        *({"efficiency": chance} for chance in chances),
        f0=1,
        attempt_s=1e-3,
        t2_s=0.02,
        memory_noise="depolarizing",
    )
    tries = np.array(list(itertools.product(range(1, 50), repeat=3)))
    weights = (np.array(chances) * (1 - np.array(chances)) ** (tries - 1)).prod(axis=1)
    last = tries.max(axis=1)
    kept = np.exp(-(last[:, None] - tries) * 1e-3 / 0.02)
    fidelity = weights @ (((1 + kept) / 2).prod(axis=1) + kept.prod(axis=1)) / 2
    rate_hz = 1e3 / (weights @ last)

    found = plan(links, options={"max_rounds": 0})
    assert found.predicted.fidelity == approx(fidelity, abs=1e-3)
    assert found.predicted.rate_hz == approx(rate_hz, rel=0.005)
    measured = execute(links, found)
    assert measured.fidelity == approx(fidelity, abs=4 * measured.fidelity_se)
    assert measured.rate_hz == approx(rate_hz, abs=4 * measured.rate_hz_se)

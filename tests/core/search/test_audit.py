"""Chains of very unequal links or heavy decay, on which the predictor is least sure."""

import pytest

from apcd.core.network.options import PlannerOptions
from apcd.core.search import vetting
from apcd.core.search.audit import Verdict
from apcd.tools.simulator.execution import simulate
from tests.helpers import chain, planned

KEYS = (
    "length_km",
    "efficiency",
    "attempt_s",
    "bell",
    "t2_s",
    "memory_noise",
    "p2",
    "p_bsm",
    "memory_qubits",
    "t_2q_s",
)
CASES = [
    (
        [
            (0.0, 0.5, 0.001, (0.8966, 0.0249, 0.0245, 0.054), 2.3265, "depolarizing", 0.001, 1.0, 2, 0.0),
            (24.2, 0.05, None, (0.9421, 0.0, 0.0247, 0.0332), 0.0121, "depolarizing", 0.005, 1.0, 1, 0.0001),
            (0.0, 0.05, 0.0001, (0.8661, 0.0048, 0.1282, 0.0009), 0.0238, "dephasing", 0.005, 0.5, 8, 0.0),
            (0.0, 1.0, 0.0001, (0.9564, 0.0013, 0.0211, 0.0212), 1.7875, "dephasing", 0.0, 1.0, 3, 0.0),
        ],
        0.8118,
        "goodput",
    ),
    (
        [
            (38.3, 0.5, 0.001, (0.9776, 0.0172, 0.0052, 0.0), 0.0121, "dephasing", 0.0, 1.0, 3, 0.0001),
            (23.9, 0.5, 0.0001, (0.9672, 0.0115, 0.0157, 0.0056), 1.5132, "dephasing", 0.005, 0.5, 8, 0.0),
            (0.0, 0.5, 0.001, (0.9488, 0.0506, 0.0006, 0.0), 1.023, "depolarizing", 0.001, 0.5, 8, 0.0),
        ],
        0.9159,
        "cost",
    ),
]


@pytest.mark.parametrize(("links", "target", "objective"), CASES)
def test_the_audit_turns_away_a_plan_that_would_miss(links, target, objective, monkeypatch):
    route = chain(*(dict(zip(KEYS, link, strict=True)) for link in links))

    def misses():
        plan = planned(route, target, objective)
        return (
            plan.feasible
            and simulate(route, plan.steps, PlannerOptions(), pairs=10_000, seed=1).fidelity < target - 0.002
        )

    assert not misses()
    monkeypatch.setattr(vetting, "audit", lambda *_: Verdict.SOUND)
    assert misses(), "this chain no longer needs the audit"


def test_a_plan_too_slow_to_audit_gives_way_to_one_with_room_to_spare():
    hops = [(20, 0.97, 0.05), (2, 0.97, 0.5), (40, 0.99, 0.05), (5, 0.97, 0.05)]
    route = chain(
        *({"length_km": km, "f0": f0, "t2_s": t2_s} for km, f0, t2_s in hops),
        p_bsm=0.5,
        memory_qubits=3,
        efficiency=0.2,
    )
    assert not planned(route, 0.95, cutoffs=False).feasible
    plan = planned(route, 0.95)
    assert plan.feasible
    assert simulate(route, plan.steps, PlannerOptions(), pairs=1000, seed=1).fidelity >= 0.95

"""Chains of very unequal links, on which the predictor overrates cut-offs on composite inputs."""

import pytest

from apcd.core.options import PlannerOptions
from apcd.core.search import tree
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
    monkeypatch.setattr(tree, "audit", lambda *_: Verdict.SOUND)
    assert misses(), "this chain no longer needs the audit"

"""The synthetic chains that the planner is measured on."""

import random
from collections.abc import Iterable
from typing import Any

from apcd.core.network.link import Link
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route

Case = tuple[Route, PathRequest]

_GATE_TIMES = {"t_1q_s": 1e-6, "t_2q_s": 1e-5, "t_meas_s": 5e-6}


def testbed(chance: random.Random, links: int, **overrides: Any) -> Case:
    """Unequal links of near-term hardware, drawn from wide ranges."""
    error, t2_s = 10 ** chance.uniform(-4, -2.4), 10 ** chance.uniform(-1.5, 1)
    common = {"p1": error / 10, "p2": error, "p_meas": error, "efficiency": 0.5}
    common |= {"p_bsm": chance.choice((0.5, 1.0)), "memory_qubits": chance.choice((2, 3, 5))}
    values = (
        common
        | {
            "length_km": chance.uniform(3, 30),
            "f0": chance.uniform(0.88, 0.98),
            "t2_s": t2_s * chance.uniform(0.7, 1.3),
        }
        for _ in range(links)
    )
    return _case(
        [_GATE_TIMES | each | overrides for each in values], target_fidelity=chance.uniform(0.8, 0.94)
    )


def backbone(links: int) -> Case:
    """Unequal links of about 10 km and F0 0.97, on hardware good enough for a thousand of them."""
    chance = random.Random(0)
    common = _GATE_TIMES | {"t2_s": 10.0, "p1": 1e-4, "p2": 1e-4, "p_meas": 1e-4, "memory_qubits": 16}
    values = (
        common | {"length_km": chance.uniform(8, 12), "f0": chance.uniform(0.965, 0.975)}
        for _ in range(links)
    )
    return _case(values, target_fidelity=0.85)


def key_chain() -> Case:
    """Eight equal links with one qubit an end, where only cut-offs give a key. An attempt takes 1 s."""
    link = {"loss_db": 10.0, "attempt_s": 1.0, "f0": 0.9925, "t2_s": 400.0, "p_bsm": 0.5, "memory_qubits": 1}
    return _case([link] * 8, target_fidelity=0.5, objective="secret_key")


def _case(values: Iterable[dict[str, Any]], **request: Any) -> Case:
    links = tuple(Link(name=f"l{i}", nodes=(f"n{i}", f"n{i + 1}"), **each) for i, each in enumerate(values))
    nodes = tuple(f"n{i}" for i in range(len(links) + 1))
    return Route(nodes, links), PathRequest(name="chain", nodes=nodes, **request)

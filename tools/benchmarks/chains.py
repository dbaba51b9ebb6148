"""The synthetic chains that the planner is measured on."""

import math
import random
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

from msgspec import structs

from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.core.search.route import RoutePlanner
from apcd.protocol.plans.plan import Plan

Case = tuple[Route, PathRequest]
Planned = tuple[Case, Plan]

_GATE_TIMES = {"t_1q_s": 1e-6, "t_2q_s": 1e-5, "t_meas_s": 5e-6}
_AS_REFERENCE = {"memory_noise": "depolarizing"}
"""The law under which other people's figures were found."""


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


def hard(chance: random.Random, links: int) -> Case:
    """Memories that dephase within some hundred attempts, so that a target is met only with many cut-offs."""
    return testbed(
        chance, links, memory_noise="dephasing", t2_s=chance.choice((0.005, 0.02, 0.05)), memory_qubits=3
    )


def near_ceiling(chance: random.Random, links: int) -> Case:
    """Good gates and any memory, with a target that nothing meets."""
    error, noise = 10 ** chance.uniform(-3.6, -2.5), chance.choice(("dephasing", "depolarizing"))
    common = {"p1": error / 10, "p2": error, "p_meas": error, "p_bsm": 1.0, "memory_noise": noise}
    route, request = testbed(
        chance, links, memory_qubits=chance.randint(2, 6), t2_s=10 ** chance.uniform(-1, 1), **common
    )
    return route, structs.replace(request, target_fidelity=0.9999)


def colour_centres(chance: random.Random, links: int) -> Case:
    """Single-click links between nodes that have one interface and one or two memory qubits beside it."""
    nodes = [
        Node(
            name=f"n{i}",
            interfaces=1,
            memory_qubits=chance.choice((2, 2, 3)),
            memory_attempts=chance.uniform(1500, 6000),
            decay_exponent=chance.choice((1.0, 1.5, 2.0)),
            t2_s=chance.uniform(0.3, 1.3),
            memory_noise="dephasing",
            p2=chance.uniform(0.001, 0.005),
            p_meas=chance.uniform(0.001, 0.005),
            p_store=chance.uniform(0.002, 0.008),
            t_store_s=5e-4,
            t_2q_s=5e-4,
        )
        for i in range(links + 1)
    ]
    common = {
        "length_km": 0.03,
        "bell": (0.975, 0.0, 0.0, 0.025),
        "alpha": (0.02, 0.5),
        "p_dark": 2e-7,
        "duty": 0.7,
    }
    values = (
        common
        | {"efficiency": chance.uniform(0.001, 0.005), "attempt_s": chance.uniform(4e-6, 7e-6), "ends": ends}
        for ends in pairwise(nodes)
    )
    return _case(values, target_fidelity=chance.uniform(0.55, max(0.88 - 0.07 * links, 0.56)))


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
    return _case([link | _AS_REFERENCE] * 8, target_fidelity=0.5, objective="secret_key")


_ALWAYS_ON = (
    (8, 10, 0.074, 0.987, 1.63, 16, 1.0, 1, 0.905, 317.2),
    (2, 30, 0.109, 0.967, 9.85, 8, 1.0, 8, 0.942, 522.8),
    (6, 20, 0.66, 0.967, 0.53, 16, 1.0, 1, 0.838, 1120.0),
    (2, 20, 0.513, 0.965, 8.63, 16, 0.5, 16, 0.938, 4671.0),
    (6, 20, 0.431, 0.986, 3.73, 16, 1.0, 1, 0.923, 734.1),
    (8, 20, 0.898, 0.964, 1.12, 8, 1.0, 8, 0.69, 6768.0),
    (3, 20, 0.902, 0.973, 2.75, 8, 1.0, 1, 0.929, 1505.0),
    (8, 20, 0.248, 0.972, 0.71, 8, 1.0, 8, 0.749, 3747.0),
    (4, 10, 0.374, 0.965, 6.18, 16, 1.0, 1, 0.881, 1798.0),
    (2, 30, 0.357, 0.979, 9.6, 16, 0.5, 16, 0.947, 3500.0),
    (6, 20, 0.14, 0.962, 7.01, 4, 1.0, 1, 0.745, 390.2),
    (8, 20, 0.228, 0.99, 0.92, 8, 1.0, 8, 0.898, 3576.0),
)
"""Links, km, efficiency, F0, T2, qubits, swap success, modes, target, and the rate in another simulator."""


def always_on_references() -> list[tuple[Case, float]]:
    """Equal links, with what a separate simulator of the always-on policy delivered at its best setting."""
    keys = ("length_km", "efficiency", "f0", "t2_s", "memory_qubits", "p_bsm", "modes")
    return [
        (
            _case(
                [dict(zip(keys, values, strict=True), p2=0.001) | _AS_REFERENCE] * links,
                target_fidelity=target,
            ),
            rate_hz,
        )
        for links, *values, target, rate_hz in _ALWAYS_ON
    ]


def buffered(chance: random.Random, links: int, qubits: int | None = None) -> Case:
    """Unequal links with some memory. The target allows 40 to 90% of the error of swapping raw pairs."""
    qubits = qubits or chance.choice((4, 8, 16))
    common = {"memory_qubits": qubits, "modes": chance.choice((1, qubits)), "p2": 0.001}
    common |= {"t2_s": 10 ** chance.uniform(-0.3, 1), "p_bsm": chance.choice((0.5, 1.0, 1.0, 1.0))}
    values = [
        common
        | {
            "length_km": chance.uniform(10, 30),
            "efficiency": 10 ** chance.uniform(-1.2, 0),
            "f0": chance.uniform(0.96, 0.99),
        }
        for _ in range(links)
    ]
    error = 0.75 * (1.0 - math.prod((4.0 * each["f0"] - 1.0) / 3.0 for each in values))
    return _case(values, target_fidelity=1.0 - error * chance.uniform(0.4, 0.9))


def planned(
    count: int,
    draw: Callable[[random.Random, int], Case],
    longest: int,
    options: PlannerOptions,
    most_raw_pairs: int = 3000,
) -> list[Planned]:
    """Chains of 2 or more links whose plans are feasible, cheap enough to execute, and stream if asked to."""
    chance = random.Random(0)
    found: list[Planned] = []
    while len(found) < count:
        case = draw(chance, chance.randint(2, longest))
        plan = RoutePlanner(options).plan(*case, diagnose=False)
        if plan.feasible and plan.predicted.raw_pairs <= most_raw_pairs and plan.streams == options.streaming:
            found.append((case, plan))
    return found


def _case(values: Iterable[dict[str, Any]], **request: Any) -> Case:
    links = tuple(Link(name=f"l{i}", nodes=(f"n{i}", f"n{i + 1}"), **each) for i, each in enumerate(values))
    nodes = tuple(f"n{i}" for i in range(len(links) + 1))
    return Route(nodes, links), PathRequest(name="chain", nodes=nodes, **request)

"""Synthetic labs of a few pairs a second, whose configs are wrong."""

import math
import random
from itertools import pairwise
from pathlib import Path
from typing import Any

from apcd.config import Config, build_config
from apcd.controller import APCController
from apcd.core.network.topology import Network

KINDS = ("plain", "single-click", "plain", "streaming", "shared")
"""They take turns by seed."""

_ATTEMPT_S = 2e-4
_ALPHA = (0.02, 0.2)
_ROOM = 0.015  # Between the target and the best fidelity that the true hardware has at a useful rate.
_USEFUL = 1 / 8  # Of the fastest plan's rate.
_LEAST_TARGET = 0.6  # Nobody asks for less.
_TIMES_S = {"t_1q_s": 2e-5, "t_2q_s": 3e-4, "t_meas_s": 1e-4}
_MOST_DELAY_S = 1.5e-3  # Of each node, so a message takes up to 3 ms.
_FACTORS = {"t2_s": 3.0, "p2": 2.0, "p_meas": 2.0}

Table = dict[str, Any]


def lab(seed: int, *, right: bool = False) -> tuple[Config, Network]:
    """A config and the true hardware, on which its targets can be met. A ``right`` config describes that."""
    draw, kind = random.Random(f"lab {seed}"), KINDS[seed % len(KINDS)]
    while True:
        names = "abcde"[: 1 + draw.randint(2, 4)]
        described, true = _hardware(draw, names, kind)
        routes = {"main": names} | ({"short": names[:-1]} if kind == "shared" else {})
        paths = [{"name": name, "nodes": list(nodes), "target_fidelity": 0} for name, nodes in routes.items()]
        planner = APCController.from_config(_config(true | {"path": paths}))
        for path in paths:
            points = [point.predicted for point in planner.frontier(str(path["name"]))]
            best = max(one.fidelity for one in points if one.rate_hz >= _USEFUL * points[0].rate_hz) - _ROOM
            # Some targets are met by the fastest plan, and most are not.
            target = min(best, draw.uniform(points[0].fidelity - _ROOM, best))
            path["target_fidelity"] = round(target, 3)
        config = _config((true if right else described) | {"path": paths})
        if all(request.target_fidelity >= _LEAST_TARGET for request in config.requests):
            return config, _config(true).network


def _hardware(draw: random.Random, names: str, kind: str) -> tuple[Table, Table]:
    """As described, and as it is. Memories and gates differ by node in half of the labs, or else by link."""

    def between(least: float, most: float) -> float:
        return least * math.pow(most / least, draw.random())

    def off(values: Table, factors: dict[str, float]) -> Table:
        return {key: values[key] * between(1 / factor, factor) for key, factor in factors.items()}

    common = {"t2_s": between(0.7, 4.0), "p2": between(2e-3, 8e-3), "p_meas": between(2e-3, 8e-3)}
    common |= _TIMES_S | {"p1": 2e-4, "attempt_s": _ATTEMPT_S}
    is_by_node, links, true_links = draw.random() < 0.5, [], []
    for one, other in pairwise(names):
        chance, f0 = between(10, 100) * _ATTEMPT_S, draw.uniform(0.92, 0.965)
        link: Table = {"name": f"{one}-{other}", "nodes": [one, other], "length_km": draw.uniform(1, 20)}
        link |= {"f0": f0, "loss_db": -10 * math.log10(chance)}
        if kind == "single-click":
            loss_db = -20 * math.log10(chance / 2 / math.sqrt(math.prod(_ALPHA)))
            link |= {"alpha": list(_ALPHA), "loss_db": loss_db}
        links.append(link)
        true_links.append(link | {"f0": f0 + draw.uniform(-0.03, 0.03)} | off(common, _FACTORS))
    nodes = [{"name": name, "delay_s": draw.uniform(0, _MOST_DELAY_S)} for name in names]
    factors = dict.fromkeys(_TIMES_S, 2.0) | (_FACTORS if is_by_node else {})
    true_nodes = [node | {"delay_s": draw.uniform(0, _MOST_DELAY_S)} | off(common, factors) for node in nodes]
    shared = {"defaults": common, "planner": {"streaming": kind == "streaming"}}
    return shared | {"link": links, "node": nodes}, shared | {"link": true_links, "node": true_nodes}


def two_ends(*, detours: bool) -> Config:
    """From a to z by way of b. The detour by c is ten times slower, and that by d twenty times."""
    rates_hz = {"b": 30.0} | ({"c": 3.0, "d": 1.5} if detours else {})
    links = [
        {"name": "-".join(ends), "nodes": ends, "loss_db": -10 * math.log10(rate_hz * _ATTEMPT_S)}
        for middle, rate_hz in rates_hz.items()
        for ends in (["a", middle], [middle, "z"])
    ]
    defaults = {"f0": 0.96, "t2_s": 20.0, "p2": 3e-3, "p_meas": 3e-3, "attempt_s": _ATTEMPT_S} | _TIMES_S
    path = {"name": "main", "source": "a", "destination": "z", "target_fidelity": 0.85}
    return _config({"defaults": defaults, "link": links, "path": [path]})


def _config(document: Table) -> Config:
    return build_config(document, Path())

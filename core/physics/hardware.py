"""A route's links and nodes as the rows of numbers that the kernels read."""

import math
import operator
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from apcd.core.network.link import FIBRE_KM_PER_S, Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics import maps

Table = NDArray[np.float64]
Indices = NDArray[np.int64]

# A link's row starts with the Bell weights of its state. A link without single clicks has no alpha but 0.
ATTEMPT_S, ATTEMPT_SUCCESS, TRANSMISSION, LEAST_ALPHA, MOST_ALPHA, P_DARK, PHASE_KEPT = range(4, 11)
DUTY, LIGHT_S, LIGHT_FROM_START_S = range(11, 14)
# These are for the end nearer the path's first node. Add FAR for the other.
PARITY_HZ, PHASE_HZ, PURIFY_KEPT, PURIFY_S, UNROTATED_KEPT, UNROTATED_S, SWAP_KEPT, SWAP_S = range(14, 22)
ROTATION_KEPT, CNOT_KEPT, P_MEAS, P_BSM, QUBITS = range(22, 27)
EXPONENT, PER_ATTEMPT, STORE_KEPT, STORE_S, NODE_QUBITS, INTERFACES = range(27, 33)
FAR = 33 - PARITY_HZ
COLUMNS = 33 + FAR

_PLAIN_NODE = Node(name="plain")
_Triple = tuple[float, float, float]
_Counts = tuple[int, int, int]


def at_both_ends(*columns: int) -> list[int]:
    return [column + end for column in columns for end in (0, FAR)]


class Hardware:
    """The table of one route. It encodes again only the links that have changed."""

    def __init__(self, options: PlannerOptions) -> None:
        self._options = options
        self._law = (options.purify_gates, options.swap_gates, options.circuit_noise)
        self.route = Route((), ())
        self.table: Table = np.empty((0, COLUMNS))

    def update(self, route: Route) -> Sequence[int]:
        """Take these values, and return the positions at which they differ from the last."""
        before, self.route = self.route, Route(route.nodes, tuple(route.links))
        if before.nodes == route.nodes:
            pairs = enumerate(zip(route.links, before.links, strict=True))
            changed = [i for i, (link, old) in pairs if link is not old and link != old]
            if all(route.links[i].length_km == before.links[i].length_km for i in changed):
                for i in changed:
                    self.table[i] = self._row(i, self.table[i, LIGHT_FROM_START_S])
                return changed
        self.table = np.array([self._row(i, 0.0) for i in range(len(route.links))])
        np.cumsum(self.table[:-1, LIGHT_S], out=self.table[1:, LIGHT_FROM_START_S])
        return range(len(route.links))

    def _row(self, position: int, light_from_start_s: float) -> list[float]:
        link = self.route.links[position]
        row = [*link.state, link.attempt_time_s, link.attempt_success, link.transmission]
        row += (*(link.alpha or (0.0, 0.0)), link.p_dark, link.phase_locked, link.duty)
        row += (link.length_km / FIBRE_KM_PER_S, light_from_start_s)
        if link.ends == (None, None):
            return row + 2 * self._end(link, _PLAIN_NODE)
        for name in self.route.nodes[position : position + 2]:
            row += self._end(link.at(name), link.node(name) or _PLAIN_NODE)
        return row

    def _end(self, link: Link, node: Node) -> list[float]:
        qubits = math.inf if node.memory_qubits is None else node.memory_qubits
        t2_s, errors = link.t2_s if qubits else math.inf, (link.p1, link.p2, link.p_meas)
        return [
            *maps.qubit_decay_hz(
                t2_s, self._options.memory_noise_of(link) == "dephasing", node.decay_exponent
            ),
            *_gate_figures(errors, (link.t_1q_s, link.t_2q_s, link.t_meas_s), *self._law),
            *(link.p_bsm, min(link.memory_qubits, qubits), node.decay_exponent, 1.0 / node.memory_attempts),
            *(max(1.0 - 4.0 * node.p_store / 3.0, 0.0), node.t_store_s, qubits, node.interfaces or math.inf),
        ]


@lru_cache(maxsize=4096)
def _gate_figures(
    errors: _Triple, times: _Triple, purify: _Counts, swap: _Counts, circuit: bool
) -> tuple[float, ...]:
    """The columns from PURIFY_KEPT to P_MEAS. The two laws of gate noise differ only in these numbers."""
    timed = (purify, (0, *purify[1:]), swap)
    depolarising = ((0, 0, 0), (0, 0, 0), (2, 1, 0)) if circuit else timed
    figures: list[float] = []
    for noisy, counts in zip(depolarising, timed, strict=True):
        figures += (maps.gate_reliability(*errors, noisy), sum(map(operator.mul, counts, times)))
    if not circuit:
        return (*figures, 1.0, 1.0, 0.0)
    rotation, cnot = (maps.gate_reliability(*errors, counts) for counts in ((1, 0, 0), (0, 1, 0)))
    return (*figures, rotation, cnot, errors[2])


def hardware_table(route: Route, options: PlannerOptions) -> Table:
    hardware = Hardware(options)
    hardware.update(route)
    return hardware.table


def idealised(table: Table, *, gates: bool = False, memory: bool = False, attempts: bool = False) -> Table:
    """A copy without gate noise, without any memory decay, or without the decay that attempts cause."""
    ideal = table.copy()
    if gates:
        ideal[:, at_both_ends(PURIFY_KEPT, UNROTATED_KEPT, SWAP_KEPT, ROTATION_KEPT, CNOT_KEPT)] = 1.0
        ideal[:, at_both_ends(STORE_KEPT, P_MEAS)] = (1.0, 1.0, 0.0, 0.0)
    if memory:
        ideal[:, at_both_ends(PARITY_HZ, PHASE_HZ)] = 0.0
    if memory or attempts:
        ideal[:, at_both_ends(PER_ATTEMPT)] = 0.0
    return ideal

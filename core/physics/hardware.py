"""A route's links and nodes as the records that the kernels read."""

import math
import operator
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apcd.core.kernels.primitives import State
from apcd.core.kernels.records import Rows, new_rows, rows_of, view_of
from apcd.core.network.link import FIBRE_KM_PER_S, Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.protocol.plans import maps
from apcd.protocol.plans.circuits import ABOUT_Y, NO_TURN, GateCounts, circuit_named, in_memory, turned

UNLIMITED = 1 << 40
"""Stands for a count that a node sets no limit on. No config can give one as large."""

_PLAIN_NODE = Node(name="plain")
_Triple = tuple[float, float, float]


class GateCosts(NamedTuple):
    """The two laws of gate noise differ only in these numbers. Each ``kept`` is a part of the state."""

    round_kept: float
    round_s: float
    unturned_kept: float
    """Of a round that does not turn its inputs."""
    unturned_s: float
    swap_kept: float
    swap_s: float
    turn_kept: float
    cnot_kept: float
    p_meas: float
    skew: float
    """How far the readout error of each state is from ``p_meas``."""


class End(NamedTuple):
    """A link's hardware at one of its nodes."""

    parity_hz: float
    phase_hz: float
    relax_hz: float
    decay_exponent: float
    decay_per_attempt: float
    store_kept: float
    store_s: float
    store_errors: State
    """In the pair's basis."""
    store_turns: int
    store_success: float
    restart_s: float
    delay_s: float
    gates: GateCosts
    p_bsm: float
    qubits: int
    """Those of this link."""
    node_qubits: int
    interfaces: int


class LinkRow(NamedTuple):
    state: State
    attempt_s: float
    attempt_success: float
    transmission: float
    least_alpha: float
    most_alpha: float
    """0 unless it is a single-click link."""
    p_dark: float
    phase_kept: float
    may_epl: int
    may_order: int
    may_double: int
    duty: float
    light_s: float
    left: End
    """The end nearer the path's first node."""
    right: End
    light_from_start_s: float
    """Last, so that equal links at different places on a path can be told from the rest."""


Table = Rows[LinkRow]


class HardwareTable:
    """The table of one route. It encodes again only the links that have changed."""

    def __init__(self, options: PlannerOptions) -> None:
        self._options = options
        self.route = Route((), ())
        self.table = new_rows(LinkRow, 0)

    def update(self, route: Route) -> Sequence[int]:
        """Take these values, and return the positions at which they differ from the last."""
        before, self.route = self.route, Route(route.nodes, tuple(route.links))
        if before.nodes == route.nodes:
            pairs = enumerate(zip(route.links, before.links, strict=True))
            changed = [i for i, (link, old) in pairs if link is not old and link != old]
            if all(route.links[i].length_km == before.links[i].length_km for i in changed):
                for i in changed:
                    self.table[i] = self._row(i, self.table["light_from_start_s"][i])
                return changed
        self.table = rows_of(LinkRow, [self._row(i, 0.0) for i in range(len(route.links))])
        np.cumsum(self.table["light_s"][:-1], out=self.table["light_from_start_s"][1:])
        return range(len(route.links))

    def _row(self, position: int, light_from_start_s: float) -> LinkRow:
        link, (left, right) = self.route.links[position], self.route.nodes[position : position + 2]
        (least_alpha, most_alpha), lacked = link.alpha or (0.0, 0.0), dict(link.lacks)
        return LinkRow(
            state=link.state,  # type: ignore[arg-type]
            attempt_s=link.attempt_time_s,
            attempt_success=link.attempt_success,
            transmission=link.transmission,
            least_alpha=least_alpha,
            most_alpha=most_alpha,
            p_dark=link.p_dark,
            phase_kept=link.phase_locked,
            may_epl="epl" not in lacked,
            may_order="order" not in lacked,
            # No model has a round that fails while its sacrifice is stored.
            may_double="double" not in lacked and all(end.store_success == 1.0 for end in link.ends if end),
            duty=link.duty,
            light_s=link.length_km / FIBRE_KM_PER_S,
            left=(near := end_of(link, left, self._options)),
            right=near if link.ends == (None, None) else end_of(link, right, self._options),
            light_from_start_s=light_from_start_s,
        )


def end_of(link: Link, name: str, options: PlannerOptions) -> End:
    link, node = link.at(name), link.node(name) or _PLAIN_NODE
    qubits = UNLIMITED if node.memory_qubits is None else node.memory_qubits
    parity_hz, phase_hz, relax_hz = decay_rates(link, options, node.decay_exponent) if qubits else (0.0,) * 3
    errors, times = (link.p1, link.p2, link.p_meas), (link.t_1q_s, link.t_2q_s, link.t_meas_s)
    skew, (x, y, z), turns = abs(link.misreads[0] - link.p_meas), node.store_pauli, node.store_basis == "x"
    return End(
        parity_hz=parity_hz,
        phase_hz=phase_hz,
        relax_hz=relax_hz,
        decay_exponent=node.decay_exponent,
        decay_per_attempt=1.0 / node.memory_attempts,
        store_kept=max(1.0 - 4.0 * node.p_store / 3.0, 0.0),
        store_s=node.t_store_s,
        store_errors=turned((1.0 - x - y - z, x, y, z), ABOUT_Y if turns else NO_TURN),  # type: ignore[arg-type]
        store_turns=turns,
        store_success=node.store_success,
        restart_s=node.t_restart_s if qubits else 0.0,
        delay_s=0.0 if options.model == "paper" else node.delay_s,
        gates=_gate_costs(
            errors, skew, times, options.purify_gates, options.swap_gates, options.circuit_noise
        ),
        p_bsm=link.p_bsm,
        qubits=min(link.memory_qubits, qubits),
        node_qubits=qubits,
        interfaces=node.interfaces or UNLIMITED,
    )


def decay_rates(end: Link, options: PlannerOptions, exponent: float = 1.0) -> _Triple:
    """A qubit's rates of parity and phase, and one of relaxation that stays exponential if those do not."""
    if end.t1_s == math.inf:
        return *maps.qubit_decay_hz(end.t2_s, options.memory_noise_of(end) == "dephasing", exponent), 0.0
    if exponent == 1.0:
        return 1.0 / end.t1_s, 1.0 / end.t2_s, 0.0
    return 0.0, (1.0 - 0.5 * end.t2_s / end.t1_s) ** (1.0 / exponent) / end.t2_s, 1.0 / end.t1_s


def after_holding(
    state: maps.Bell, end: End, seconds: float, attempts: float = 0.0, age: float = 0.0
) -> maps.Bell:
    """One qubit of the pair is stored, and waits while its node makes so many attempts.

    Its ``age`` is in such waits. Where that would lessen the loss it is left out, as a mean age flatters.
    """
    power = end.decay_exponent
    older = (1.0 + age) ** power - age**power if power > 1.0 else 1.0
    parity, phase = (older * (hz * seconds) ** power for hz in (end.parity_hz, end.phase_hz))
    worn = older * (attempts * end.decay_per_attempt) ** power
    relaxed = end.relax_hz * seconds
    parity, phase = (
        end.store_kept * math.exp(-each) for each in (parity + relaxed, phase + worn + relaxed / 2)
    )
    return in_memory(state, parity, phase, (end.store_turns,) * 2, end.store_errors)  # type: ignore[arg-type]


@lru_cache(maxsize=4096)
def _gate_costs(
    errors: _Triple, skew: float, times: _Triple, purify: GateCounts, swap: GateCounts, circuit: bool
) -> GateCosts:
    def kept(counts: GateCounts) -> float:
        return maps.gate_reliability(*errors, counts)

    def seconds(counts: GateCounts) -> float:
        return float(sum(map(operator.mul, counts, times)))

    unturned = circuit_named("dejmps", "none").cost(purify)
    lumped = GateCosts(
        kept(purify),
        seconds(purify),
        kept(unturned),
        seconds(unturned),
        kept(swap),
        seconds(swap),
        1.0,
        1.0,
        0.0,
        0.0,
    )
    if not circuit:
        return lumped
    single = {"turn_kept": kept((1, 0, 0)), "cnot_kept": kept((0, 1, 0)), "p_meas": errors[2], "skew": skew}
    return lumped._replace(round_kept=1.0, unturned_kept=1.0, swap_kept=kept((2, 1, 0)), **single)


def hardware_table(route: Route, options: PlannerOptions) -> Table:
    hardware = HardwareTable(options)
    hardware.update(route)
    return hardware.table


def copied(table: Table) -> Table:
    return view_of(LinkRow, bytearray(table.tobytes()))


def at_ends(table: Table, field: str) -> NDArray[Any]:
    """A field of ``End`` or of its gates, with a row for each link and a column for each end."""
    ends = (table[side] if field in End._fields else table[side]["gates"] for side in ("left", "right"))
    return np.array([end[field] for end in ends]).T


def idealised(table: Table, *, gates: bool = False, memory: bool = False, attempts: bool = False) -> Table:
    """A copy without gate noise, without any memory decay, or without the decay that attempts cause."""
    ideal = copied(table)
    for end in (ideal["left"], ideal["right"]):
        if gates:
            end["store_kept"], end["store_errors"] = 1.0, maps.PERFECT
            for field in GateCosts._fields:
                if not field.endswith("_s"):
                    end["gates"][field] = field.endswith("_kept")
        if memory:
            end["parity_hz"] = end["phase_hz"] = end["relax_hz"] = 0.0
        if memory or attempts:
            end["decay_per_attempt"] = 0.0
    return ideal

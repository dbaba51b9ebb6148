"""The probes that a link can run, and when it can run them beside its neighbours."""

import itertools
import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from apcd.core.network.link import Link
from apcd.core.network.topology import Network
from apcd.protocol.plans.plan import Turns
from apcd.protocol.plans.program import Chain, Program
from apcd.protocol.plans.steps import Generate, Purify, Step
from apcd.protocol.wire.measuring import PROBE_GAP_S, Probe

SHORTEST_WINDOW_S = 2.6875
"""No round number, as cycles and periods are, so that windows fall on all turns and calibrations alike."""
_LONGEST_WINDOW_S = 128 * SHORTEST_WINDOW_S
_PAIRS_PER_WINDOW = 8  # A pause costs a path about half a pair besides.
_BEST_DECAY = 0.5  # Of the correlations' exponent. It tells most of a memory in a given time.
_MOST_HELD = 8  # More would add little, and lose more at the end of a window.
_RAW_PAIRS_AT_WORST = 8.0  # For one purified pair.


class Job(NamedTuple):
    steps: tuple[Step, ...]
    hold_s: float = 0.0
    at_once: int = 1

    def pairs_hz(self, unhindered_hz: float) -> float:
        room_hz = self.at_once / (self.hold_s + 1.0 / unhindered_hz) if self.hold_s else math.inf
        return min(unhindered_hz, room_hz, 1.0 / PROBE_GAP_S)


def power_of_two(value: float) -> float:
    """The nearest. An order that is rounded so seldom changes."""
    return float(2.0 ** round(math.log2(value)))


def window_s(pair_s: float) -> float:
    """For work that takes so long a pair. Each is a multiple of all shorter ones, so they nest."""
    doublings = math.ceil(math.log2(max(_PAIRS_PER_WINDOW * pair_s / SHORTEST_WINDOW_S, 1.0)))
    return float(min(SHORTEST_WINDOW_S * 2.0**doublings, _LONGEST_WINDOW_S))


def jobs(link: Link, steps: Sequence[Step], window: float) -> list[Job]:
    """Raw pairs tell the link, held ones the memories, and purified ones the gates.

    They use the link as these steps of a plan do, if they use it.
    """
    uses = [i for i, step in enumerate(steps) if isinstance(step, Generate) and step.link == link.name]
    alpha = (
        getattr(steps[uses[0]], "alpha", None) if uses else link.alpha and math.sqrt(math.prod(link.alpha))
    )
    raw, nodes = Generate(link.name, alpha or None), [node for node in link.ends if node]
    qubits = min([link.memory_qubits, *(one.memory_qubits for one in nodes if one.memory_qubits is not None)])
    found = [Job((raw,))]
    if qubits:
        decay_hz = sum(1.0 / link.at(node).t2_s for node in link.nodes)
        hold_s = power_of_two(min(_BEST_DECAY / decay_hz if decay_hz else math.inf, window / 5.0))
        is_worn = any(node.memory_attempts < math.inf for node in nodes)  # Attempts would be blamed on time.
        found.append(Job((raw,), hold_s, 1 if is_worn else min(qubits, _MOST_HELD)))
    if qubits > 1:
        rounds = (step for step in steps if isinstance(step, Purify) and len(step.inputs) == 2)
        own = (step.circuit for step in rounds if step.keep in uses)
        usual = Purify(protocol="dejmps" if link.phase_locked else "epl", keep=0, sacrifice=0)
        found.append(Job((raw, Purify.of(next(own, usual.circuit), 0, 0))))
    return found


class Slots:
    """A node that cannot work on all its links at once is needed whole, and its links take turns.

    So is a node at which all the links of a resource meet. With no such node, nothing keeps a probe on one
    of them from a plan on another, so they are ``unguarded``.
    """

    def __init__(self, network: Network) -> None:
        self.whole = {name for name in network.nodes if _is_needed_whole(name, network)}
        self.unguarded: set[str] = set()
        for links in network.sharers.values():
            self.whole |= (hub := set(links[0].nodes).intersection(*(link.nodes for link in links)))
            self.unguarded.update(link.name for link in links if not hub)
        self._places: dict[str, int] = {}
        for link in network.links.values():
            taken = {self._places.get(one.name) for one in network.links_at(self.ends(link))}
            self._places[link.name] = next(place for place in itertools.count() if place not in taken)
        self._count = 1 + max(self._places.values(), default=0)

    def ends(self, link: Link) -> tuple[str, ...]:
        return tuple(node for node in link.nodes if node in self.whole)

    def count(self, links: Sequence[Link]) -> int:
        """How many windows it takes to probe them all."""
        return len({self._places[link.name] for link in links})

    def turns(self, link: Link, window: float, part: float) -> Turns | None:
        """Windows that come to about this part of the time."""
        windows = max(
            power_of_two(1.0 / part), 2.0 ** math.ceil(math.log2(self._count)) * bool(self.ends(link))
        )
        start = self._places[link.name] * window
        return None if windows == 1.0 else Turns(cycle_s=windows * window, slots=((start, start + window),))


def _is_needed_whole(name: str, network: Network) -> bool:
    node, links = network.nodes[name], network.neighbours.get(name, {}).values()
    qubits = math.inf if node.memory_qubits is None else node.memory_qubits
    is_short = (node.interfaces or math.inf) < len(links) or qubits < sum(one.memory_qubits for one in links)
    return len(links) > 1 and (is_short or node.memory_attempts < math.inf)


def probe_of(
    link: Link, job: Job, turns: Turns | None, whole_nodes: tuple[str, ...], *, goes_first: bool
) -> Probe:
    store_s = tuple(end.t_store_s if end else 0.0 for end in link.ends)
    chain = Chain(nodes=link.nodes, hops=(link.hop,), store_s=store_s, steps=job.steps)
    # It only tells a stall, so it is generous, and coarse enough to stay the same.
    makespan_s = power_of_two(math.sqrt(job.hold_s + _RAW_PAIRS_AT_WORST * link.raw_pair_s)) ** 2
    program = Program(chains=(chain,), makespan_s=makespan_s)
    return Probe(
        link=link.name,
        version=zlib.crc32(msgspec.msgpack.encode((program, job, whole_nodes))),
        program=program,
        hold_s=job.hold_s,
        at_once=job.at_once,
        turns=turns,
        goes_first=goes_first,
        whole_nodes=whole_nodes,
    )

"""The virtual hardware that the devices share: links that herald pairs, and memories that age them.

It applies noise one event at a time, and shares no arithmetic with the planner, so it can check it.
"""

import itertools
import math
import random
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.topology import Network
from apcd.protocol.runtime.device import Axis, BellState, CreateRequest, Herald, Qubit
from apcd.tools.testbed.clock import Cancellable, Clock, VirtualClock
from apcd.tools.testbed.crowding import Crowding
from apcd.tools.testbed.states import States

UNTURNED = (1, 2, 3)


class HardwareError(Exception):
    """A call that real hardware could not carry out."""


@dataclass(slots=True)
class Held:
    index: int
    node: Node
    end: Link
    """The link that made it, with its node's values."""
    since: float
    attempts: float
    """How many its node had made by ``since``."""
    run: str = ""
    age_s: float = 0.0
    borne: float = 0.0
    """The time and the attempts that it had been through by ``since``."""
    axes: tuple[int, int, int] = UNTURNED
    """The pair's Paulis that are X, Y and Z to its memory."""


@dataclass
class _Asking:
    request: CreateRequest
    answer: Callable[[Herald], None]
    attempts: int = 0


@dataclass
class _Try:
    """The requests for one name."""

    asking: dict[str, _Asking] = field(default_factory=dict)
    modes: int = 1
    began: float = 0.0
    planned: int = 0
    """After so many attempts it heralds, or reaches a limit."""
    outcome: Cancellable | None = None
    """Set while it attempts."""


@dataclass
class _Station:
    """A link's heralding station."""

    link: Link
    ends: dict[str, Link]
    tries: dict[str, _Try] = field(default_factory=dict)
    held: Counter[str] = field(default_factory=Counter)
    quarter_turns: int = 0
    calibrating: set[str] = field(default_factory=set)
    run: str = ""
    """The one that asked last."""

    def requests(self, node: str) -> list[CreateRequest]:
        return [each.asking[node].request for each in self.tries.values() if node in each.asking]


class Lab:
    def __init__(self, network: Network, clock: Clock, seed: int) -> None:
        self.clock, self.random = clock, random.Random(seed)
        self.states = States(self.random)
        self.nodes = {name: network.nodes.get(name) or Node(name=name) for name in network.neighbours}
        self.qubits: dict[str, dict[Qubit, Held]] = {name: {} for name in self.nodes}
        self.is_strict = isinstance(clock, VirtualClock)
        """In real time, a qubit that outlasts a calibration may be an application's own."""
        self.raw_pairs, self.crowding = 0, Crowding(network, in_real_time=not self.is_strict)
        self._stations = {name: _Station(link, _ends(link)) for name, link in network.links.items()}
        self._at = {
            node: {link.name: self._stations[link.name] for link in links.values()}
            for node, links in network.neighbours.items()
        }
        self._attempts: Counter[str] = Counter()
        self._names = itertools.count()

    def links_of(self, node: str) -> tuple[str, ...]:
        return tuple(self._at[node])

    def modes_of(self, node: str) -> dict[str, int]:
        return {name: station.link.modes for name, station in self._at[node].items()}

    def asking(self, node: str) -> list[CreateRequest]:
        return [request for station in self._at[node].values() for request in station.requests(node)]

    def change(self, link: Link) -> None:
        """New values for a link, as when it drifts."""
        station = self._stations[link.name]
        for each in station.tries.values():
            self._pause(station, each)
        station.link, station.ends = link, _ends(link)
        self._attempt(station)

    def ask(self, node: str, request: CreateRequest, answer: Callable[[Herald], None]) -> None:
        station, limits = self._at[node].get(request.link), self.nodes[node]
        if (
            station is None
            or sum(one.modes for one in (request, *station.requests(node))) > station.link.modes
        ):
            raise HardwareError(f"link {request.link!r} is {'in use' if station else 'not at this node'}")
        if node in station.calibrating:
            raise HardwareError(f"link {request.link!r} was asked to attempt while it calibrates")
        station.run = request.name.partition("/")[0]
        asked = [request, *self.asking(node)]
        if len({one.link for one in asked}) > (limits.interfaces or math.inf):
            raise HardwareError("every interface is in use")
        if sum(one.modes for one in asked) + len(self.qubits[node]) > (limits.memory_qubits or math.inf):
            raise HardwareError("the memory is full")
        if (request.alpha is None) != (station.link.alpha is None):
            raise HardwareError(f"link {request.link!r} {'takes no' if request.alpha else 'needs an'} alpha")
        station.tries.setdefault(request.name, _Try(modes=request.modes)).asking[node] = _Asking(
            request, answer
        )
        self._attempt(station)

    def stop(self, node: str, request: CreateRequest) -> None:
        station = self._at[node].get(request.link)
        if station and (each := station.tries.get(request.name)) and node in each.asking:
            self._pause(station, each)
            asking = each.asking.pop(node)
            if not each.asking:
                del station.tries[request.name]
            asking.answer(Herald(attempts=asking.attempts))

    @contextmanager
    def calibration(self, node: str, link: str) -> Iterator[float]:
        """One end's. It gives the seconds that it takes."""
        station = self._at[node][link]
        if station.requests(node):
            raise HardwareError(f"link {link!r} still attempts")
        station.calibrating.add(node)
        try:
            yield station.link.calibrate_s or 0.0
        finally:
            station.calibrating.remove(node)
        for holder, qubits in self.qubits.items() if self.is_strict and station.link.calibrate_s else ():
            if any(held.run == station.run for held in qubits.values()):
                raise HardwareError(f"node {holder!r} held a pair while link {link!r} calibrated")

    def reset(self, node: str) -> None:
        for request in self.asking(node):
            self.stop(node, request)
        for qubit in list(self.qubits[node]):
            self.states.measure(self.take(node, qubit).index)

    def touch(self, node: str, qubit: Qubit) -> Held:
        """The qubit, with the noise of the wait that ends now."""
        if (held := self.qubits[node].get(qubit)) is None:
            raise HardwareError(f"qubit {qubit!r} holds nothing")
        now, life, power = self.clock.time(), held.node.memory_attempts, held.node.decay_exponent
        if now > held.since:
            before, held.age_s = held.age_s, held.age_s + (now - held.since)
            exposure = (held.age_s / held.end.t2_s) ** power - (before / held.end.t2_s) ** power
            if (t1_s := held.end.t1_s) < math.inf:
                # Twirled damping is an X and a Y error, each by its own chance. They make up part of T2.
                for which in held.axes[:2]:
                    self.states.flip(-math.expm1((held.since - now) / (2 * t1_s)) / 2, held.index, which)
                exposure *= 1 - held.end.t2_s / (2 * t1_s)
            if held.end.memory_noise != "depolarizing" or t1_s < math.inf:
                self.states.flip(-math.expm1(-exposure) / 2, held.index, held.axes[2])
            else:
                self.states.depolarise(-0.75 * math.expm1(-exposure / 2), held.index)
            held.since = now
        if life < math.inf:
            made, before = self._attempts_by(node), held.borne
            held.attempts, held.borne = made, before + max(made - held.attempts, 0)
            exposure = (held.borne / life) ** power - (before / life) ** power
            self.states.flip(-math.expm1(-exposure) / 2, held.index, held.axes[2])
        return held

    def take(self, node: str, qubit: Qubit) -> Held:
        """Out of the node's memory. Its state is the caller's to measure."""
        held = self.touch(node, qubit)
        del self.qubits[node][qubit]
        station = self._stations[held.end.name]
        station.held[node] -= 1
        self._attempt(station)
        return held

    def read(self, held: Held, basis: Axis, end: Link) -> int:
        outcome = self.states.measure(held.index, basis)
        return outcome ^ (self.random.random() < end.misreads[outcome])

    def _attempts_by(self, node: str) -> int:
        tries = ((station, each) for station in self._at[node].values() for each in station.tries.values())
        return self._attempts[node] + sum(itertools.starmap(self._made, tries))

    def _made(self, station: _Station, each: _Try) -> int:
        """The attempts that it has finished since it began."""
        if each.outcome is None:
            return 0
        elapsed_s = self.clock.time() - each.began
        return min(int(elapsed_s / station.link.attempt_time_s + 1e-6) * each.modes, each.planned - 1)

    def _attempt(self, station: _Station) -> None:
        """Begin what both ends ask for, as far as the link has qubits."""
        link = station.link
        for each in station.tries.values():
            if len(each.asking) == 2 and not each.outcome and link.up:
                busy = sum(other.modes for other in station.tries.values() if other.outcome)
                if max(station.held.values(), default=0) + busy + each.modes <= link.memory_qubits:
                    self._begin(station, each)

    def _begin(self, station: _Station, each: _Try) -> None:
        link, (one, other) = station.link, each.asking.values()
        chance = sum(_herald_chances(link, one.request.alpha))
        needed = 1 if chance >= 1 else 1 + int(math.log1p(-self.random.random()) / math.log1p(-chance))
        limits = (end.request.max_attempts - end.attempts for end in (one, other) if end.request.max_attempts)
        count = min([needed, *limits])
        each.began, each.planned = self.clock.time(), count
        due = each.began + math.ceil(count / each.modes) * link.attempt_time_s
        each.outcome = self.clock.call_at(due, lambda: self._finish(station, each, count, count == needed))
        self.crowding.note(link, True, each.began)

    def _pause(self, station: _Station, each: _Try, count: int | None = None) -> None:
        if each.outcome:
            count = self._made(station, each) if count is None else count
            each.outcome.cancel()
            each.outcome = None
            is_attempting = any(one.outcome for one in station.tries.values())
            self.crowding.note(station.link, is_attempting, self.clock.time())
            for node, asking in each.asking.items():
                asking.attempts += count
                self._attempts[node] += count

    def _finish(self, station: _Station, each: _Try, count: int, heralded: bool) -> None:
        self._pause(station, each, count)
        if not heralded:
            for node, asking in list(each.asking.items()):
                if asking.attempts >= (asking.request.max_attempts or math.inf):
                    self.stop(node, asking.request)
            return
        self.raw_pairs += 1
        request = each.asking[station.link.nodes[0]].request
        del station.tries[request.name]
        run = request.name.partition("/")[0]
        state = self.random.choice((BellState.PSI_PLUS, BellState.PSI_MINUS))
        indices = self._raw_pair(station, state, request.alpha)
        for node, index in zip(station.link.nodes, indices, strict=True):
            asking = each.asking[node]
            held = Held(
                index, self.nodes[node], station.ends[node], self.clock.time(), self._attempts_by(node), run
            )
            if basis := asking.request.basis:
                outcome = self.read(held, basis, held.end)
                asking.answer(Herald(attempts=asking.attempts, bell_state=state, outcome=outcome))
            else:
                self.qubits[node][qubit := next(self._names)] = held
                station.held[node] += 1
                asking.answer(Herald(attempts=asking.attempts, bell_state=state, qubit=qubit))

    def _raw_pair(self, station: _Station, heralded: BellState, alpha: float | None) -> tuple[int, int]:
        """The bright state is |0⟩."""
        link, states, draw = station.link, self.states, self.random.random
        if not link.phase_locked and not any(station.held.values()):
            station.quarter_turns = self.random.randrange(4)
        if alpha:
            photon, dark = _herald_chances(link, alpha)
            if draw() * (photon + dark) < dark:
                return states.new(draw() >= alpha), states.new(draw() >= alpha)
            if draw() < alpha:  # Both emitted, and one photon was lost.
                return states.new(), states.new()
        one, other = states.new_pair()
        states.pauli(one, self.random.choices(range(4), link.state)[0])
        states.pauli(other, 1 if heralded is BellState.PSI_PLUS else 2)
        for _ in range(station.quarter_turns):
            states.rotate(one, "z", 90)
        return one, other


def _ends(link: Link) -> dict[str, Link]:
    return {node: link.at(node) for node in link.nodes}


def _herald_chances(link: Link, alpha: float | None) -> tuple[float, float]:
    """That an attempt ends in a click from a photon, and in one from a dark count."""
    if alpha is None:
        return link.efficiency * 10 ** (-link.total_loss_db / 10), 0.0
    return 2 * alpha * link.efficiency * 10 ** (-link.total_loss_db / 20), 2 * link.p_dark

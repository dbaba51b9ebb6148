"""A route built from SeQUeNCe's routers, memories, fibres and BSM nodes."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sequence.components.optical_channel import ClassicalChannel, QuantumChannel
from sequence.constants import BELL_DIAGONAL_STATE_FORMALISM, SINGLE_HERALDED
from sequence.entanglement_management.generation import EntanglementGenerationB
from sequence.kernel.event import Event
from sequence.kernel.process import Process
from sequence.kernel.timeline import Timeline
from sequence.topology.node import BSMNode, QuantumRouter

from apcd.core.network.link import Link
from apcd.core.network.topology import Route
from apcd.protocol.runtime.tasks import Scheduler, Signal
from apcd.tools.interop.sequence_topology import COHERENCE_PER_T2

PS_PER_S = 1e12
_PAULI_SHARES = {"dephasing": [0.0, 0.0, 1.0], "depolarizing": [1 / 3, 1 / 3, 1 / 3]}
_SHORTEST_FIBRE_M = 1e-3  # SeQUeNCe's loss is per metre, so a lossy link needs some length.

# A link's efficiency is all given to its memories.
_IDEAL_BSM = {
    "encoding_type": SINGLE_HERALDED,
    "SingleHeraldedBSM": {"success_rate": 1.0, "detectors": [{"efficiency": 1.0, "count_rate": 1e12}] * 2},
}


class Qubit(NamedTuple):
    router: Any
    memory: Any
    home: list["Qubit"]
    """The free qubits of the link end that it belongs to."""


class Hardware:
    """Entities are named by position, so that no user's name can clash with SeQUeNCe's own."""

    def __init__(self, route: Route, qubits: Mapping[str, int], seed: int | None) -> None:
        EntanglementGenerationB.set_global_type(SINGLE_HERALDED)
        self.timeline = Timeline(formalism=BELL_DIAGONAL_STATE_FORMALISM)
        self.scheduler = Scheduler(0.0)
        """It only resumes coroutines. The timeline keeps the time."""
        self._route = route
        self._seeds = np.random.SeedSequence(seed)
        self._reports: dict[Any, Signal[bool]] = {}
        counts = [0, *(qubits[link.name] for link in route.links), 0]
        self.routers = [self._router(i, counts[i] + counts[i + 1]) for i in range(len(route.nodes))]
        self.middles = [self._middle(i, link) for i, link in enumerate(route.links)]
        self.free = [
            (self._link_end(i, link, counts[i], counts[i + 1]), self._link_end(i + 1, link, 0, counts[i + 1]))
            for i, link in enumerate(route.links)
        ]
        self.timeline.init()

    def connect(self, first: int, last: int) -> None:
        """Let two routers exchange messages, over the links between them."""
        metres = 1000 * sum(link.length_km for link in self._route.links[first:last])
        self._classical(self.routers[first], self.routers[last], metres)

    def install(self, protocol: Any) -> None:
        """Give a protocol its memories, as one of SeQUeNCe's rules does."""
        protocol.owner.protocols.append(protocol)
        for memory in protocol.memories:
            memory.detach(memory.memory_array)
            memory.attach(protocol)

    def report(self, qubit: Qubit) -> Signal[bool]:
        """Happens when a protocol has finished with the qubit. Its value is whether that holds a pair."""
        self._reports[qubit.memory] = Signal()
        return self._reports[qubit.memory]

    def get_memory(self, info: Any) -> None:
        """What a router calls on its application when a memory falls idle."""
        if signal := self._reports.pop(info.memory, None):
            # A protocol reports from the middle of its work, so the waiter goes on in a later event.
            self.set_after(0.0, signal, info.state != info.RAW)

    def set_after(self, seconds: float, signal: Signal[bool], value: bool) -> None:
        when = self.timeline.now() + round(seconds * PS_PER_S)
        self.timeline.schedule(Event(when, Process(self, "_set", [signal, value])))

    def _set(self, signal: Signal[bool], value: bool) -> None:
        signal.set(value)
        self.scheduler.advance(0.0)

    async def sleep(self, seconds: float) -> None:
        if seconds > 0:
            self.set_after(seconds, woken := Signal[bool](), True)
            await woken

    def release(self, qubit: Qubit) -> None:
        """Reset a qubit, and end any protocol that is at work on it."""
        self._reports.pop(qubit.memory, None)
        for protocol in [p for p in qubit.router.protocols if qubit.memory in getattr(p, "memories", ())]:
            protocol.memory_expire(qubit.memory)
        qubit.router.resource_manager.update(None, qubit.memory, "RAW")
        qubit.home.append(qubit)

    def _router(self, position: int, memories: int) -> Any:
        # Names sort in route order, which the executor relies on to start a purification.
        name = f"router{position:06}"
        never_expire = {"MemoryArray": {"cutoff_flag": False}}
        router = QuantumRouter(name, self.timeline, memories, self._seeds.spawn(1)[0], never_expire)
        router.set_app(self)
        return router

    def _middle(self, position: int, link: Link) -> Any:
        ends = self.routers[position : position + 2]
        names = [end.name for end in ends]
        middle = BSMNode(f"bsm{position}", self.timeline, names, self._seeds.spawn(1)[0], _IDEAL_BSM)
        arm_m = max(500 * link.length_km, _SHORTEST_FIBRE_M)
        for end in ends:
            name = f"{end.name}~{middle.name}"
            fibre = QuantumChannel(name, self.timeline, link.total_loss_db / 2 / arm_m, arm_m)
            fibre.set_ends(end, middle.name)
            self._classical(end, middle, arm_m)
        self.connect(position, position + 1)
        return middle

    def _classical(self, a: Any, b: Any, metres: float) -> None:
        for sender, receiver in ((a, b), (b, a)):
            if receiver.name not in sender.cchannels:
                channel = ClassicalChannel(f"{sender.name}>{receiver.name}", self.timeline, metres)
                channel.set_ends(sender, receiver.name)

    def _link_end(self, position: int, link: Link, start: int, count: int) -> list[Qubit]:
        router, link = self.routers[position], link.at(self._route.nodes[position])
        free: list[Qubit] = []
        for memory in router.components[router.memo_arr_name].memories[start : start + count]:
            memory.efficiency = math.sqrt(link.efficiency)
            law = link.memory_noise or "dephasing"
            memory.decoherence_rate = 1 / (COHERENCE_PER_T2[law] * link.t2_s)
            memory.decoherence_errors = _PAULI_SHARES[law]
            free.append(Qubit(router, memory, free))
        return free

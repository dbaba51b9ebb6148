"""One real runtime for each node, joined by light delays on a virtual clock."""

import math
import random
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

from msgspec import structs

from apcd.core.network.link import FIBRE_KM_PER_S
from apcd.core.network.topology import Network
from apcd.core.routing.calibration import alone
from apcd.daemon.switching.instructions import instructions
from apcd.daemon.switching.programs import program_of
from apcd.errors import InputError
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Turns
from apcd.protocol.runtime.device import Device
from apcd.protocol.runtime.machine import Machine
from apcd.protocol.runtime.messages import PeerMessage, decode_peer
from apcd.protocol.runtime.qubits import Call
from apcd.protocol.runtime.settings import NodeSettings
from apcd.protocol.wire.clock import DaemonClock
from apcd.protocol.wire.framing import encode
from apcd.protocol.wire.measuring import Measuring
from apcd.protocol.wire.messages import Delivered, Instruction, Telemetry
from apcd.tools.testbed.clock import Cancellable, VirtualClock
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab

UNTESTED = NodeSettings(test_fraction=0.0, link_test_fraction=0.0)
"""The testbed looks at the states themselves, so it need spend no pair."""


def orders(plan: AnyPlan, network: Network, version: int = 1) -> list[Instruction]:
    """What a daemon would send the plan's nodes."""
    program = program_of(plan, network.links)
    return [structs.replace(part, program=program) for part in instructions(plan, version).values()]


class VirtualNode:
    """A machine's effects. It stands in for a node's process."""

    def __init__(self, name: str, network: "VirtualNetwork", device: Device) -> None:
        self.name, self._network, self._clock, self._device = name, network, network.clock, device
        self.alive = True
        self._inputs: deque[Callable[[], object]] = deque()
        self._is_busy = False
        self._wake_at = math.inf
        self._waker: Cancellable | None = None
        self.machine = Machine(
            name,
            device,
            self,
            settings=network.settings,
            clock=DaemonClock(),
            random=network.random,
            now=self._clock.now,
        )
        device.tell_runtime = lambda *word: self.do(partial(self.machine.calibrations.say, *word))
        self.do(lambda: None)

    def do(self, action: Callable[[], object]) -> None:
        """Give the machine an input: at once, or right after the one that it is taking."""
        if not self.alive:
            return
        inputs, machine, now = self._inputs, self.machine, self._clock.now
        inputs.append(action)
        if self._is_busy:
            return
        self._is_busy = True
        machine.advance(now)
        while inputs:
            inputs.popleft()()
            machine.advance(now)
        self._is_busy = False
        if (due := machine.due) < self._wake_at:
            if self._waker:
                self._waker.cancel()
            self._wake_at, self._waker = due, self._clock.call_at(due, self._wake)

    def _wake(self) -> None:
        self._wake_at, self._waker = math.inf, None
        self.do(lambda: None)

    def call(self, call: Call) -> None:
        self._clock.spawn(self._carry_out(call))

    async def _carry_out(self, call: Call) -> None:
        try:
            value = await call.run(self._device) if self.alive else None
        except Exception as error:
            self.do(partial(self.machine.raised, call, error))
        else:
            self.do(partial(self.machine.returned, call, value))

    def send(self, peer: str, message: PeerMessage) -> None:
        network, nodes = self._network, self._network.lab.nodes
        delay_s = nodes[self.name].delay_s + nodes[peer].delay_s
        network.carry(peer, encode(message), network.light_s(message.path, self.name, peer) + delay_s)

    def report(self, report: Telemetry | Delivered) -> None:
        self._network.reported(report)

    def broken(self, path: str, reason: str) -> None:
        self._network.breaks.append(reason)


class VirtualNetwork:
    """``hardware`` is what the devices really are."""

    def __init__(
        self,
        hardware: Network,
        *,
        seed: int,
        settings: NodeSettings = UNTESTED,
        device: Callable[[Lab, str], Device] = VirtualDevice,
    ) -> None:
        self.clock, self.settings, self.random = VirtualClock(), settings, random.Random(f"nodes {seed}")
        self.lab = Lab(hardware, self.clock, seed)
        self.nodes: dict[str, VirtualNode] = {}
        self.breaks: deque[str] = deque(maxlen=100)
        """Why the latest runs were given up."""
        self.reported: Callable[[Telemetry | Delivered], object] = lambda report: None
        self._hardware, self._device = hardware, device
        self._places: dict[str, list[dict[str, float]]] = {}

    def node(self, name: str) -> VirtualNode:
        """It is started if it is not running."""
        if name not in self.nodes:
            self.nodes[name] = VirtualNode(name, self, self._device(self.lab, name))
        return self.nodes[name]

    def kill(self, name: str) -> None:
        self.nodes.pop(name).alive = False
        self.lab.reset(name)

    def refusals(self, parts: Iterable[Instruction]) -> dict[str, str]:
        """By node."""
        return {part.node: why for part in parts if (why := self.node(part.node).machine.check(part))}

    def stop(self, path: str) -> None:
        for node in self.nodes.values():
            node.do(partial(node.machine.stop, path))

    def start(self, parts: Iterable[Instruction]) -> dict[str, str]:
        """Start the instructions, unless a node refuses. Returns the refusals, by node."""
        parts = list(parts)
        refusals = self.refusals(parts)
        for part in () if refusals else parts:
            chains = part.program.chains if part.program else ()
            self._places[part.path] = [self._light_along(chain.nodes) for chain in chains]
            node = self.node(part.node)
            node.do(partial(node.machine.start, part))
        return refusals

    def start_alone(self, plan: AnyPlan, network: Network) -> Turns | None:
        """Run a plan that has its links to itself, but for their calibrations. Returns its turns."""
        calendar = alone(plan, network.links)
        for name in plan.nodes if (turns := calendar.turns.get(plan.path)) else ():
            own = (link for link in network.neighbours[name].values() if link.name in plan.links)
            node = self.node(name)
            node.do(partial(node.machine.measure_as, Measuring(calibrations=calendar.windows(own))))
        for name, why in self.start(orders(structs.replace(plan, turns=turns), network)).items():
            raise InputError(f"node {name!r} refuses the plan: {why}")
        return turns

    def _light_along(self, nodes: tuple[str, ...]) -> dict[str, float]:
        places = [0.0]
        for link in self._hardware.route(nodes).links:
            places.append(places[-1] + link.length_km / FIBRE_KM_PER_S)
        return dict(zip(nodes, places, strict=True))

    def light_s(self, path: str, one: str, other: str) -> float:
        """Messages follow the fibre of the path. A probe has no instruction, and its path is one link."""
        if path not in self._places:
            self._places[path] = [self._light_along((one, other))]
        for places in self._places[path]:
            if one in places and other in places:
                return abs(places[one] - places[other])
        return 0.0

    def carry(self, peer: str, body: bytes, delay_s: float) -> None:
        def arrive() -> None:
            if node := self.nodes.get(peer):
                node.do(partial(node.machine.receive, decode_peer(body)))

        self.clock.call_at(self.clock.now + delay_s, arrive)

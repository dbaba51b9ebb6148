"""A node of the virtual hardware."""

from typing import Annotated, Literal

from msgspec import Meta

from apcd.core.network.link import Link
from apcd.protocol.plans.circuits import GateCounts
from apcd.protocol.runtime.device import Axis, BellState, CreateRequest, Declared, Device, Herald, Qubit
from apcd.tools.testbed.lab import UNTURNED, HardwareError, Held, Lab
from apcd.tools.testbed.states import turned

_Degrees = Annotated[float, Meta(ge=-360, le=360)]

SWAP_GATES: GateCounts = (2, 1, 2)
FUSION_GATES: GateCounts = (1, 1, 1)
"""Both are as in a config that does not name them."""


class VirtualDevice(Device):
    """A gate acts at the start of its time. A half turn is free, as is a change of frame in hardware.

    A swap and a merge take the gates that the config counts for them, on the worse of the two links.
    """

    any_angle = True
    operations = {"teleport": Declared(frees=True)}  # noqa: RUF012

    def __init__(
        self,
        lab: Lab,
        node: str,
        swap_gates: GateCounts = SWAP_GATES,
        fusion_gates: GateCounts = FUSION_GATES,
    ) -> None:
        if node not in lab.nodes:
            raise HardwareError(f"the hardware has no node {node!r}")
        self._lab, self._node, self._states = lab, node, lab.states
        self._swap_gates, self._fusion_gates = swap_gates, fusion_gates
        self.memory_qubits, self.interfaces = lab.nodes[node].memory_qubits, lab.nodes[node].interfaces
        self.links = lab.links_of(node)
        self.modes = lab.modes_of(node)

    async def open(self) -> None:
        self._lab.reset(self._node)

    async def close(self) -> None:
        self._lab.reset(self._node)

    async def create(self, request: CreateRequest) -> Herald:
        future = self._lab.clock.create_future()
        self._lab.ask(self._node, request, lambda herald: future.cancelled() or future.set_result(herald))
        herald: Herald = await future
        return herald

    async def stop(self, request: CreateRequest) -> None:
        self._lab.stop(self._node, request)

    async def calibrate(self, link: str) -> None:
        with self._lab.calibration(self._node, link) as seconds:
            await self._sleep(seconds)

    async def store(self, qubit: Qubit) -> Qubit | Literal[False]:
        held, random = self._lab.touch(self._node, qubit), self._lab.random
        node, held.axes = held.node, (3, 2, 1) if held.node.store_basis == "x" else UNTURNED
        is_lost = node.store_success < 1.0 and random.random() >= node.store_success
        self._states.depolarise(0.75 if is_lost else node.p_store, held.index)
        if total := sum(node.store_pauli):
            self._states.flip(total, held.index, random.choices(held.axes, node.store_pauli)[0])
        await self._sleep(node.t_store_s)
        self._lab.touch(self._node, qubit)
        return False if is_lost else qubit

    async def rotate(self, qubit: Qubit, axis: Axis, degrees: float) -> None:
        held = self._lab.touch(self._node, qubit)
        self._states.rotate(held.index, axis, degrees)
        if degrees != 180:
            self._states.depolarise(held.end.p1, held.index)
            await self._sleep(held.end.t_1q_s)

    async def cnot(self, control: Qubit, target: Qubit) -> None:
        one, other = self._lab.touch(self._node, control), self._lab.touch(self._node, target)
        self._cnot(one, other, max(one.end.p2, other.end.p2))
        await self._sleep(max(one.end.t_2q_s, other.end.t_2q_s))

    async def measure(self, qubit: Qubit, basis: Axis) -> int:
        held = self._lab.take(self._node, qubit)
        outcome = self._lab.read(held, basis, held.end)
        await self._sleep(held.end.t_meas_s)
        return outcome

    async def free(self, qubit: Qubit) -> None:
        held = self._lab.take(self._node, qubit)
        self._states.measure(held.index)
        await self._sleep(held.node.t_restart_s)

    async def bell_measure(self, left: Qubit, right: Qubit) -> BellState | None:
        one, other = self._lab.take(self._node, left), self._lab.take(self._node, right)
        turns = self._swap_gates[0]
        worse = min(
            one.end, other.end, key=lambda end: (1 - 4 * end.p1 / 3) ** turns * (1 - 16 * end.p2 / 15)
        )
        reader = self._merge(one, other, turns, worse.p1, worse.p2)
        state = BellState(self._lab.read(one, "x", reader) + 2 * self._lab.read(other, "z", reader))
        return state if await self._succeeds(one, other, self._swap_gates) else None

    async def fuse(self, keep: Qubit, other: Qubit) -> int | None:
        kept, merged = self._lab.touch(self._node, keep), self._lab.take(self._node, other)
        p1, p2 = max(kept.end.p1, merged.end.p1), max(kept.end.p2, merged.end.p2)
        outcome = self._lab.read(merged, "z", self._merge(kept, merged, self._fusion_gates[0], p1, p2))
        return outcome if await self._succeeds(kept, merged, self._fusion_gates) else None

    async def teleport(self, qubit: Qubit, *, theta: _Degrees, phi: _Degrees = 0.0) -> tuple[int, int]:
        """Prepare a qubit at these Bloch angles, and make a Bell measurement of it and this one.

        The far half has its state after half turns about x and z, each if its bit of the result is 1.
        """
        held = self._lab.take(self._node, qubit)
        # The gates' errors on the input do what they would do on this half. A fifth of a CNOT's cancel.
        for chance in (0.8 * held.end.p2, *[held.end.p1] * self._swap_gates[0]):
            self._states.depolarise(chance, held.index)
        # Finding Φ+ projects this half on the input's mirror image, and the other results on its half turns.
        x, y, z = turned(turned((0.0, 0.0, 1.0), "y", theta), "z", -phi)
        bits = divmod(self._states.project(held.index, [(x, y, z), (-x, -y, z), (x, -y, -z), (-x, y, -z)]), 2)
        flip_x, flip_z = (bit ^ (self._lab.random.random() < held.end.misreads[bit]) for bit in bits)
        await self._sleep(held.end.t_1q_s + held.end.t_2q_s + 2 * held.end.t_meas_s)
        return flip_x, flip_z

    def _cnot(self, control: Held, target: Held, p2: float) -> None:
        control.axes = target.axes = UNTURNED
        self._states.cnot(control.index, target.index)
        self._states.depolarise(p2, control.index, target.index)

    def _merge(self, control: Held, target: Held, turns: int, p1: float, p2: float) -> Link:
        """The gates before the readout. Returns the end whose readout counts."""
        for _ in range(turns):
            self._states.depolarise(p1, target.index)
        self._cnot(control, target, p2)
        return max(control.end, target.end, key=lambda end: end.p_meas)

    async def _succeeds(self, one: Held, other: Held, gates: GateCounts) -> bool:
        ends = (one.end, other.end)
        await self._sleep(
            max(gates[0] * e.t_1q_s + gates[1] * e.t_2q_s + gates[2] * e.t_meas_s for e in ends)
        )
        return self._lab.random.random() < min(end.p_bsm for end in ends)

    async def _sleep(self, seconds: float) -> None:
        if seconds:
            clock = self._lab.clock
            future = clock.create_future()
            clock.call_at(clock.time() + seconds, lambda: future.cancelled() or future.set_result(None))
            await future

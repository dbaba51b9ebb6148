"""A run's rounds. Each makes one pair, or one GHZ state, and tests it or hands it over."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from apcd.protocol.plans.program import Program
from apcd.protocol.plans.tree import Branch
from apcd.protocol.runtime.application import Handover
from apcd.protocol.runtime.device import Axis
from apcd.protocol.runtime.floor import Floor
from apcd.protocol.runtime.qubits import Half
from apcd.protocol.runtime.steps import Steps
from apcd.protocol.runtime.tasks import Scope, Signal
from apcd.protocol.wire.measuring import PROBE_GAP_S, Probe

_PAUSE_AFTER_MAKESPANS = 0.05
"""While a party waits for its application, the pairs of the other links age. So it calls the round off."""


class Rounds(NamedTuple):
    steps: Steps
    program: Program
    roots: Sequence[Branch]
    handover: Handover
    floor: Floor
    finished: Callable[[], None]
    paused: Callable[[bool], None]

    async def run(self, scope: Scope) -> None:
        for name in map(str, itertools.count()):
            own, is_called_off = scope.inner(), Signal[bool]()
            own.spawn(self._round(own, name, is_called_off))
            own.spawn(self._listen(own, name, is_called_off))
            await is_called_off
            own.close()
            if is_called_off.value:
                await self._pause(scope, name)

    async def probe(self, scope: Scope, probe: Probe) -> None:
        """Every round ends in a test, for which the next need not wait."""
        steps, root, held = self.steps, self.roots[0], deque[Signal[None]]()

        async def test(half: Half, name: str, due: float) -> None:
            await scope.sleep_until(due)
            if half.lost:  # Only now, so that both ends have room for the next pair at the same time.
                steps.qubits.free(half)
            else:
                await steps.test(root, half, name, steps.basis_of(name), steps.tally.delivered)

        for name in map(str, itertools.count()):
            while probe.link in steps.qubits.occupied:
                await scope.sleep_until(scope.scheduler.now + PROBE_GAP_S)
            began, steps.basis = scope.scheduler.now, steps.basis_of(name)
            half = await steps.make(root, scope, name)
            assert half is not None
            self.finished()
            steps.tally.delivered.pairs += 1
            due = scope.scheduler.now + probe.hold_s
            if probe.hold_s:
                await steps.qubits.store(half)
            held.append(scope.spawn(test(half, name, due)))
            if len(held) >= probe.at_once or not probe.hold_s:
                await held.popleft()
            await scope.sleep_until(began + PROBE_GAP_S)

    async def _listen(self, scope: Scope, name: str, is_called_off: Signal[bool]) -> None:
        await self.steps.mail.next(scope, name + "p")
        is_called_off.set(True)

    async def _pause(self, scope: Scope, name: str) -> None:
        """Until every party has room."""
        steps = self.steps
        self.paused(True)
        if steps.node in self.program.parties:
            await self.handover.room()
            steps.tell(self.program.nodes, f"{name}r{self.program.parties.index(steps.node)}", 0)
        for index, party in enumerate(self.program.parties):
            await steps.mail.next_from(party, scope, f"{name}r{index}")
        self.paused(False)

    async def _round(self, scope: Scope, name: str, is_called_off: Signal[bool]) -> None:
        steps, is_path = self.steps, len(self.roots) == 1
        tested = steps.test_basis(name, steps.terms.test_fraction) if is_path else None
        full_name = f"{steps.terms.run}/{name}"
        if steps.node in self.program.parties:
            await self._room(scope, name)
            if not steps.qubits.has_memory:
                steps.basis = tested or self.handover.basis(full_name) or steps.basis_of(name)
        half = await (steps.make(self.roots[0], scope, name) if is_path else self._ghz(scope, name))
        self.finished()
        if half:
            steps.tally.delivered.pairs += 1
            await self.deliver(half, name, tested)
        is_called_off.set(False)

    async def deliver(self, half: Half, name: str, tested: Axis | None) -> None:
        steps = self.steps
        if not (tested or self.handover.application) and len(self.roots) == 1:
            # Nobody wants it, so a test is free. It counts if the other end makes one too.
            tested = basis if half.basis in (None, basis := steps.basis_of(name)) else None
        if tested:
            await steps.test(self.roots[0], half, name, tested, steps.tally.delivered)
            return
        await self._correct(half)
        if self.handover.holds_several and steps.qubits.has_memory:
            await steps.qubits.store(half)
        self._rate(half)
        pairs, application = [(name, half)], self.handover.application
        if application and (application.floor or application.together):
            pairs = await self.floor.passed(name, half, application)
        for name, half in pairs:
            if not half.lost:
                self.handover.take(f"{steps.terms.run}/{name}", half)
            if half.owner:  # No application has taken it.
                steps.qubits.free(half)

    def _rate(self, half: Half) -> None:
        """Its history learns what it needs to tell a fidelity. That of a GHZ state tells none."""
        root, noise = self.roots[0], self.steps.noise()
        far, hop = (root.right, -1) if self.steps.node == root.left else (root.left, 0)
        if (
            half.history
            and noise
            and len(self.roots) == 1
            and (link := noise.links.get(root.tree.links[hop]))
        ):
            half.history.far_end, half.history.scale = link.ends.get(far), noise.scale

    async def _room(self, scope: Scope, name: str) -> None:
        """No node can finish a round without this party, so all are in time to drop it."""
        too_long = scope.scheduler.now + _PAUSE_AFTER_MAKESPANS * (self.program.makespan_s or math.inf)
        timer = scope.call_at(too_long, lambda: self.steps.tell(self.program.nodes, name + "p", None))
        await self.handover.room()
        timer.cancel()

    async def _correct(self, half: Half) -> None:
        if half.outcome is not None and half.basis is not None:
            half.outcome = int(half.outcome) ^ half.flip(half.basis)
        elif half.x or half.z:
            axis = "y" if half.x and half.z else "x" if half.x else "z"
            await self.steps.qubits.apply("rotate", axis, 180, keeps=half)
        half.x = half.z = 0

    async def _ghz(self, scope: Scope, name: str) -> Half | None:
        """A failed fusion ends the round with nothing."""
        steps, hub = self.steps, self.roots[0].left
        arms: list[Signal[Half | None]] = []
        for index in range(len(self.roots)):
            arms.append(scope.spawn(self._arm(index, arms, scope, f"{name}:{index}")))
        halves = [await arm for arm in arms]
        if steps.node == hub:
            await self._fuse([half for half in halves if half], name)
        news = await steps.mail.next_from(hub, scope, name)
        own = next((half for half in halves if half), None)
        if own and news.value:
            own.x ^= 1
        light_s = min(root.places[steps.node] for root in self.roots if steps.node in root.places)
        await scope.sleep_until(news.arrived + max(root.places[root.right] for root in self.roots) - light_s)
        return None if news.value is None else own

    async def _arm(
        self, index: int, arms: Sequence[Signal[Half | None]], scope: Scope, name: str
    ) -> Half | None:
        steps, root, after = self.steps, self.roots[index], self.program.chains[index].after
        if after is not None:
            earlier = await arms[after]
            if earlier and steps.node in root.places:
                await steps.qubits.store(earlier)
            # Nodes of the earlier arm have seen it finish.
            unaware = [node for node in root.inner if node not in self.roots[after].places]
            if steps.node == root.left:
                steps.tell(unaware, name, 0)
            elif steps.node in unaware:
                await steps.mail.next_from(root.left, scope, name)
        return await steps.make(root, scope, name) if steps.node in root.places else None

    async def _fuse(self, halves: Sequence[Half], name: str) -> None:
        """Each leaf is told whether to flip its qubit."""
        steps, (keep, *others) = self.steps, halves
        flips: dict[str, int | None] = dict.fromkeys(self.program.nodes, 0)
        for other, root in zip(others, self.roots[1:], strict=True):
            flips[root.right] = await steps.qubits.merge("fuse", keep, other)
        failed = None in flips.values()
        for node, flip in flips.items():
            steps.tell((node,), name, None if failed else flip)

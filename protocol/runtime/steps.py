"""One node's part in each step of a plan.

Every node that a step spans runs the same loop over it. A *try* makes the inputs, and ends in a ``Result``
from each of the step's judges: the swapping node, or both ends of a purification. All nodes read the same
results, so they agree on which try they are in, and on what comes next, with no message that starts it.

A try's name is its place in the tree: ``7.0b.2`` is the third try at the second input of the first try of
round 7. A raw pair has the name of its place too, so a stale result or herald can match nothing.
"""

import hashlib
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from apcd.protocol.plans.circuits import ABOUT_X, NO_TURN, TWIRL
from apcd.protocol.plans.noise import Noise
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.protocol.plans.tree import Branch
from apcd.protocol.runtime.device import AXES, Axis, BellState, CreateRequest, Rotation
from apcd.protocol.runtime.history import History, joined, swap_errors
from apcd.protocol.runtime.mail import Mail, News
from apcd.protocol.runtime.messages import Start, Tested, Wear
from apcd.protocol.runtime.qubits import Half, Qubits
from apcd.protocol.runtime.tally import Counts, Tally
from apcd.protocol.runtime.tasks import Scope
from apcd.protocol.runtime.timing import Timing

_TIE_S = 1e-10
"""A wait equal to the cut-off passes, whatever the rounding."""
_REQUEST_S = 2.0
"""Attempts are known only when a request ends, so a longer one would hide a dark link from a report."""


@dataclass
class Steps:
    node: str
    terms: Start
    qubits: Qubits
    mail: Mail
    tally: Tally
    timing: Timing
    noise: Callable[[], Noise | None]
    basis: Axis | None = None
    """Along which a node with no memory measures the present round's photon."""

    def draw(self, name: str) -> int:
        """A 64-bit number that looks random, and is the same at every node."""
        digest = hashlib.sha256(f"{self.terms.run}/{name}".encode()).digest()
        return int.from_bytes(digest[:8], "big")

    def test_basis(self, name: str, fraction: float) -> Axis | None:
        """None unless the pair of this name is one to spend on a test."""
        return self.basis_of(name) if fraction and self.draw(name) < fraction * 2**64 else None

    def basis_of(self, name: str) -> Axis:
        return AXES[self.draw(name) % 3]

    def most_attempts(self, branch: Branch) -> float:
        """For one mode of one request. The left end counts them, and the right end's request simply lasts."""
        if self.node != branch.left:
            return math.inf
        return max(_REQUEST_S / (self.timing.attempt_s(branch.hop.link) or branch.hop.attempt_s), 1.0)

    async def test(self, branch: Branch, half: Half, name: str, basis: Axis, counts: Counts) -> None:
        outcome = await self.qubits.measure(half, basis)
        if self.node == branch.left:
            self.tally.tested(f"{self.terms.run}/{name}", outcome, counts, basis)
        else:
            self.mail.post(branch.left, name, outcome, kind=Tested)

    def tell(self, nodes: Iterable[str], name: str, value: int | None, wear: Wear = None) -> None:
        for node in nodes:
            self.mail.post(node, name, value, wear=wear)

    def heralded(self, branch: Branch, step: Generate, half: Half) -> None:
        if self.node != branch.left:
            half.correct(half.heralded)
        if (noise := self.noise()) and (link := noise.links.get(step.link)) and self.node in link.ends:
            half.history = History.raw(link, self.node, step.alpha, half.born)

    def swapped(self, half: Half, news: News, *, is_left: bool) -> None:
        """At an end of the joined pair."""
        if not is_left:
            half.correct(BellState(news.value))
        half.history = half.history and half.history.after_swap(news.wear, is_left=is_left)

    async def make(self, branch: Branch, scope: Scope, name: str) -> Half | None:
        """Returns when all the step's nodes can know that its pair is made: at an end, with its half."""
        step = branch.step
        if isinstance(step, Generate):
            return await self._generate(branch, step, scope, name)
        for number in itertools.count():
            attempt, label = scope.inner(), f"{name}.{number}"
            if isinstance(step, Purify):
                work = attempt.spawn(self._purify(branch, step, attempt, label))
                told, known = await self._results(branch, (branch.left, branch.right), attempt, label)
                made = bool(told) and step.circuit.accepts(*(news.value or 0 for news in told.values()))
                if told and self.node == branch.left:
                    self.tally.round(branch, made)
            else:
                work = attempt.spawn(self._swap(branch, step, attempt, label))
                told, known = await self._results(branch, (step.node,), attempt, label)
                made = bool(told)
            half = await work if made else None
            if half:
                self.qubits.give(half, scope)
                if isinstance(step, Swap):
                    self.swapped(half, told[step.node], is_left=self.node == branch.left)
                elif half.history:
                    own, (far,) = told.pop(self.node), told.values()
                    half.history = half.history.after_round(step.circuit, own.wear, far.wear)
            attempt.close()
            await scope.sleep_until(known)
            if made:
                break
        return half

    async def _results(
        self, branch: Branch, judges: tuple[str, ...], scope: Scope, name: str
    ) -> tuple[dict[str, News], float]:
        """What the judges measured, or nothing if one gave up, and when the last node will know as much."""
        told: dict[str, News] = {}
        known = -math.inf
        while len(told) < len(judges):
            news = await self.mail.next(scope, name)
            if news.sender in judges:
                known = max(known, news.arrived + branch.hold_s(news.sender, self.node))
                if news.value is None:
                    return {}, known
                told[news.sender] = news
        return told, known

    async def _generate(self, branch: Branch, step: Generate, scope: Scope, name: str) -> Half:
        is_left = self.node == branch.left
        counts = self.tally.link(step.link, step.alpha) if is_left else Counts()
        number = 0
        while True:
            label = f"{name}-{number}"
            tested = self.test_basis(label, self.terms.link_test_fraction)
            attempts = min(scope.time_left() / branch.hop.attempt_s, self.most_attempts(branch))
            if attempts < 1:
                await scope.sleep_until(math.inf)  # The cut-off ends this task.
            request = CreateRequest(
                link=step.link,
                partner=branch.right if is_left else branch.left,
                name=f"{self.terms.run}/{label}",
                alpha=step.alpha,
                max_attempts=int(attempts) * step.modes if attempts < 2**52 else None,
                modes=step.modes,
                basis=None if self.qubits.has_memory else tested or self.basis,
            )
            if half := await self.qubits.create(scope, request, counts.herald):
                self.heralded(branch, step, half)
                if not tested:
                    return half
                await self.test(branch, half, label, tested, counts)
                number += 1

    async def _purify(self, branch: Branch, step: Purify, scope: Scope, name: str) -> Half | None:
        keep = await self.make(branch.inputs[0], scope, name + "a")
        await self._store(branch, branch.store_s, scope, name, keep)
        in_time = self._cut_off(branch, step.cutoff_s if keep else None, scope, name)
        sacrifice, check = await self.make(branch.inputs[1], scope, name + "b"), None
        if len(branch.inputs) > 2:
            await self._store(branch, branch.inputs[1].storing_s(branch.stores), scope, name, sacrifice)
            check = await self.make(branch.inputs[2], scope, name + "c")
        in_time()
        if keep and sacrifice:  # The nodes between the ends have neither.
            announce = partial(self.tell, branch.places, name)
            await self.round(branch, step, keep, sacrifice, name, announce, check)
        return keep

    async def round(
        self,
        branch: Branch,
        step: Purify,
        keep: Half,
        sacrifice: Half,
        name: str,
        announce: Callable[[int | None, Wear], None],
        check: Half | None = None,
    ) -> None:
        """This end's gates."""
        began = self.qubits.scheduler.now
        *axes, last_axis = self._axes(step, name)
        rotations = tuple(self._rotation(branch, axis) for axis in axes)
        for half, axis in zip((keep, sacrifice), axes, strict=False):
            half.turn(axis)
        if step.circuit.gates.only_ones and sacrifice.history and sacrifice.history.end.skew > 0.0:
            # A 0 is then the less often read falsely, so it is made the herald.
            await self.qubits.apply("rotate", "x", 180, keeps=sacrifice)
            sacrifice.x ^= 1
        # The same calls as ``Device.purify`` makes, but each is timed.
        if check or not self.qubits.purifies_at_once:
            for half, rotation in zip((keep, sacrifice), rotations, strict=False):
                await self.qubits.apply("rotate", *rotation, keeps=half)
            rotations = ()
        if check:
            await self.qubits.cnot(keep, sacrifice)
            await self.qubits.cnot(check, sacrifice)  # Only in this order does it catch the first's errors.
            outcome: int | None = 2 * await self.qubits.measure(check, "x") + await self.qubits.measure(
                sacrifice, "z"
            )
        else:
            outcome = await self.qubits.merge("purify", keep, sacrifice, rotations)
        spent, now = [half.history for half in (sacrifice, check) if half], self.qubits.scheduler.now
        announce(outcome, keep.history.enter_round(spent, began, now) if keep.history else None)
        if last_axis:
            keep.turn(last_axis)
            await self.qubits.apply("rotate", *self._rotation(branch, last_axis), keeps=keep)

    def _axes(self, step: Purify, name: str) -> tuple[Axis, Axis, Axis | None] | tuple[None]:
        """Of the quarter turns of the two inputs, if any, and then of the output."""
        turn = step.circuit.gates.turn
        if turn == TWIRL:
            # A quarter turn exchanges two of the three errors, so one about a random axis is a full twirl.
            number = self.draw(name)
            return AXES[number % 3], AXES[number // 3 % 3], AXES[number // 9 % 3]
        axis: Axis = "x" if turn == ABOUT_X else "y"
        return (None,) if turn == NO_TURN else (axis, axis, None)

    def _rotation(self, branch: Branch, axis: Axis) -> Rotation:
        """Φ+ survives opposite turns about x or z, and equal ones about y."""
        return Rotation(axis, 90 if axis == "y" or self.node == branch.left else -90)

    async def _swap(self, branch: Branch, step: Swap, scope: Scope, name: str) -> Half | None:
        first, second = branch.inputs
        if self.node != step.node:
            if self.node in first.places:
                return await self.make(first, scope, name + "a")
            # The far end need not wait, since its link attempts only once its neighbour asks too.
            if step.order != "together" and self.node in second.inner:
                told = await self.mail.next_from(step.node, scope, name + "b")
                await scope.sleep_until(told.arrived + branch.store_s - branch.light_s(step.node, self.node))
            return await self.make(second, scope, name + "b")

        if step.order == "together":
            one, other = await self._both(branch, step, scope, name)
        else:
            one = await self.make(first, scope, name + "a")
            self.tell(second.inner, name + "b", 0)  # The news travels while the qubit is stored.
            await self._store(branch, branch.store_s, scope, name, one)
            in_time = self._cut_off(branch, step.cutoff_s, scope, name)
            other = await self.make(second, scope, name + "b")
            in_time()
        assert one is not None and other is not None
        left, right = (other, one) if step.order == "right_first" else (one, other)
        began = scope.scheduler.now
        correction = await self.qubits.swap(left, right)
        errors = swap_errors(left.history, right.history, began, scope.scheduler.now)
        self.tell(branch.inner, name, correction)
        self.tell((branch.left, branch.right), name, correction, joined(left.history, right.history, errors))
        return None

    async def _both(self, branch: Branch, step: Swap, scope: Scope, name: str) -> list[Half | None]:
        """The side that is ready first starts the cut-off's clock, and the other stops it."""
        in_time: list[Callable[[], None]] = []

        async def side(made: Branch, label: str) -> Half | None:
            half = await self.make(made, scope, label)
            if in_time:
                in_time[0]()
            else:
                in_time.append(self._cut_off(branch, step.cutoff_s, scope, name))
            return half

        right = scope.spawn(side(branch.inputs[1], name + "b"))
        return [await side(branch.inputs[0], name + "a"), await right]

    async def _store(
        self, branch: Branch, seconds: float, scope: Scope, name: str, half: Half | None
    ) -> None:
        stored = scope.scheduler.now + seconds
        if half:
            await self.qubits.store(half)
        await scope.sleep_until(stored)
        if half and half.lost:
            self.tell(branch.places, name, None)
            await scope.sleep_until(math.inf)  # That news ends this task.

    def _cut_off(self, branch: Branch, cutoff_s: float | None, scope: Scope, name: str) -> Callable[[], None]:
        """Give the try up after ``cutoff_s``, unless the returned function is called first."""
        if cutoff_s is None:
            return lambda: None
        scope.deadline = scope.scheduler.now + cutoff_s + _TIE_S
        return scope.call_at(scope.deadline, lambda: self.tell(branch.places, name, None)).cancel

"""One node's part in a streaming plan, in which many pairs are under way.

No node follows the whole tree. Each acts on a half as soon as it knows that the half is good, and all news is
about one named pair. A raw pair is named by its link and its number there. A round's pair takes the name of
the one that it keeps, and a swapped chain that of its leftmost pair.

Swaps that do not wait for each other form a *group*, and the pairs that enter it are its *segments*. Along
each segment, each swapping node sends one message: that the chain behind it is whole, or that it is lost.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.protocol.plans.tree import Branch
from apcd.protocol.runtime.device import CreateRequest
from apcd.protocol.runtime.history import History, joined, swap_errors
from apcd.protocol.runtime.mail import News
from apcd.protocol.runtime.messages import Wear
from apcd.protocol.runtime.qubits import Half
from apcd.protocol.runtime.rounds import Rounds
from apcd.protocol.runtime.tally import Counts
from apcd.protocol.runtime.tasks import Scope, Signal, Timer

_Sink = Callable[[str, Half], object]
"""Takes the name of a pair that is known to be good, and this node's half of it."""

_HELD_UP = "held"


@dataclass(eq=False)
class _Entry:
    """A segment's half at a swapping node."""

    name: str
    half: Half
    segment: Branch
    far: str
    """The node that has the other half."""
    behind: History | None
    """Of the chain on its side, once ``news`` has come."""
    news: Signal[News] = field(default_factory=Signal)
    cut_off: Timer | None = None


class Stream:
    def __init__(self, rounds: Rounds, scope: Scope) -> None:
        self._rounds, self._steps, self._scope = rounds, rounds.steps, scope
        self._node, self._qubits, self._mail = rounds.steps.node, rounds.steps.qubits, rounds.steps.mail
        self._root = rounds.roots[0]
        self._finished: list[tuple[str, Half]] = []
        self._held_up: set[str] = set()

    def start(self) -> None:
        self._wire(self._root, self._finish)
        if self._node == self._root.left:
            self._scope.spawn(self._note_hold_ups())

    def _wire(self, branch: Branch, sink: _Sink) -> None:
        """``sink`` is called only at the branch's two ends."""
        if self._node not in branch.places:
            return
        if isinstance(branch.step, Generate):
            self._generate(branch, branch.step, sink)
        elif isinstance(branch.step, Purify):
            self._wire(branch.inputs[0], self._pair_up(branch, branch.step, sink))
        else:
            segments, swaps = _group(branch)
            queues: tuple[list[_Entry], list[_Entry]] = ([], [])
            for segment in segments:
                if self._node in (branch.left, branch.right):
                    self._wire(segment, partial(self._at_end, segment, sink))
                else:
                    self._wire(segment, partial(self._at_swap, branch, swaps, queues, segment))

    # Links

    def _generate(self, branch: Branch, step: Generate, sink: _Sink) -> None:
        is_left, numbers = self._node == branch.left, itertools.count()
        position, room = list(self._root.places).index(branch.left), (step.qubits or (1, 1))[not is_left]
        counts = self._steps.tally.link(step.link, None) if is_left else Counts()
        partner, asking, held = self._far(branch), 0, 0

        def ask() -> None:
            """Both ends ask for the same names in order, so the link makes what both have room for."""
            nonlocal asking
            while asking < min(step.modes, room - held) and not self._scope.closed:
                asking += 1
                self._scope.spawn(make(f"{position}.{next(numbers)}"))

        def gone() -> None:
            nonlocal held
            held -= 1
            ask()

        async def make(name: str) -> None:
            nonlocal asking, held
            request = CreateRequest(
                link=step.link,
                partner=partner,
                name=f"{self._steps.terms.run}/{name}",
                max_attempts=int(self._steps.most_attempts(branch)) if is_left else None,
            )
            while (half := await self._qubits.create(self._scope, request, counts.herald)) is None:
                pass
            self._steps.heralded(branch, step, half)
            await self._qubits.store(half)
            asking, held, half.gone = asking - 1, held + 1, gone
            ask()
            if tested := self._steps.test_basis(name, self._steps.terms.link_test_fraction):
                await self._steps.test(branch, half, name, tested, counts)
            else:
                sink(name, half)

        ask()

    # Rounds

    def _pair_up(self, branch: Branch, step: Purify, sink: _Sink) -> _Sink:
        waiting: list[tuple[str, Half]] = []
        numbers, partner = itertools.count(), self._far(branch)

        async def purify(label: str, inputs: dict[str, Half]) -> None:
            names, own = sorted(inputs), Signal[tuple[int | None, Wear]]()
            keep, sacrifice, both = inputs[names[0]], inputs[names[1]], "+".join(names)

            def announce(value: int | None, wear: Wear) -> None:
                own.set((value, wear))
                self._mail.post(partner, label, value, both, wear)

            await self._steps.round(branch, step, keep, sacrifice, label, announce)
            news = await self._mail.next_from(partner, self._scope, label)
            value, wear = own.value
            # Late news can make the two ends pair their halves differently. Then both see it here.
            if news.pair == both and self._node == branch.left:
                self._steps.tally.round(branch, news.value == value)
            if (news.value, news.pair) == (value, both):
                keep.history = keep.history and keep.history.after_round(step.circuit, wear, news.wear)
                sink(names[0], keep)
            else:
                self._qubits.free(keep)

        def take(name: str, half: Half) -> None:
            waiting.append((name, half))
            if len(waiting) == 2:
                self._scope.spawn(purify(f"{self._label(branch)}#{next(numbers)}", dict(waiting)))
                waiting.clear()

        return take

    # Swaps

    def _at_end(self, segment: Branch, sink: _Sink, name: str, half: Half) -> None:
        async def conclude() -> None:
            is_left = self._node == segment.left
            news = await self._news(segment, name)
            if news.value is None:
                self._qubits.free(half)
            else:
                self._steps.swapped(half, news, is_left=is_left)
                sink(name if is_left else news.pair or name, half)

        self._scope.spawn(conclude())

    def _at_swap(
        self,
        group: Branch,
        swaps: dict[str, Swap],
        queues: tuple[list[_Entry], list[_Entry]],
        segment: Branch,
        name: str,
        half: Half,
    ) -> None:
        step, is_right = swaps[self._node], self._node == segment.left
        entry = _Entry(name, half, segment, self._far(segment), half.history)
        own, others = queues[is_right], queues[not is_right]

        def give_up() -> None:
            if entry in own:
                own.remove(entry)
                self._drop(entry)

        async def hear() -> None:
            if entry.far in (group.left, group.right):  # No swap lies beyond, so no news will come.
                entry.news.set(News(entry.far, 0, 0.0, name))
            else:
                news = await self._news(segment, name)
                entry.behind = half.history and half.history.after_swap(news.wear, is_left=is_right)
                entry.news.set(news)
            if entry.news.value.value is None:
                give_up()

        async def join() -> None:
            if entry.news.done and entry.news.value.value is None:
                self._drop(entry)
            elif others:
                other = others.pop(-1 if step.take == "newest" else 0)
                await (self._swap(other, entry) if is_right else self._swap(entry, other))
            else:
                own.append(entry)
                if step.cutoff_s is not None:
                    entry.cut_off = self._scope.call_at(self._scope.scheduler.now + step.cutoff_s, give_up)

        self._scope.spawn(hear())
        self._scope.spawn(join())

    async def _swap(self, left: _Entry, right: _Entry) -> None:
        for entry in (left, right):
            if entry.cut_off:
                entry.cut_off.cancel()
        began = self._scope.scheduler.now
        if (correction := await self._qubits.swap(left.half, right.half)) is None:
            self._drop(left)
            self._drop(right)
            return
        errors = swap_errors(left.half.history, right.half.history, began, self._scope.scheduler.now)

        async def pass_on(source: _Entry, onward: _Entry) -> None:
            news = await source.news
            sides = (left.behind, right.half.history) if source is left else (left.half.history, right.behind)
            value = None if news.value is None else news.value ^ correction
            self._send(onward, value, news.pair, joined(*sides, errors))

        self._scope.spawn(pass_on(left, right))
        self._scope.spawn(pass_on(right, left))

    def _drop(self, entry: _Entry) -> None:
        if entry.cut_off:
            entry.cut_off.cancel()
        self._qubits.free(entry.half)
        self._send(entry, None, None)

    def _send(self, along: _Entry, value: int | None, pair: str | None, wear: Wear = None) -> None:
        self._mail.post(along.far, f"{self._label(along.segment)}:{along.name}", value, pair, wear)

    async def _news(self, segment: Branch, name: str) -> News:
        return await self._mail.next_from(self._far(segment), self._scope, f"{self._label(segment)}:{name}")

    def _far(self, branch: Branch) -> str:
        return branch.right if self._node == branch.left else branch.left

    def _label(self, branch: Branch) -> str:
        """No two steps have the same first node and depth."""
        return f"{branch.start}^{branch.height}"

    # Delivery

    def _finish(self, name: str, half: Half) -> None:
        self._rounds.finished()
        self._finished.append((name, half))
        if len(self._finished) == 1:
            self._scope.spawn(self._hand_over())

    async def _hand_over(self) -> None:
        """In the order in which they were finished, which is the same at both ends."""
        steps = self._steps
        while self._finished:
            name, half = self._finished[0]
            if not (tested := steps.test_basis(name + "d", steps.terms.test_fraction)):
                await self._room()
            steps.tally.delivered.pairs += not self._held_up
            await self._rounds.deliver(half, name + "d", tested)
            del self._finished[0]

    async def _room(self) -> None:
        """While an application holds the stream up, the leader counts neither time nor pairs."""
        tell, now = partial(self._steps.tell, (self._root.left,), _HELD_UP), self._scope.scheduler.now
        timer = self._scope.call_at(now + (self._rounds.program.makespan_s or 0.0), partial(tell, 1))
        await self._rounds.handover.room()
        if timer.action is None:
            tell(0)
        timer.cancel()

    async def _note_hold_ups(self) -> None:
        while True:
            news = await self._mail.next(self._scope, _HELD_UP)
            self._held_up ^= {news.sender}  # An end's two messages alternate, in whatever order they come.
            self._rounds.paused(bool(self._held_up))


def _group(branch: Branch) -> tuple[list[Branch], dict[str, Swap]]:
    """A swap's segments from left to right, and the swaps between them by node."""
    assert isinstance(branch.step, Swap)
    segments, swaps = [], {branch.step.node: branch.step}
    for side in branch.inputs:
        below, its_swaps = _group(side) if branch.step.asap and isinstance(side.step, Swap) else ([side], {})
        segments += below
        swaps |= its_swaps
    return segments, swaps

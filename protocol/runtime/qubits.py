"""Every call to the device, and who owns each qubit. No qubit is ever without an owner that frees it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from apcd.protocol.runtime.device import Axis, BellState, CreateRequest, Device, Herald, Qubit
from apcd.protocol.runtime.history import History
from apcd.protocol.runtime.tasks import Scheduler, Scope, Signal

_Count = Callable[[Herald], None]

_ASK_EVERY_S = 0.01
"""At most, of a device that makes no pair. The runtime suits links of up to a hundred pairs a second."""


@dataclass(eq=False, slots=True)
class Half:
    """This node's half of a pair. With X applied if ``x`` and Z if ``z``, at both ends, the pair is Φ+."""

    qubit: Qubit | None
    """None once it is measured or freed."""
    heralded: BellState
    link: str
    x: int = 0
    z: int = 0
    basis: Axis | None = None
    outcome: int | None = None
    """With ``basis``, what a device with no memory read. It is not corrected."""
    stored: bool = False
    lost: bool = False
    """Storing has ruined its state."""
    born: float = 0.0
    """When its own qubit was heralded."""
    history: History | None = None
    owner: Scope | None = None
    busy: bool = False
    gone: Callable[[], None] | None = None
    """Is called once the device no longer holds its qubit."""

    def disown(self) -> None:
        if self.owner is not None:
            self.owner.disown(self)

    def correct(self, state: BellState) -> None:
        self.x ^= state.value >> 1
        self.z ^= state.value & 1

    def turn(self, axis: Axis) -> None:
        """Carry the correction through a quarter turn."""
        x, z = self.x, self.z
        self.x, self.z = (x ^ z, z) if axis == "x" else (z, x) if axis == "y" else (x, x ^ z)

    def flip(self, basis: Axis) -> int:
        """Whether the correction inverts an outcome in this basis."""
        return self.z if basis == "x" else self.x if basis == "z" else self.x ^ self.z


@dataclass(eq=False, slots=True)
class Call:
    """One call to the device. Its result goes to ``Machine.returned``."""

    name: str
    arguments: tuple[Any, ...]
    finish: Callable[[Any], None]
    since: float
    """From when it should be quick. A ``create`` may take any time until it is stopped."""
    began: float
    keywords: dict[str, Any] | None = None
    """Set for an application's operation. Its ``ValueError`` is a result, and no fault of the device."""

    async def run(self, device: Device) -> Any:
        try:
            return await getattr(device, self.name)(*self.arguments, **self.keywords or {})
        except ValueError as error:
            if self.keywords is None:
                raise
            return error


def _is_bit(value: object) -> bool:
    return value in (0, 1)


_RESULTS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "create": (lambda value: isinstance(value, Herald), "a Herald"),
    "store": (lambda value: value is not None, "the qubit"),
    "measure": (_is_bit, "0 or 1"),
    "purify": (_is_bit, "0 or 1"),
    "fuse": (lambda value: value is None or _is_bit(value), "0, 1 or None"),
    "bell_measure": (lambda value: value is None or isinstance(value, BellState), "a BellState or None"),
}


def wrong_result(name: str, value: object) -> str | None:
    """What is wrong with the value that a device's method returned, if anything."""
    if name in _RESULTS and not _RESULTS[name][0](value):
        return f"returned {value!r:.60}, not {_RESULTS[name][1]}"
    if isinstance(value, Herald) and not isinstance(value.bell_state, BellState):
        return f"returned the bell_state {value.bell_state!r:.60}, not a BellState"
    return None


class Qubits:
    def __init__(self, device: Device, start: Callable[[Call], None], scheduler: Scheduler) -> None:
        self.device = device
        self.has_memory = device.memory_qubits != 0
        self.purifies_at_once = getattr(device.purify, "__func__", None) is not Device.purify
        self._memory = device.memory_qubits or math.inf
        self._interfaces = device.interfaces or math.inf
        self._start_call, self.scheduler = start, scheduler
        self.pending: set[Call] = set()
        self.held: set[Half] = set()
        self._modes = device.modes
        self._attempting: dict[str, int] = {}
        """By link, the modes that are asked for."""
        self._leaving: set[Half | Call] = set()
        """What was given up, but still takes room in the device."""
        self._queue: dict[Signal[Half | None], tuple[Scope, CreateRequest, _Count]] = {}

    @property
    def settled(self) -> bool:
        """Whether the device has let go of all that was given up."""
        return not self._leaving

    @property
    def occupied(self) -> list[str]:
        """The link of each qubit that an application has, and that still sits on its interface."""
        return [half.link for half in self.held if half.owner is None and not half.stored]

    @property
    def oldest(self) -> Call | None:
        return min(self.pending, key=lambda call: call.since, default=None)

    def create(self, scope: Scope, request: CreateRequest, count: _Count) -> Signal[Half | None]:
        """Ask for a raw pair as soon as the device has room. ``scope`` owns the half.

        ``count`` gets the herald also if the request is given up, since those attempts count too.
        """
        made: Signal[Half | None] = Signal()
        self._queue[made] = (scope, request, count)
        scope.own(made, lambda: self._queue.pop(made))
        return made

    def admit(self) -> None:
        """Start the requests for which there is room."""
        if not self._queue or self._leaving:
            return
        lent = len(self.occupied) if self._interfaces < math.inf else 0
        for made, (scope, request, count) in list(self._queue.items()):
            after = self._attempting | {request.link: self._attempting.get(request.link, 0) + request.modes}
            has_room = (
                len(after) + lent <= self._interfaces and sum(after.values()) + len(self.held) <= self._memory
            )
            if has_room and after[request.link] <= self._modes.get(request.link, 1):
                del self._queue[made]
                self._attempt(scope, request, count, made)

    def _attempt(
        self, scope: Scope, request: CreateRequest, count: _Count, made: Signal[Half | None]
    ) -> None:
        def finish(herald: Herald) -> None:
            if modes := self._attempting.pop(request.link) - request.modes:
                self._attempting[request.link] = modes
            self._leaving.discard(call)
            scope.disown(made)
            count(herald)
            self._disturb(herald.attempts, call.began)
            if not herald.made_pair:
                if not scope.closed:
                    scope.call_at(again_at, lambda: made.set(None))
                return
            half = Half(
                herald.qubit,
                herald.bell_state,
                request.link,
                basis=request.basis,
                outcome=herald.outcome,
                born=self.scheduler.now,
            )
            if half.qubit is not None:
                self.held.add(half)
            self.give(half, scope)
            made.set(half)

        def stop() -> None:
            call.since = self.scheduler.now
            # A stop that is still under way could hit the next request, which may have the same link.
            stopping = self.start("stop", (request,), lambda _: done(stopping))
            self._leaving |= {call, stopping}

        done, again_at = self._leaving.discard, self.scheduler.now + _ASK_EVERY_S
        self._attempting[request.link] = self._attempting.get(request.link, 0) + request.modes
        call = self.start("create", (request,), finish)
        call.since = math.inf
        scope.own(made, stop)

    def _disturb(self, attempts: int, began: float) -> None:
        """A qubit that came during the request bore only its share of the attempts."""
        now = self.scheduler.now
        for half in self.held:
            if (history := half.history) and history.end.decay_per_attempt:
                share = (now - history.since) / (now - began) if history.since > began else 1.0
                history.attempts += max(attempts * share, 0.0)

    def give(self, half: Half, scope: Scope) -> None:
        """Change its owner."""
        half.disown()
        half.owner = scope
        if scope.closed:
            self.free(half)
        else:
            scope.own(half, lambda: self.free(half))

    def free(self, half: Half) -> None:
        half.disown()
        if half.qubit is not None and half not in self._leaving:
            self._leaving.add(half)
            if not half.busy:
                self._free(half)

    def forget(self, half: Half) -> None:
        """The device no longer holds it for the runtime."""
        half.qubit = None
        self.held.discard(half)
        self._leaving.discard(half)
        half.disown()
        if gone := half.gone:
            half.gone = None
            gone()

    def _free(self, half: Half) -> None:
        half.busy = True
        self.start("free", (half.qubit,), lambda _: self.forget(half))

    def apply(
        self,
        name: str,
        *more: Any,
        keeps: Half | None = None,
        target: Half | None = None,
        uses: Sequence[Half] = (),
    ) -> Signal[Any]:
        """Call the device with what it ``keeps``, a gate's ``target``, what it ``uses`` up, and ``more``."""
        result: Signal[Any] = Signal()
        kept = [half for half in (keeps, target) if half]

        def finish(value: Any) -> None:
            for half in uses:
                self.forget(half)
            for half in kept:
                half.busy = False
                if name == "store" and value is not False:
                    half.qubit = value
                if half in self._leaving:
                    self._free(half)
            result.set(value)

        halves = (*kept, *uses)
        for half in halves:
            half.busy = True
        self.start(name, (*(half.qubit for half in halves), *more), finish)
        return result

    def operate(
        self, name: str, halves: Sequence[Half], keywords: dict[str, Any], freed: Callable[[], None]
    ) -> Signal[Any]:
        """One of the device's declared operations."""
        result: Signal[Any] = Signal()

        def finish(value: Any) -> None:
            is_freed = self.device.operations[name].frees and not isinstance(value, ValueError)
            for half in halves:
                half.busy = False
                if is_freed:
                    self.forget(half)
                elif half in self._leaving:
                    self._free(half)
            if is_freed:
                freed()
            result.set(value)

        for half in halves:
            half.busy = True
        self.start(name, tuple(half.qubit for half in halves), finish, keywords)
        return result

    async def store(self, half: Half) -> None:
        if not half.stored:
            half.stored = True
            if half.history:
                half.history.stored = True
            half.lost = await self.apply("store", keeps=half) is False
            if half.lost and half.history:  # A stream or a GHZ state goes on with it.
                half.history.state = (0.25, 0.25, 0.25, 0.25)

    async def measure(self, half: Half, basis: Axis) -> int:
        """The corrected outcome."""
        outcome = await self.apply("measure", basis, uses=(half,)) if half.outcome is None else half.outcome
        return int(outcome) ^ half.flip(basis)

    async def swap(self, left: Half, right: Half) -> int | None:
        """The joined pair's Bell state, with both halves' corrections in it, or None if the swap failed."""
        state: BellState | None = await self.apply("bell_measure", uses=(left, right))
        return None if state is None else state.value ^ (2 * (left.x ^ right.x) + (left.z ^ right.z))

    async def cnot(self, control: Half, target: Half) -> None:
        await self.apply("cnot", keeps=control, target=target)
        control.z, target.x = control.z ^ target.z, target.x ^ control.x

    async def merge(self, name: str, keep: Half, other: Half, *more: Any) -> int | None:
        """A round and a fusion are both a CNOT whose target is read along z. The outcome is corrected."""
        outcome = await self.apply(name, *more, keeps=keep, uses=(other,))
        keep.z ^= other.z
        return None if outcome is None else int(outcome) ^ keep.x ^ other.x

    def start(
        self,
        name: str,
        arguments: tuple[Any, ...],
        finish: Callable[[Any], None],
        keywords: dict[str, Any] | None = None,
    ) -> Call:
        call = Call(name, arguments, finish, self.scheduler.now, self.scheduler.now, keywords)
        self.pending.add(call)
        self._start_call(call)
        return call

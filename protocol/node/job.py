"""One end of one job, and what its application sees of it."""

import asyncio
import time
import weakref
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Self

from apcd.protocol.errors import ErrorCode, RefusedError
from apcd.protocol.node.driver import Driver
from apcd.protocol.node.pairs import Pair
from apcd.protocol.runtime.application import Application
from apcd.protocol.runtime.device import Axis
from apcd.protocol.runtime.messages import JOB
from apcd.protocol.runtime.qubits import Half
from apcd.protocol.runtime.quota import Quota
from apcd.protocol.wire.jobs import JobRequest, Outcome

Basis = Callable[[str], Axis]

_CODES: dict[Outcome, ErrorCode] = {"timeout": "timeout", "failed": "failed"}


class End:
    """``changed`` is called, outside the machine's work, when the daemon should hear of it at once."""

    def __init__(
        self,
        driver: Driver,
        name: str,
        request: JobRequest,
        deadline: float,
        basis: Basis,
        changed: Callable[[], None],
    ) -> None:
        self.driver, self.name, self.request, self.deadline = driver, name, request, deadline
        self._loop, self._changed = asyncio.get_running_loop(), changed
        self._hold = request.pairs if request.together else 1
        self.quota = Quota(driver.machine.qubits, wanted=request.pairs)
        self._coming: deque[Pair] = deque()
        self.is_ordered = self.is_left = False
        self.stopped: tuple[Outcome, str] | None = None
        """Why this node stopped it short. The daemon may yet give another outcome."""
        self.outcome: Outcome | None = None
        self.reason: str | None = None
        self.shared: tuple[str, ...] = ()
        with driver.input() as machine:
            machine.handovers[JOB + name] = self.quota
            self.quota.attach(Application(self._take, basis, self._hold, request.fidelity, request.together))

    def _take(self, name: str, half: Half) -> None:
        self.quota.names.append(name)
        self._coming.append(_JobPair(self, name, half))
        self.when_dropped(self._coming[-1], partial(self._free, half))
        if len(self.quota.names) >= self.request.pairs:
            self._loop.call_soon(self._changed)

    def when_dropped(self, thing: object, action: Callable[[], None]) -> None:
        def later() -> None:  # The collector may run in the middle of the machine's work, or in any thread.
            if not self._loop.is_closed():
                self._loop.call_soon_threadsafe(action)

        weakref.finalize(thing, later)

    def _free(self, half: Half) -> None:
        if half in self.quota.lent and not half.busy:
            with self.driver.input() as machine:
                machine.release(JOB + self.name, half, free=True)

    async def next(self) -> Pair | None:
        await self.until(lambda: bool(self._coming) or not self.quota.is_met)
        # Of pairs that come together, more are wanted only if the other end has missed these.
        if not (self._coming or self.outcome) and len(self.quota.lent) >= self._hold:
            for half in list(self.quota.lent):
                self._free(half)
        await self.until(lambda: bool(self._coming))
        return self._coming.popleft() if self._coming else None

    async def until(self, holds: Callable[[], bool]) -> None:
        """Or until the job has ended, as it does with the node."""
        try:
            await self.driver.until(lambda: holds() or self.outcome is not None)
        except Exception as error:
            self.finish("failed", str(error))

    def leave(self, *, keeps_pairs: bool = False) -> None:
        self.is_left = True
        if len(self.quota.names) - len(self._coming) < self.request.pairs:
            self.stop("cancelled", f"the application at node {self.driver.machine.node!r} left it")
        self._coming.clear()
        if not keeps_pairs:
            with self.driver.input():
                self.quota.attach(None)
        if not self.outcome:
            self._changed()

    def stop(self, outcome: Outcome, reason: str) -> None:
        if not self.stopped:
            self.stopped, self.deadline = (outcome, reason), time.monotonic()
            del self.quota.names[len(self.quota.names) - len(self._coming) :]
            self._coming.clear()
            with self.driver.input():
                self.quota.attach(None)

    def finish(self, outcome: Outcome, reason: str | None, shared: tuple[str, ...] = ()) -> None:
        if not self.outcome:
            self.outcome, self.reason, self.shared = outcome, reason, shared
            if outcome != "done":
                self.stop(outcome, reason or "")

    def error(self) -> RefusedError:
        assert self.stopped
        outcome, reason = (self.outcome, self.reason) if self.outcome else self.stopped
        return RefusedError(f"the job ended as {outcome}: {reason}", _CODES.get(outcome, "rejected"))


class _JobPair(Pair):
    def __init__(self, end: End, name: str, half: Half) -> None:
        super().__init__(end.driver, JOB + end.name, name, half)
        self._end = end

    def _check_held(self) -> None:
        """A job can end between any two lines of its application, which should have one error to catch."""
        if self._end.stopped and not self._end.is_left:
            raise self._end.error()
        super()._check_held()


class Job:
    """Yields the pairs of one job, and raises ``RefusedError`` unless it ends as done or is cancelled here.

    Unless they come ``together``, asking for another pair frees the last. Pairs stay usable after the job is
    done, until ``cancel`` or the end of an ``async with`` block. A job or pair that is dropped is let go too.
    """

    def __init__(self, end: End, partner: str) -> None:
        self.name, self.partner, self.request, self._end = end.name, partner, end.request, end
        end.when_dropped(self, partial(end.leave, keeps_pairs=True))

    @property
    def outcome(self) -> Outcome | None:
        return self._end.outcome

    @property
    def reason(self) -> str | None:
        return self._end.reason

    @property
    def shared(self) -> tuple[str, ...]:
        """Once it has ended, the names of the pairs that both ends were handed."""
        return self._end.shared

    async def cancel(self) -> None:
        """Leave the job and free its pairs. If this end has had them all, the job may still be done."""
        self._end.leave()
        await self._end.until(lambda: False)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.cancel()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Pair:
        try:
            if pair := await self._end.next():
                return pair
        except asyncio.CancelledError:
            self._end.leave()
            raise
        if self.outcome == "done" or self._end.is_left:
            raise StopAsyncIteration
        raise self._end.error()

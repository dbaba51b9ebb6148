"""A node's side of jobs: it follows the daemon's orders, tells it the news, and serves the applications.

The daemon decides how a job ends, so that both ends learn the same. A node stops work as soon as it knows of
an end, and decides alone only if the daemon's word does not come.
"""

import asyncio
import contextlib
import math
import secrets
import time
import weakref
from collections import deque
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import msgspec

from apcd.protocol.clients.agent import REPLY_TIMEOUT_S, Agent, wait_for_event
from apcd.protocol.clients.control import AsyncControl
from apcd.protocol.errors import BusError, ErrorCode, MalformedError, NoAnswerError, RefusedError
from apcd.protocol.node.driver import Driver
from apcd.protocol.node.pairs import Pair, pairs_of
from apcd.protocol.runtime.application import Application
from apcd.protocol.runtime.device import Axis
from apcd.protocol.runtime.messages import JOB
from apcd.protocol.runtime.qubits import Half
from apcd.protocol.runtime.quota import Quota
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.wire.framing import topic
from apcd.protocol.wire.jobs import JobNews, JobOrder, JobOrders, JobRequest, Outcome
from apcd.protocol.wire.requests import MAX_ANSWERS, MAX_REASON_LENGTH, AskJob, TellJobs

Basis = Callable[[str], Axis]

_TELL_EVERY_S = 0.5  # How late a lost order is made up for.
_LOOK_EVERY_S = 0.1  # How late a job stops after its lease, and how soon a refused request is repeated.
_VERDICT_S = 3.0  # For the daemon to hear from the other end, even if its first request is lost.
_UNKNOWN_PATH_S = 3.0  # A script may add its path just after it begins to wait for it.
_LET_GO_S = 0.1  # Python closes a loop that was left by ``break`` only on a later turn of the event loop.
_CODES: dict[Outcome | None, ErrorCode] = {"timeout": "timeout", "failed": "failed"}


@dataclass(eq=False)
class _End:
    """This node's end of one job."""

    name: str
    partner: str
    request: JobRequest
    deadline: float
    quota: Quota
    is_ordered: bool = False
    coming: deque[Pair] = field(default_factory=deque)
    ending: tuple[Outcome, str] | None = None
    """Why this node has stopped it, while the daemon's word is awaited."""
    is_left: bool = False
    outcome: Outcome | None = None
    reason: str | None = None
    shared: tuple[str, ...] = ()

    def error(self) -> RefusedError:
        outcome, reason = (self.outcome, self.reason) if self.outcome else self.ending or (None, None)
        words = f"the job with {self.partner!r} ended as {outcome}: {reason or 'no reason was given'}"
        return RefusedError(words, _CODES.get(outcome, "rejected"))


class _JobPair(Pair):
    def __init__(self, driver: Driver, end: _End, name: str, half: Half) -> None:
        super().__init__(driver, JOB + end.name, name, half)
        self._end = end

    def _check_held(self) -> None:
        """A job can end between any two lines of its application, which should have one error to catch."""
        if self._end.ending and not self._end.is_left:
            raise self._end.error()
        super()._check_held()


class Job:
    """Yields the pairs of one job, and raises ``RefusedError`` unless it ends as done or is cancelled here.

    Unless they come ``together``, asking for another pair frees the last. Pairs stay usable after the job is
    done, until ``cancel`` or the end of an ``async with`` block. A job or pair that is dropped is let go too.
    """

    def __init__(self, jobs: "Jobs", end: _End) -> None:
        self.name, self.partner, self.request = end.name, end.partner, end.request
        self._jobs, self._end = jobs, end
        jobs.when_dropped(self, partial(jobs.leave, end, keeps_pairs=True))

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
        self._jobs.leave(self._end)
        await self._jobs.until(self._end, lambda: False)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.cancel()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Pair:
        end = self._end
        try:
            await self._jobs.until(end, lambda: bool(end.coming) or not end.quota.is_met)
            if not (end.coming or end.outcome):
                self._jobs.make_room(end)
            await self._jobs.until(end, lambda: bool(end.coming))
        except asyncio.CancelledError:
            self._jobs.leave(end)
            raise
        if end.coming:
            return end.coming.popleft()
        if end.outcome == "done" or end.is_left:
            raise StopAsyncIteration
        raise end.error()


class Jobs:
    """All that the applications of one node ask of the daemon. ``run`` must be running."""

    def __init__(self, driver: Driver, agent: Agent, bus: Bus) -> None:
        self._driver, self._agent, self._bus = driver, agent, bus
        self._loop = asyncio.get_running_loop()
        self._controls: list[AsyncControl] = []
        """Those that are idle. One request must not wait for another's plans."""
        self._epoch, self._sequence = agent.epoch, -1
        self._orders: dict[str, JobOrder] = {}
        self._offered_until: dict[str, float] = {}
        self._ends: dict[str, _End] = {}
        """Those that have not ended."""
        self._refusals: dict[str, str] = {}
        self._waiting: dict[str, float | None] = {}
        """The standing paths that applications have, each with when it was first unknown. None once known."""
        self._accepting = 0
        self._told: tuple[object, ...] = ()
        self._must_tell = asyncio.Event()
        self._must_tell.set()

    async def request(self, basis: Basis, **asked: Any) -> Job:
        request = _checked(**asked)
        end = self._begin(secrets.token_hex(8), request.partner, request, request.within_s, basis)
        ask = AskJob(node=self._agent.node, session=self._agent.session, name=end.name, request=request)
        try:
            while not end.is_ordered:
                if end.outcome or end.ending:
                    raise end.error()
                try:
                    await self._call(ask)
                except (NoAnswerError, RefusedError) as error:
                    if isinstance(error, RefusedError) and error.code != "rejoin":
                        raise
                if not end.is_ordered:
                    await asyncio.sleep(_LOOK_EVERY_S)
        except BaseException:
            self.leave(end)
            if not end.is_ordered:
                self._finish(end, "cancelled", None)
            raise
        return Job(self, end)

    async def accept(self, basis: Basis, purpose: str, partner: str | None) -> Job:
        _checked(partner="any" if partner is None else partner, fidelity=0, purpose=purpose)

        def offer() -> JobOrder | None:
            offers = (self._orders[name] for name in self._offered_until if name not in self._ends)
            return next(
                (o for o in offers if o.request.purpose == purpose and partner in (None, o.asker)), None
            )

        self._accepting += 1
        try:
            await self._driver.until(lambda: offer() is not None)
        finally:
            self._accepting -= 1
        order = offer()
        assert order is not None
        left_s = self._offered_until.pop(order.name) - time.monotonic()
        end = self._begin(order.name, order.asker, order.request, left_s, basis)
        end.is_ordered = True
        self.review()
        return Job(self, end)

    async def pairs(self, path: str, hold: int, basis: Basis) -> AsyncIterator[Pair]:
        topic("plan", path)
        if len(self._waiting) >= MAX_ANSWERS:
            raise RefusedError(f"a node's applications may wait for {MAX_ANSWERS} paths at most", "busy")
        try:
            async with asyncio.timeout(_LET_GO_S):
                await self._driver.until(lambda: path not in self._waiting)
        except TimeoutError:
            raise RefusedError(f"another application takes the pairs of path {path!r}", "busy") from None
        self._waiting[path] = math.inf
        self.review()
        try:
            async with contextlib.aclosing(pairs_of(self._driver, path, hold, basis)) as pairs:
                async for pair in pairs:
                    yield pair
            raise RefusedError(f"no path {path!r} ends at node {self._agent.node!r}")
        finally:
            del self._waiting[path]
            if path not in self._driver.machine.paths:
                self._driver.machine.handovers.pop(path, None)
            self.review()

    def _begin(self, name: str, partner: str, request: JobRequest, left_s: float, basis: Basis) -> _End:
        if self._driver.failed.done():
            raise self._driver.failed.result()
        quota = Quota(self._driver.machine.qubits, wanted=request.pairs)
        end = self._ends[name] = _End(name, partner, request, time.monotonic() + left_s, quota)

        def take(name: str, half: Half) -> None:
            quota.names.append(name)
            end.coming.append(_JobPair(self._driver, end, name, half))
            self.when_dropped(end.coming[-1], partial(self._free, end, half))
            if len(quota.names) >= request.pairs:
                self._must_tell.set()

        with self._driver.input() as machine:
            machine.handovers[JOB + name] = quota
            hold = request.pairs if request.together else 1
            quota.attach(Application(take, basis, hold, request.fidelity, request.together))
        return end

    async def until(self, end: _End, holds: Callable[[], bool]) -> None:
        """Or until the job has ended, as it does with the node."""
        try:
            await self._driver.until(lambda: holds() or end.outcome is not None)
        except Exception as error:
            self._finish(end, "failed", str(error))

    def when_dropped(self, thing: object, action: Callable[[], None]) -> None:
        def later() -> None:  # The collector may run in the middle of the machine's work, or in any thread.
            if not self._loop.is_closed():
                self._loop.call_soon_threadsafe(action)

        weakref.finalize(thing, later)

    def _free(self, end: _End, half: Half) -> None:
        if half in end.quota.lent and not half.busy:
            with self._driver.input() as machine:
                machine.release(JOB + end.name, half, free=True)

    def make_room(self, end: _End) -> None:
        """Of pairs that come together, more are wanted only if the other end has missed the last."""
        if len(end.quota.lent) >= (end.request.pairs if end.request.together else 1):
            for half in list(end.quota.lent):
                self._free(end, half)

    def leave(self, end: _End, *, keeps_pairs: bool = False) -> None:
        end.is_left = True
        if len(end.quota.names) - len(end.coming) < end.request.pairs:
            self._stop(end, "cancelled", f"the application at node {self._agent.node!r} left it")
        end.coming.clear()
        if not keeps_pairs:
            with self._driver.input():
                end.quota.attach(None)
        self.review()

    def _stop(self, end: _End, outcome: Outcome, reason: str) -> None:
        if not end.ending:
            end.ending, end.deadline = (outcome, reason), time.monotonic()
            del end.quota.names[len(end.quota.names) - len(end.coming) :]
            end.coming.clear()
            with self._driver.input():
                end.quota.attach(None)

    def _finish(self, end: _End, outcome: Outcome, reason: str | None, shared: tuple[str, ...] = ()) -> None:
        if self._ends.pop(end.name, None):
            end.outcome, end.reason, end.shared = outcome, reason, shared
            if outcome != "done":
                self._stop(end, outcome, reason or "")

    def take(self, orders: JobOrders | None) -> None:
        """None says that some may have been missed."""
        self._follow_epoch()
        if orders is None:
            self._must_tell.set()
        elif orders.epoch == self._epoch and orders.sequence > self._sequence:
            before, now = self._orders, time.monotonic()
            self._sequence, self._orders = orders.sequence, {order.name: order for order in orders.jobs}
            self._offered_until = {
                name: now + order.left_s
                for name, order in self._orders.items()
                if (order.phase, order.request.partner) == ("offered", self._agent.node)
                and (name in self._offered_until or name not in before)
            }
            for name, end in list(self._ends.items()):
                if order := self._orders.get(name):
                    end.is_ordered = True
                    if order.phase == "ended":
                        self._finish(end, order.outcome or "failed", order.reason, order.shared)
                    elif order.outcome:
                        self._stop(end, order.outcome, order.reason or "")
                elif end.is_ordered:
                    self._finish(end, *end.ending or ("failed", "the daemon no longer knows of it"))
        self.review()

    def expect(self, name: str) -> None:
        """A job's leader asks for a run. An idle node would not notice otherwise that its order was lost."""
        if name not in self._orders:
            self._must_tell.set()

    def _follow_epoch(self) -> None:
        if self._epoch != self._agent.epoch:
            self._epoch, self._sequence, self._orders, self._offered_until = self._agent.epoch, -1, {}, {}
            for end in [end for end in self._ends.values() if end.is_ordered]:
                self._finish(end, "failed", "the daemon has restarted")

    def review(self) -> None:
        """Bring the machine and the daemon up to date with the orders, the applications and the time."""
        now, agent = time.monotonic(), self._agent
        self._follow_epoch()
        for end in list(self._ends.values()):
            if not agent.connected:
                self._finish(end, *end.ending or ("failed", "the daemon is gone"))
            elif now > end.deadline + _VERDICT_S:
                self._finish(
                    end, *end.ending or ("timeout", "the daemon did not say in time that it is done")
                )
            elif end.is_left and not end.quota.is_met:
                self._stop(end, "failed", "one end missed a pair, and the other had left by then")
            elif now > end.deadline and not end.quota.is_met:
                self._stop(end, "timeout", f"it was not done within {end.request.within_s:g} s")
        running = [
            order for order in self._orders.values() if order.phase == "running" and self._may_run(order)
        ]
        with self._driver.input() as machine:
            self._refusals = machine.run_jobs(running if agent.may_follow(now) else [], self._ends.keys())
        if self._state() != self._told:
            self._must_tell.set()

    def _is_end(self, order: JobOrder) -> bool:
        return self._agent.node in (order.asker, order.request.partner)

    def _may_run(self, order: JobOrder) -> bool:
        end = self._ends.get(order.name)
        return not end.ending if end else not self._is_end(order)

    def _news(self, order: JobOrder) -> JobNews | None:
        name, node, end = order.name, self._agent.node, self._ends.get(order.name)
        ending: tuple[Outcome, str] | None = end.ending if end else None
        if order.phase == "ended":
            return JobNews(name=name, closed=True)
        if name in self._refusals:
            ending = ("failed", f"node {node!r} cannot run its plan: {self._refusals[name]}")
        elif end is None and self._is_end(order) and name not in self._offered_until:
            ending = ("failed", f"node {node!r} has no application for it any more")
        pairs = tuple(end.quota.names) if end else ()
        if ending:
            return JobNews(name=name, pairs=pairs, outcome=ending[0], reason=ending[1][:MAX_REASON_LENGTH])
        return end and JobNews(name=name, pairs=pairs, accepted=node != order.asker)

    def _state(self) -> tuple[object, ...]:
        """What the daemon must hear of at once."""
        news = filter(None, map(self._news, self._orders.values()))
        urgent = [(each.name, each.outcome, each.closed) for each in news if each.accepted or each.outcome]
        return (
            *urgent,
            *(name for name, order in self._orders.items() if order.phase == "ended"),
            *self._waiting,
        )

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._tell())
                while True:
                    self.review()
                    await asyncio.sleep(_LOOK_EVERY_S)
        finally:
            reason = (
                str(self._driver.failed.result()) if self._driver.failed.done() else "the node has stopped"
            )
            for end in list(self._ends.values()):
                self._finish(end, "failed", reason)
            while self._controls:
                self._controls.pop().close()

    async def _tell(self) -> None:
        while True:
            is_busy = self._orders or self._ends or self._waiting or self._accepting
            await wait_for_event(self._must_tell, _TELL_EVERY_S)
            if not (is_busy or self._must_tell.is_set()):
                continue
            self._must_tell.clear()
            self._told, waiting = self._state(), tuple(self._waiting)
            news = tuple(filter(None, map(self._news, self._orders.values())))[:MAX_ANSWERS]
            tell = TellJobs(node=self._agent.node, session=self._agent.session, news=news, waiting=waiting)
            try:
                unknown = (await self._call(tell)).unknown_paths
            except BusError:  # The agent says what is wrong with the daemon.
                await asyncio.sleep(_LOOK_EVERY_S)
                continue
            for path in waiting:
                if since := self._waiting.get(path):
                    self._waiting[path] = min(since, time.monotonic()) if path in unknown else None
                    if path in unknown and time.monotonic() > since + _UNKNOWN_PATH_S:
                        with self._driver.input() as machine:
                            machine.attach(path, None)

    async def _call(self, request: AskJob | TellJobs) -> JobOrders:
        control = self._controls.pop() if self._controls else AsyncControl(self._bus)
        try:
            orders = await control.call(request, JobOrders, REPLY_TIMEOUT_S)
        finally:
            if self._driver.failed.done():
                control.close()
            else:
                self._controls.append(control)
        self.take(orders)
        return orders


def _checked(**asked: Any) -> JobRequest:
    """numpy's numbers pass as Python's."""
    try:
        return msgspec.convert(
            {key: getattr(v, "tolist", lambda v=v: v)() for key, v in asked.items()}, JobRequest
        )
    except msgspec.ValidationError as error:
        words, _, key = str(error).partition(" - at `$.")
        key = key.strip("`")
        raise MalformedError(f"{key} cannot be {asked.get(key)!r:.60}: {words.lower()}") from None

"""A node's side of jobs: it follows the daemon's orders, tells it the news, and serves the applications.

The daemon decides how a job ends, so that both ends learn the same. A node stops work as soon as it knows of
an end, and decides alone only if the daemon's word does not come.
"""

import asyncio
import contextlib
import math
import secrets
import time
from collections.abc import AsyncIterator
from typing import Any

from apcd.protocol.clients.agent import REPLY_TIMEOUT_S, Agent, wait_for_event
from apcd.protocol.clients.control import AsyncControl
from apcd.protocol.errors import BusError, NoAnswerError, RefusedError
from apcd.protocol.node.driver import Driver
from apcd.protocol.node.job import Basis, End, Job
from apcd.protocol.node.pairs import Pair, pairs_of
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.wire.framing import topic
from apcd.protocol.wire.jobs import (
    MAX_JOBS,
    JobNews,
    JobOrder,
    JobOrders,
    JobRequest,
    Outcome,
    checked_request,
)
from apcd.protocol.wire.requests import MAX_ANSWERS, MAX_REASON_LENGTH, AskJob, TellJobs

_TELL_EVERY_S = 0.5  # How late a lost order is made up for.
_LOOK_EVERY_S = 0.1  # How late a job stops after its lease, and how soon a refused request is repeated.
_VERDICT_S = 2.0  # The daemon waits half a second for the other end, and its word may be lost once.
_UNKNOWN_PATH_S = 3.0  # A script may add its path just after it begins to wait for it.
_LET_GO_S = 0.1  # Python closes a loop that was left by ``break`` only on a later turn of the event loop.


class Jobs:
    """All that the applications of one node ask of the daemon. ``run`` must be running."""

    def __init__(self, driver: Driver, agent: Agent, bus: Bus) -> None:
        self._driver, self._agent, self._bus = driver, agent, bus
        self._controls: list[AsyncControl] = []
        """Those that are idle. One request must not wait for another's plans."""
        self._epoch, self._sequence = agent.epoch, -1
        self._orders: dict[str, JobOrder] = {}
        self._offered_until: dict[str, float] = {}
        self._ends: dict[str, End] = {}
        """Those that have not ended."""
        self._refusals: dict[str, str] = {}
        self._waiting: dict[str, float | None] = {}
        """The standing paths that applications have, each with when it was first unknown. None once known."""
        self._accepting = 0
        self._told: tuple[object, ...] = ()
        self._must_tell, self._has_jobs = asyncio.Event(), asyncio.Event()
        self._must_tell.set()

    async def request(self, basis: Basis, **asked: Any) -> Job:
        request = checked_request(**asked)
        if sum(not end.is_ordered for end in self._ends.values()) >= MAX_JOBS:  # Each takes a socket.
            raise RefusedError(f"a node may ask for {MAX_JOBS} jobs at once at most", "no_resources")
        end = self._begin(secrets.token_hex(8), request, time.monotonic() + request.within_s, basis)
        ask = AskJob(node=self._agent.node, session=self._agent.session, name=end.name, request=request)
        try:
            while not end.is_ordered:
                if end.stopped:
                    raise end.error()
                try:
                    await self._call(ask)
                except (NoAnswerError, RefusedError) as error:
                    if isinstance(error, RefusedError) and error.code != "rejoin":
                        raise
                if not end.is_ordered:
                    await asyncio.sleep(_LOOK_EVERY_S)
        except BaseException:
            end.leave()
            if not end.is_ordered:
                end.finish("cancelled", None)
                self.review()
            raise
        return Job(end, request.partner)

    async def accept(self, basis: Basis, purpose: str, partner: str | None) -> Job:
        checked_request(partner="any" if partner is None else partner, fidelity=0, purpose=purpose)

        def offer() -> JobOrder | None:
            offers = (self._orders[name] for name in self._offered_until if self._agent.connected)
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
        end = self._begin(order.name, order.request, self._offered_until.pop(order.name), basis)
        end.is_ordered = True
        self.review()
        return Job(end, order.asker)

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

    def _begin(self, name: str, request: JobRequest, deadline: float, basis: Basis) -> End:
        def changed() -> None:
            self._must_tell.set()
            self.review()

        if self._driver.failed.done():
            raise self._driver.failed.result()
        end = self._ends[name] = End(self._driver, name, request, deadline, basis, changed)
        self._has_jobs.set()
        return end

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
            for name, end in self._ends.items():
                if order := self._orders.get(name):
                    end.is_ordered = True
                    if order.phase == "ended":
                        end.finish(order.outcome or "failed", order.reason, order.shared)
                    elif order.outcome:
                        end.stop(order.outcome, order.reason or "")
                elif end.is_ordered:
                    end.finish(*end.stopped or ("failed", "the daemon no longer knows of it"))
        self.review()

    def expect(self, name: str) -> None:
        """A job's leader asks for a run. An idle node would not notice otherwise that its order was lost."""
        if name not in self._orders:
            self._must_tell.set()

    def _follow_epoch(self) -> None:
        if self._epoch != self._agent.epoch:
            self._epoch, self._sequence, self._orders, self._offered_until = self._agent.epoch, -1, {}, {}
            for end in [end for end in self._ends.values() if end.is_ordered]:
                end.finish("failed", "the daemon has restarted")

    def review(self) -> None:
        """Bring the machine and the daemon up to date with the orders, the applications and the time."""
        now, agent = time.monotonic(), self._agent
        self._follow_epoch()
        for end in self._ends.values():
            if not agent.connected:
                end.finish(*end.stopped or ("failed", "the daemon is gone"))
            elif now > end.deadline + _VERDICT_S:
                end.finish(*end.stopped or ("timeout", "the daemon did not confirm it in time"))
            elif end.is_left and not end.quota.is_met:
                end.stop("failed", "one end missed a pair, and the other had left by then")
            elif now > end.deadline and not end.quota.is_met:
                end.stop("timeout", f"it was not done within {end.request.within_s:g} s")
        self._ends = {name: end for name, end in self._ends.items() if not end.outcome}
        running = [
            order for order in self._orders.values() if order.phase == "running" and self._may_run(order)
        ]
        with self._driver.input() as machine:
            self._refusals = machine.run_jobs(running if agent.may_follow(now) else [], self._ends.keys())
        (self._has_jobs.set if self._ends or self._orders else self._has_jobs.clear)()
        if self._state() != self._told:
            self._must_tell.set()

    def _is_end(self, order: JobOrder) -> bool:
        return self._agent.node in (order.asker, order.request.partner)

    def _may_run(self, order: JobOrder) -> bool:
        end = self._ends.get(order.name)
        return not end.stopped if end else not self._is_end(order)

    def _news(self, order: JobOrder) -> JobNews | None:
        name, node, end = order.name, self._agent.node, self._ends.get(order.name)
        ending: tuple[Outcome, str] | None = end.stopped if end else None
        if order.phase == "ended":
            return JobNews(name=name, closed=True)
        if name in self._refusals:
            ending = ("failed", f"node {node!r} cannot run its plan: {self._refusals[name]}")
        elif end is None and self._is_end(order) and name not in self._offered_until:
            ending = ("failed", f"node {node!r} has no application for it any more")
        pairs = tuple(end.quota.names) if end else ()
        if ending:
            return JobNews(name=name, pairs=pairs, outcome=ending[0], reason=ending[1][:MAX_REASON_LENGTH])
        return JobNews(name=name, pairs=pairs, accepted=node != order.asker) if end else None

    def _state(self) -> tuple[object, ...]:
        """What the daemon must hear of at once, besides an end's last pair."""
        news = filter(None, map(self._news, self._orders.values()))
        said = ((each.name, each.accepted, each.outcome, each.closed) for each in news)
        return (*(each for each in said if any(each[1:])), *self._waiting)

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._tell())
                while True:
                    self.review()
                    await self._has_jobs.wait()
                    await asyncio.sleep(_LOOK_EVERY_S)
        finally:
            failed = self._driver.failed
            for end in self._ends.values():
                end.finish("failed", str(failed.result()) if failed.done() else "the node has stopped")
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

"""The client that a node's control program runs."""

import asyncio
import contextlib
import logging
import math
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Self

from apcd.protocol.clients.agent_state import Check, NodeState, Stop
from apcd.protocol.clients.control import AsyncControl, receive, subscribe
from apcd.protocol.errors import BusError, MalformedError, NoAnswerError, RefusedError
from apcd.protocol.operations import FEATURES
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.wire.clock import DaemonClock
from apcd.protocol.wire.framing import decode, topic
from apcd.protocol.wire.jobs import JobOrders
from apcd.protocol.wire.messages import Instruction, Switch
from apcd.protocol.wire.replies import Lease, NodeSnapshot, Reply
from apcd.protocol.wire.requests import Ack, Join, Leave

_log = logging.getLogger("apcd.agent")

REPLY_TIMEOUT_S = 2.0  # Longer, and a node is slow to find a daemon that has restarted.
_RETRY_S = 0.1  # Shorter, and many waiting nodes use up the daemon's limit on requests.
_IN_FLIGHT_S = 0.1
"""How long a message that the daemon says it has sent may take to arrive."""


class Agent:
    """Registers as ``node``, and yields its orders: an ``Instruction`` to start, a ``Stop`` to stop.

    Carry out each order before asking for the next, because asking tells the daemon that a stop is
    complete. A path is always stopped before its next version starts, so an instruction for a path that is
    running only changes its turns, or its program's ``makespan_s``. ``check`` may refuse an instruction by
    returning the reason; it runs on the event loop, so it must be quick. ``can_run`` lists the
    ``operations.FEATURES`` that the program knows: the daemon refuses, on its behalf, a plan that needs
    another. With ``wants_program``, instructions hold the whole plan too.

    The agent waits for a daemon, and reconnects by itself. Leaving the ``async with`` block declares that
    all work has stopped. If an error ends the block, the node stays registered and its paths do not switch.
    """

    def __init__(
        self,
        node: str,
        bus: Bus | None = None,
        *,
        check: Check | None = None,
        can_run: Iterable[str] = (),
        wants_program: bool = False,
    ) -> None:
        self._can_run = tuple(can_run)
        if unknown := [name for name in self._can_run if name not in FEATURES]:
            raise ValueError(f"can_run must be a list of some of {', '.join(FEATURES)}, not {unknown[0]!r}")
        self.node = node
        self._bus = bus or Bus()
        self._topics = (topic("node", node), topic("switch", node), topic("jobs", node))
        self.take_jobs: Callable[[JobOrders | None], None] = lambda _: None
        """Gets the orders for jobs, and None whenever some may have been missed."""
        self.session = secrets.token_hex(8)
        self._wants_program = wants_program
        self._state = NodeState(check or (lambda _: None))
        self._control = AsyncControl(self._bus)
        self._heartbeat_s = 1.0
        self._stands_by = self._is_alone = self._is_absent = False
        self._in_step = False
        self._is_deaf = False
        """Whether nothing has arrived since a message was last missed."""
        self._news = asyncio.Event()
        self._work = asyncio.Event()

    @property
    def connected(self) -> bool:
        """Whether the daemon has answered within the plans' lifetime."""
        return time.monotonic() < self._state.expires

    @property
    def epoch(self) -> str | None:
        return self._state.epoch

    @property
    def lifetime_s(self) -> float:
        """How long a word of the daemon holds."""
        return self._state.lifetime_s

    def may_follow(self, asked: float) -> bool:
        """Whether the node may work now on the daemon's answer to a request that was sent at ``asked``."""
        state = self._state
        return state.held_until <= time.monotonic() < min(state.expires, asked + state.lifetime_s)

    @property
    def running(self) -> Mapping[str, Instruction]:
        """By path, the instructions that were yielded and not stopped since."""
        return self._state.running

    @property
    def clock(self) -> DaemonClock:
        """``clock.turn(instruction.turns, time.monotonic())`` is when to start and to end work on a path."""
        return self._state.clock

    @contextlib.contextmanager
    def standing_by(self) -> Iterator[None]:
        """Meanwhile it stays registered, but takes no orders. Enter it before the first ``await``."""
        self._stands_by = True
        yield
        self._stands_by = False
        self._work.set()

    async def wait_until_alone(self, *, or_no_daemon: bool = False) -> None:
        """Until every earlier agent of the node has left, or must have stopped."""
        while not (self._is_alone or (or_no_daemon and self._is_absent)):
            if self._task.done():
                self._task.result()
            self._news.clear()
            await self._news.wait()

    async def __aenter__(self) -> Self:
        self._socket = subscribe(self._bus, self._topics)
        self._task = asyncio.create_task(self._stay_in_step())
        self._task.add_done_callback(lambda _: self._news.set())
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            await end_task(self._task)
            # Cancellation and Ctrl-C are ways to end on purpose, and are not an Exception.
            on_purpose = failure is None or not issubclass(failure, Exception)
            if self._state.epoch and (on_purpose or (failure is RefusedError and not self.running)):
                with contextlib.suppress(BusError):
                    leave = Leave(node=self.node, session=self.session)
                    await self._control.call(leave, Reply, REPLY_TIMEOUT_S)
        finally:
            self._socket.close()
            self._control.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Instruction | Stop:
        state = self._state
        while True:
            self._news.clear()
            failure = self._task.exception() if self._task.done() else None
            if failure:
                state.abandon(str(failure))
            now = time.monotonic()
            order = state.next_order(now)
            if state.owes_answers:
                self._work.set()
            if order:
                return order
            if failure:
                raise failure
            wake = min((due for due in (state.expires, state.held_until) if due > now), default=math.inf)
            await wait_for_event(self._news, wake - now)

    def _subscribe_again(self) -> None:
        self._socket.close()
        self._socket = subscribe(self._bus, self._topics)

    async def _stay_in_step(self) -> None:
        while True:
            try:
                await self._join()
                if self._is_absent:
                    _log.info("node %r has reached the daemon", self.node)
                self._is_absent = False
                await self._follow()
                if self._is_deaf:
                    self._subscribe_again()
                self._is_deaf = True
            except (NoAnswerError, MalformedError) as error:
                if not self._is_absent:
                    _log.warning("node %r keeps trying: %s", self.node, error)
                self._is_absent = True
                self._news.set()
                self._subscribe_again()
                await asyncio.sleep(_RETRY_S)
            except RefusedError as error:
                if error.code not in {"rejoin", "busy", "failed"}:
                    raise
                await asyncio.sleep(_RETRY_S)

    async def _join(self) -> None:
        # What is queued predates the snapshot, and may be of an earlier epoch.
        while await receive(self._socket, 0):
            pass
        sent = time.monotonic()
        request = Join(
            node=self.node,
            session=self.session,
            resume=self._state.epoch is not None,
            can_run=self._can_run,
            program=self._wants_program,
        )
        snapshot = await self._control.call(request, NodeSnapshot, REPLY_TIMEOUT_S)
        self._state.restore(snapshot, sent, time.monotonic(), stands_by=self._stands_by)
        self._in_step = True
        self._take_lease(snapshot)
        self.take_jobs(None)
        if snapshot.taking_over and self._stands_by:
            _log.info("node %r waits until its earlier process has stopped", self.node)

    def _take_lease(self, lease: Lease) -> None:
        self._is_alone = not lease.taking_over
        is_waiting = lease.taking_over and self._stands_by
        self._heartbeat_s = min(_RETRY_S, lease.heartbeat_s) if is_waiting else lease.heartbeat_s
        self._news.set()

    async def _follow(self) -> None:
        """Answer and renew until an update is found to be missing."""
        listener = asyncio.create_task(self._listen())
        try:
            while True:
                if not self._state.owes_answers:
                    await wait_for_event(self._work, self._heartbeat_s)
                self._work.clear()
                is_current = self._in_step and self._state.stands_by == self._stands_by
                if not is_current or not await self._acknowledge():
                    return
        finally:
            listener.cancel()
            await asyncio.wait([listener])
            if not listener.cancelled():
                listener.result()

    async def _listen(self) -> None:
        try:
            while self._in_step:
                frames = await receive(self._socket, self._heartbeat_s)
                if frames and frames[0].startswith(b"jobs/"):
                    self.take_jobs(decode(frames[-1], JobOrders))
                elif frames:
                    is_switch = frames[0].startswith(b"switch/")
                    message = decode(frames[-1], Switch) if is_switch else decode(frames[-1], Instruction)
                    self._in_step, self._is_deaf = self._state.take(message), False
                    self._news.set()
                    # A repeat shows that the subscription is new, and may have missed something.
                    if self._state.owes_answers or message.sequence == 0:
                        self._work.set()
        finally:
            self._in_step = False
            self._work.set()

    async def _acknowledge(self) -> bool:
        """Renew the lifetime, and say whether all that the daemon has sent has arrived."""
        state = self._state
        sent = time.monotonic()
        ack = Ack(
            node=self.node,
            session=self.session,
            epoch=state.epoch or "",
            answers=state.take_answers(),
            margin_s=state.clock.margin_s,
        )
        lease = await self._control.call(ack, Lease, REPLY_TIMEOUT_S)
        state.renew(lease, sent)
        state.clock.read(lease.clock_s, sent, time.monotonic())
        self._take_lease(lease)
        patience = time.monotonic() + _IN_FLIGHT_S
        while state.sequence < lease.sequence:
            if not self._in_step or time.monotonic() > patience:
                return False
            await asyncio.sleep(0.001)
        return True


async def wait_for_event(event: asyncio.Event, timeout_s: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s if math.isfinite(timeout_s) else None):
            await event.wait()


async def end_task(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)

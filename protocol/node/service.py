"""The node runtime on sockets: it follows the daemon, talks to its peers and drives a device."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import AsyncIterator, Callable
from typing import Self

from msgspec import UNSET

from apcd.protocol.clients.agent import REPLY_TIMEOUT_S, Agent, end_task, wait_for_event
from apcd.protocol.clients.agent_state import Check, Stop
from apcd.protocol.clients.control import AsyncControl
from apcd.protocol.clients.outbox import Outbox
from apcd.protocol.errors import BusError, DeviceError
from apcd.protocol.node.driver import Driver, call_device
from apcd.protocol.node.job import Job
from apcd.protocol.node.jobs import Jobs
from apcd.protocol.node.listening import choose_address
from apcd.protocol.node.pairs import Pair, random_basis
from apcd.protocol.node.peers import PeerSockets
from apcd.protocol.operations import FEATURES
from apcd.protocol.runtime.device import Axis, Device
from apcd.protocol.runtime.messages import JOB, Ask, PeerMessage
from apcd.protocol.runtime.settings import NodeSettings
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.wire.jobs import JobOrders
from apcd.protocol.wire.measuring import Measuring
from apcd.protocol.wire.messages import Instruction
from apcd.protocol.wire.replies import Peers
from apcd.protocol.wire.requests import MAX_REASON_LENGTH, FindPeers

_log = logging.getLogger("apcd.node")

_FIND_EVERY_S = 1.0  # How late a peer's new address may be learnt.
_FIND_AT_MOST_EVERY_S = 0.1  # A missing peer must not use up the daemon's limit on requests.
_MEASURE_EVERY_S = 0.1  # How late a probe may stop after its lease.
_LAST_REPORTS_S = 0.2  # Closing blocks the loop for this long if the daemon is away.
_MOST_NAMED = 32  # As many as ``FindPeers`` takes.


class Node:
    """Runs the plans of node ``name`` on ``device`` for as long as the ``async with`` block lasts.

    ``device`` may also be a function that makes it. Entering waits for the daemon, and opens the device only
    once an earlier process of this node has stopped.

    ``listen`` is where its peers reach it: by default on the way by which it reaches the daemon. Beyond
    loopback that needs keys in ``bus``, or ``allow_insecure``.
    ``check`` may refuse instructions, as an ``Agent``'s does, besides those that the runtime refuses.

    If the device raises or hangs, the node stops all work and tells the daemon why. ``wait``, ``pairs`` and
    the end of the block then raise ``DeviceError``.
    """

    def __init__(
        self,
        name: str,
        device: Device | Callable[[], Device],
        bus: Bus | None = None,
        *,
        listen: str | None = None,
        settings: NodeSettings | None = None,
        check: Check | None = None,
        allow_insecure: bool = False,
    ) -> None:
        self.name, self._given = name, device
        if not callable(device):
            self.device = device
        self._bus, self._settings, self._own_check = bus or Bus(), settings or NodeSettings(), check
        self._listen, self._allow_insecure = listen, allow_insecure
        self._agent = Agent(name, self._bus, check=self._check, can_run=FEATURES, wants_program=True)
        # A link makes only the pairs that both ends name, so turns that overlap a little do no harm.
        self._agent.clock.is_cautious = False
        self._control, self._asking = AsyncControl(self._bus), asyncio.Lock()
        self._peer_missing, self._has_order = asyncio.Event(), asyncio.Event()
        self._fault: str | None = None
        self._ordered: tuple[Measuring | None, float] = (None, -math.inf)
        """What the daemon last said to measure, and when it was asked."""

    @property
    def address(self) -> str:
        return self._peers.address

    def pairs(
        self, path: str, *, hold: int = 1, basis: Callable[[str], Axis] = random_basis
    ) -> AsyncIterator[Pair]:
        """The pairs that a path delivers to this node, through all changes of plan.

        The application may have ``hold`` of them at once: asking for another frees the oldest, and ending the
        loop frees all. On a node with no memory, ``basis`` chooses the axis for the pair of a given name.
        It raises ``RefusedError`` if another application has the path, or if no such path ends here.
        """
        return self._jobs.pairs(path, hold, basis)

    async def request(
        self,
        partner: str,
        *,
        pairs: int = 1,
        fidelity: float,
        within_s: float = 60.0,
        together: bool = False,
        priority: int = 0,
        purpose: str = "",
        basis: Callable[[str], Axis] = random_basis,
    ) -> Job:
        """Ask for pairs with ``partner``. It returns once the job is admitted, or raises ``RefusedError``."""
        terms = {"within_s": within_s, "together": together, "priority": priority, "purpose": purpose}
        return await self._jobs.request(basis, partner=partner, pairs=pairs, fidelity=fidelity, **terms)

    async def accept(
        self, *, purpose: str = "", partner: str | None = None, basis: Callable[[str], Axis] = random_basis
    ) -> Job:
        """Wait until a job with this purpose is offered, by ``partner`` or by any node, and take it."""
        return await self._jobs.accept(basis, purpose, partner)

    async def wait(self) -> None:
        """Until an error ends the node's work, which it raises."""
        await self._driver.until(lambda: False)

    async def __aenter__(self) -> Self:
        is_safe = self._allow_insecure or self._bus.key is not None
        listen = choose_address(self._listen, self._bus, is_safe=is_safe)
        self._is_open, self._is_leaving = asyncio.Event(), False
        self._work = asyncio.create_task(self._run(listen))
        self._work.add_done_callback(lambda _: self._is_open.set())
        try:
            await self._is_open.wait()
        except asyncio.CancelledError:
            await end_task(self._work)
            raise
        if self._work.done():
            self._work.result()
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._is_leaving = not self._driver.failed.done()
        self._driver.fail(BusError(f"node {self.name!r} is closed"))
        await asyncio.wait([self._work])
        if (error := self._work.exception()) and failure is None:
            raise error

    async def _run(self, listen: str | None) -> None:
        """The agent leaves last, since a successor then opens the device.

        An error that ends the agent's block leaves the node registered, so that the status shows it.
        """
        async with self._agent, contextlib.AsyncExitStack() as stack:
            with self._agent.standing_by():
                await self._open(listen, stack)
            send, report = self._peers.send, self._reports.offer
            driver = self._driver = Driver(
                self.name, self.device, self._settings, self._agent.clock, send, report
            )
            self._jobs = Jobs(driver, self._agent, self._bus)
            self._agent.take_jobs = self._take_jobs
            tasks = [asyncio.create_task(work) for work in (self._obey(), self._measure(), self._jobs.run())]
            for task in (*tasks, self._finding):
                task.add_done_callback(self._fail_with)
            try:
                await self._tell_daemon()  # It admits no job of a node whose abilities it does not know.
                self._is_open.set()
                error = await asyncio.shield(driver.failed)
                if not self._is_leaving:
                    await self._report_fault(error)
                    raise error
            finally:
                for task in tasks:
                    await end_task(task)
                await driver.close(self._settings.device_timeout_s if self._is_leaving else 1.0)

    async def _open(self, listen: str | None, stack: contextlib.AsyncExitStack) -> None:
        # With no daemon no node works, so a wrong address or device can show at once.
        await self._agent.wait_until_alone(or_no_daemon=True)
        self._peers = PeerSockets(listen, self._bus, self._receive, self._peer_missing.set)
        stack.callback(self._peers.close)
        stack.callback(self._control.close)
        self._reports = Outbox(self._bus, _LAST_REPORTS_S)
        stack.callback(self._close_reports)
        try:
            self.device = self._given() if callable(self._given) else self._given
            await self._agent.wait_until_alone()
            # It outlasts the device's close, and so keeps a successor waiting.
            self._finding = asyncio.create_task(self._find_peers())
            stack.push_async_callback(end_task, self._finding)
            stack.push_async_callback(self._close_device)
            await call_device("the device's ", "open", self.device.open, self._settings.open_timeout_s)
        except DeviceError as error:
            await self._report_fault(error)
            raise

    def _take_jobs(self, orders: JobOrders | None) -> None:
        if orders is None:  # The daemon may be a new one, which knows neither address nor abilities.
            self._peer_missing.set()
        self._jobs.take(orders)

    def _fail_with(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and isinstance(error := task.exception(), Exception):
            self._driver.fail(error)

    async def _report_fault(self, error: Exception) -> None:
        _log.error("node %r stops: %s", self.name, error)
        self._fault = (str(error) or type(error).__name__)[:MAX_REASON_LENGTH]
        await self._tell_daemon()

    async def _tell_daemon(self) -> None:
        if self._agent.connected:
            with contextlib.suppress(BusError):
                await self._ask_daemon()

    async def _obey(self) -> None:
        driver = self._driver
        async for order in self._agent:
            if isinstance(order, Stop):
                _log.info("path %r stops: %s", order.path, order.reason)
                with driver.input() as machine:
                    machine.stop(order.path)
                await driver.until(lambda: machine.qubits.settled)
            else:
                _log.info(
                    "path %r runs version %d, with share %.3g%%", order.path, order.version, 100 * order.share
                )
                with driver.input() as machine:
                    machine.start(order)
                if machine.calibrations.windows:  # They may have moved with the turns.
                    self._peer_missing.set()

    async def _measure(self) -> None:
        while True:
            self._has_order.clear()
            measuring = self._ordered[0] if self._agent.may_follow(self._ordered[1]) else None
            with self._driver.input() as machine:
                machine.measure_as(measuring)
            await wait_for_event(
                self._has_order, _MEASURE_EVERY_S if measuring and measuring.probes else math.inf
            )

    async def _find_peers(self) -> None:
        while True:
            self._peer_missing.clear()
            try:
                asked, reply = time.monotonic(), await self._ask_daemon()
                self._peers.update(reply.peers)
                self._ordered = (reply.measuring, asked)
                self._has_order.set()
            except BusError:  # The agent says what is wrong with the daemon.
                self._peer_missing.set()
            await asyncio.sleep(_FIND_AT_MOST_EVERY_S)
            await wait_for_event(self._peer_missing, min(_FIND_EVERY_S, self._agent.lifetime_s / 4))

    async def _ask_daemon(self) -> Peers:
        machine = self._driver.machine if hasattr(self, "_driver") else None
        is_heard = machine and self._ordered[0] and self._ordered[0].calibrations is not None
        request = FindPeers(
            node=self.name,
            session=self._agent.session,
            address=self._peers.address,
            key=self._peers.key,
            fault=self._fault,
            waiting_for=tuple(sorted(machine.waiting_for))[:_MOST_NAMED] if machine else (),
            refused=self._peers.refused,
            abilities=machine.abilities if machine else None,
            calibrating=(machine and is_heard and tuple(machine.calibrations.links)[:_MOST_NAMED]) or UNSET,
        )
        async with self._asking:  # In order, or an older request could undo what a newer one says.
            return await self._control.call(request, Peers, REPLY_TIMEOUT_S)

    def _close_reports(self) -> None:
        with contextlib.suppress(BusError):  # The agent says what is wrong with the daemon.
            self._reports.close()

    async def _close_device(self) -> None:
        try:
            await call_device("the device's ", "close", self.device.close, self._settings.device_timeout_s)
        except DeviceError as error:
            _log.error("%s", error, exc_info=error.__cause__)

    def _check(self, instruction: Instruction) -> str | None:
        reason = self._driver.machine.check(instruction) or (self._own_check and self._own_check(instruction))
        if reason:
            _log.warning("node %r refuses the plan of path %r: %s", self.name, instruction.path, reason)
        return reason

    def _receive(self, message: PeerMessage) -> None:
        if self._is_open.is_set():
            with self._driver.input() as machine:
                machine.receive(message)
            if isinstance(message, Ask) and message.path.startswith(JOB):
                self._jobs.expect(message.path.removeprefix(JOB))

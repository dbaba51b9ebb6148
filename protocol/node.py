"""The node runtime on sockets: it follows the daemon, talks to its peers and drives a device."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, Self

from apcd.protocol.agent import Agent
from apcd.protocol.bus import Bus
from apcd.protocol.control import AsyncControl
from apcd.protocol.device import Axis, Device
from apcd.protocol.driver import Driver
from apcd.protocol.errors import BusError, DeviceError
from apcd.protocol.messages import Instruction
from apcd.protocol.node_state import Check, Stop
from apcd.protocol.pairs import Pair, pairs_of, random_basis
from apcd.protocol.peers import PeerSockets
from apcd.protocol.replies import Peers
from apcd.protocol.reports import Reports
from apcd.protocol.requests import MAX_REASON_LENGTH, FindPeers
from apcd.protocol.runtime.messages import PeerMessage
from apcd.protocol.runtime.settings import NodeSettings

_log = logging.getLogger("apcd.node")

_FIND_EVERY_S = 1.0
_FIND_AT_MOST_EVERY_S = 0.1
_REPLY_TIMEOUT_S = 2.0
_MOST_NAMED = 32
_CAN_RUN = ("alpha", "epl", "order", "modes", "stream")


class Node:
    """Runs the plans of node ``name`` on ``device`` for as long as the ``async with`` block lasts.

    ``listen`` is where its peers reach it. Beyond loopback that needs keys in ``bus``, or ``allow_insecure``.
    ``check`` may refuse instructions, as an ``Agent``'s does, besides those that the runtime refuses.

    If the device raises or hangs, the node stops all work and tells the daemon why. ``wait``, ``pairs`` and
    the end of the block then raise ``DeviceError``.
    """

    def __init__(
        self,
        name: str,
        device: Device,
        bus: Bus | None = None,
        *,
        listen: str = "tcp://127.0.0.1:*",
        settings: NodeSettings | None = None,
        check: Check | None = None,
        allow_insecure: bool = False,
    ) -> None:
        self.name, self.device = name, device
        self._bus, self._settings, self._own_check = bus or Bus(), settings or NodeSettings(), check
        self._listen, self._allow_insecure = listen, allow_insecure
        self._agent = Agent(name, self._bus, check=self._check, can_run=_CAN_RUN, wants_program=True)
        self._control = AsyncControl(self._bus)
        self._reports = Reports(self._bus)
        self._peer_missing = asyncio.Event()
        self._is_leaving = self._is_device_closed = False

    @property
    def address(self) -> str:
        return self._peers.address

    def pairs(
        self, path: str, *, hold: int = 1, basis: Callable[[str], Axis] = random_basis
    ) -> AsyncIterator[Pair]:
        """The pairs that a path delivers to this node, through all changes of plan.

        The application may have ``hold`` of them at once: asking for another frees the oldest, and ending the
        loop frees all. On a node with no memory, ``basis`` chooses the axis for the pair of a given name.
        """
        return pairs_of(self._driver, path, hold, basis)

    async def wait(self) -> None:
        """Until an error ends the node's work, which it raises."""
        await self._driver.until(lambda: False)

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            self._peers = PeerSockets(
                self._listen,
                self._bus,
                self._receive,
                self._peer_missing.set,
                allow_insecure=self._allow_insecure,
            )
            stack.callback(self._peers.close)
            stack.callback(self._reports.close)
            stack.callback(self._control.close)
            stack.push_async_callback(self._close_device)
            try:
                await self.device.open()
            except Exception as error:
                raise DeviceError(f"the device's open() raised {type(error).__name__}: {error}") from error
            self._driver = Driver(
                self.name,
                self.device,
                self._settings,
                self._agent.clock,
                self._peers.send,
                self._reports.send,
            )
            self._work = asyncio.create_task(self._run())
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        async with self._stack:
            has_failed = self._driver.failed.done()
            self._driver.fail(BusError(f"node {self.name!r} is closed"))
            self._is_leaving = not has_failed
            await asyncio.wait([self._work])
        if has_failed and failure is None:
            raise self._driver.failed.result()

    async def _run(self) -> None:
        """An error that ends the agent's block leaves the node registered, so that the status shows it."""
        with contextlib.suppress(Exception):
            async with self._agent:
                tasks = [
                    asyncio.create_task(self._guard(work)) for work in (self._obey(), self._find_peers())
                ]
                error = await asyncio.shield(self._driver.failed)
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
                if not self._is_leaving:
                    _log.error("node %r stops: %s", self.name, error)
                    with contextlib.suppress(BusError):
                        await self._ask_daemon(fault=str(error) or type(error).__name__)
                await self._driver.close(self._settings.device_timeout_s if self._is_leaving else 1.0)
                await self._close_device()
                if not self._is_leaving:
                    raise error

    async def _guard(self, work: Coroutine[Any, Any, None]) -> None:
        try:
            await work
        except Exception as error:
            self._driver.fail(error)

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

    async def _find_peers(self) -> None:
        while True:
            self._peer_missing.clear()
            self._reports.flush()
            try:
                self._peers.update((await self._ask_daemon()).peers)
            except BusError:  # The agent says what is wrong with the daemon.
                self._peer_missing.set()
            await asyncio.sleep(_FIND_AT_MOST_EVERY_S)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_FIND_EVERY_S):
                    await self._peer_missing.wait()

    async def _ask_daemon(self, fault: str | None = None) -> Peers:
        request = FindPeers(
            node=self.name,
            session=self._agent.session,
            address=self._peers.address,
            key=self._peers.key,
            fault=fault and fault[:MAX_REASON_LENGTH],
            waiting_for=tuple(sorted(self._driver.machine.waiting_for))[:_MOST_NAMED],
            refused=self._peers.refused,
        )
        return await self._control.call(request, Peers, _REPLY_TIMEOUT_S)

    async def _close_device(self) -> None:
        if self._is_device_closed:
            return
        self._is_device_closed = True
        try:
            await asyncio.wait_for(self.device.close(), self._settings.device_timeout_s)
        except TimeoutError:
            _log.error("the device's close() did not return in time")
        except Exception as error:
            _log.error("the device's close() raised", exc_info=error)

    def _check(self, instruction: Instruction) -> str | None:
        reason = self._driver.machine.check(instruction) or (self._own_check and self._own_check(instruction))
        if reason:
            _log.warning("node %r refuses the plan of path %r: %s", self.name, instruction.path, reason)
        return reason

    def _receive(self, message: PeerMessage) -> None:
        if hasattr(self, "_driver"):  # A fixed port hears from peers while the device opens.
            with self._driver.input() as machine:
                machine.receive(message)

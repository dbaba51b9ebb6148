"""Running the runtime's machine, and the device's calls, on an asyncio loop."""

import asyncio
import contextlib
import logging
import math
import random
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from apcd.protocol.errors import DeviceError
from apcd.protocol.runtime.device import Device
from apcd.protocol.runtime.machine import Machine
from apcd.protocol.runtime.messages import PeerMessage
from apcd.protocol.runtime.qubits import Call, wrong_result
from apcd.protocol.runtime.settings import NodeSettings
from apcd.protocol.wire.clock import DaemonClock
from apcd.protocol.wire.messages import Delivered, Telemetry

_log = logging.getLogger("apcd.node")

_TIMER_STEP_S = 0.001
"""The loop's timers are rounded up to this, which is longer than most heralds take. Shorter waits poll."""


class Driver:
    """The machine's effects. ``failed`` gets the error that ends the node's work, if one does."""

    def __init__(
        self,
        node: str,
        device: Device,
        settings: NodeSettings,
        clock: DaemonClock,
        send: Callable[[str, PeerMessage], None],
        report: Callable[[Telemetry | Delivered], None],
    ) -> None:
        self.send, self.report = send, report
        self._device, self._loop = device, asyncio.get_running_loop()
        self.failed: asyncio.Future[Exception] = self._loop.create_future()
        self._calls: set[asyncio.Task[None]] = set()
        self._conditions: dict[asyncio.Future[None], Callable[[], bool]] = {}
        self._waker: asyncio.Handle | None = None
        self._wake_at = math.inf
        self._closed = False
        self.machine = Machine(
            node,
            device,
            self,
            settings=settings,
            clock=clock,
            random=random.SystemRandom(),
            now=self._loop.time(),
        )
        device.tell_runtime = lambda link, is_on: self._loop.call_soon_threadsafe(
            self._take_word, link, is_on
        )
        self._wake()

    def _take_word(self, link: str, is_calibrating: bool) -> None:
        with self.input() as machine:
            machine.calibrations.say(link, is_calibrating)

    @contextlib.contextmanager
    def input(self) -> Iterator[Machine]:
        """Whatever changes the machine goes in this block."""
        machine = self.machine
        try:
            machine.advance(self._loop.time())
            yield machine
            machine.advance(self._loop.time())
        except Exception as error:
            self.fail(error)
            raise
        if machine.fault:
            self.fail(DeviceError(machine.fault))
        self._notify()
        if (due := machine.due) < self._wake_at and not self._closed:
            if self._waker:
                self._waker.cancel()
            self._wake_at, self._waker = due, self._loop.call_at(due - _TIMER_STEP_S, self._wake)

    def fail(self, error: Exception) -> None:
        if not self.failed.done():
            self.failed.set_result(error)
            self._notify()

    def _notify(self) -> None:
        for future, holds in self._conditions.items():
            if not future.done() and (self.failed.done() or holds()):
                future.set_result(None)

    async def until(self, holds: Callable[[], bool]) -> None:
        """Wait for a condition on the machine. Raises the error that ends the node's work."""
        while not self.failed.done():
            if holds():
                return
            future = self._loop.create_future()
            self._conditions[future] = holds
            try:
                await future
            finally:
                del self._conditions[future]
        raise self.failed.result()

    async def close(self, timeout_s: float) -> None:
        """Stop all work, and give the device this long to let go of it."""
        with contextlib.suppress(Exception), self.input() as machine:
            machine.stop_all()
        deadline = self._loop.time() + timeout_s
        while self._calls and (left_s := deadline - self._loop.time()) > 0:
            await asyncio.wait(self._calls, timeout=left_s)
        self._closed, self._device.tell_runtime = True, None
        for handle in (*self._calls, self._waker):
            if handle:
                handle.cancel()

    def _wake(self) -> None:
        if self._wake_at < math.inf and self._loop.time() < self._wake_at:
            self._waker = self._loop.call_soon(self._wake)
            return
        self._wake_at, self._waker = math.inf, None
        with self.input():
            pass

    def call(self, call: Call) -> None:
        if not self._closed:
            task = self._loop.create_task(self._call(call))
            self._calls.add(task)
            task.add_done_callback(self._calls.discard)

    async def _call(self, call: Call) -> None:
        try:
            value: Any = await call.run(self._device)
        except Exception as error:
            _log.error("the device's %s() raised", call.name, exc_info=error)
            with self.input() as machine:
                machine.raised(call, error)
        else:
            with self.input() as machine:
                machine.returned(call, value)

    def broken(self, path: str, reason: str) -> None:
        _log.warning("path %r begins again: %s", path, reason)


async def call_device(whose: str, name: str, start: Callable[[], Awaitable[Any]], timeout_s: float) -> Any:
    """One call outside the machine. If it raises, hangs or returns nonsense, that is a ``DeviceError``."""

    async def call() -> Any:
        try:
            return await start()
        except Exception as error:
            raise DeviceError(f"{whose}{name}() raised {type(error).__name__}: {error}") from error

    task = asyncio.create_task(call())
    try:
        # Unlike wait_for, this also returns from a call that ignores its cancellation.
        if not (await asyncio.wait([task], timeout=timeout_s))[0]:
            raise DeviceError(f"{whose}{name}() did not return within {timeout_s:g} s")
    finally:
        task.cancel()
    if wrong := wrong_result(name, task.result()):
        raise DeviceError(f"{whose}{name}() {wrong}")
    return task.result()

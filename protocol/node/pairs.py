"""How an application takes pairs from its node."""

import asyncio
import math
import secrets
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from typing import Any

from apcd.protocol.node.driver import Driver
from apcd.protocol.node.operations import checked_arguments, turns_to_z
from apcd.protocol.runtime.application import Application
from apcd.protocol.runtime.device import AXES, Axis, Qubit
from apcd.protocol.runtime.qubits import Half
from apcd.protocol.runtime.tasks import Signal, T


class Pair:
    """This node's half of Φ+, or its part of a GHZ state. No correction is left to apply.

    ``name`` is the same at the other end, and is never used again.
    """

    def __init__(self, driver: Driver, path: str, name: str, half: Half) -> None:
        self.path, self.name = path, name
        self.basis: Axis | None = half.basis
        """On a node with no memory, the axis along which it has been measured already."""
        self._driver, self._half, self._handover = driver, half, driver.machine.handovers[path]
        self._loop, self._used = asyncio.get_running_loop(), math.inf

    @property
    def is_held(self) -> bool:
        return self._half in self._handover.lent and not self._half.busy

    @property
    def fidelity(self) -> float | None:
        """What is expected of this very pair, now or when it was used up. None if that is not known."""
        return self.fidelity_after(0.0)

    def fidelity_after(self, seconds: float) -> float | None:
        """What ``fidelity`` will be if the pair is held so much longer, and nothing else disturbs it."""
        return self._half.history.fidelity(self._now + seconds) if self._half.history else None

    @property
    def age_s(self) -> float:
        """Since the oldest raw pair that went into it was heralded, until now or until it was used up."""
        return self._now - (self._half.history or self._half).born

    @property
    def _now(self) -> float:
        return min(self._loop.time(), self._used)

    async def measure(self, basis: Axis | Sequence[float]) -> int:
        """0 for the eigenvalue +1 and 1 for −1. The two ends of Φ+ agree in x and z, and differ in y.

        A vector (x, y, z) of any length names any other axis.
        """
        self._check_held()
        if not (self.basis or isinstance(basis, str)):
            self._check_any_angle("measure only along x, y and z")
            for turn in turns_to_z(basis):
                await self.rotate(*turn)
            return await self.measure("z")
        if basis not in ((self.basis,) if self.basis else AXES):
            raise ValueError(f"basis must be {self.basis or 'x, y or z'} for this pair, not {basis!r:.60}")
        self._used = self._now
        with self._driver.input() as machine:
            outcome = machine.measure(self.path, self._half, basis)
        return await self._result(outcome)

    async def rotate(self, axis: Axis, degrees: float) -> None:
        """Apply exp(−iθσ/2) to this half. ``fidelity`` goes on as if it had not been turned."""
        self._qubit()
        if axis not in AXES or not (isinstance(degrees, int | float) and abs(degrees) <= 360):
            raise ValueError(f"a turn is about x, y or z by up to 360°, not {(axis, degrees)!r:.60}")
        if degrees in (90, -90, 180):
            degrees = int(degrees)
        else:
            self._check_any_angle("turn only by 90, -90 and 180 degrees")
        with self._driver.input() as machine:
            done = machine.qubits.apply("rotate", axis, degrees, keeps=self._half)
        await self._result(done)

    async def run(self, operation: str, /, *others: "Pair", **arguments: object) -> Any:
        """One of the device's ``operations``, on this pair's qubit and those of the others."""
        pairs = (self, *others)
        if len({pair._qubit() for pair in pairs}) < len(pairs) or any(
            pair._driver is not self._driver for pair in others
        ):
            raise ValueError("an operation takes different pairs of one node")
        keywords = checked_arguments(self._driver.machine.qubits.device, operation, len(pairs), arguments)
        began = self._now

        def freed() -> None:
            for pair in pairs:
                pair._used = began
                pair._handover.returned(pair._half)

        with self._driver.input() as machine:
            result = machine.qubits.operate(operation, [pair._half for pair in pairs], keywords, freed)
        if isinstance(value := await self._result(result), ValueError):
            raise value
        return value

    def take(self) -> Qubit:
        """The device's qubit. From now on it is the application's to use and to free."""
        qubit = self._qubit()
        self._release(free=False)
        return qubit

    def free(self) -> Awaitable[None]:
        """It acts at once. The result may be awaited, as with a pair of a ``NodeClient``."""
        if self.is_held:
            self._release(free=True)
        done: asyncio.Future[None] = self._loop.create_future()
        done.set_result(None)
        return done

    def _release(self, *, free: bool) -> None:
        self._used = self._now
        with self._driver.input() as machine:
            machine.release(self.path, self._half, free=free)

    async def _result(self, signal: Signal[T]) -> T:
        await self._driver.until(lambda: signal.done)
        return signal.value

    def _qubit(self) -> Qubit:
        self._check_held()
        if self._half.qubit is None:
            raise ValueError("this node has no memory, so the pair has only an outcome: call measure")
        return self._half.qubit

    def _check_any_angle(self, can: str) -> None:
        if not self._driver.machine.qubits.device.any_angle:
            raise ValueError(f"this node can {can}: its device does not set any_angle")

    def _check_held(self) -> None:
        if not self.is_held:
            raise ValueError(
                f"pair {self.name} is gone: it was measured, taken or freed, or its loop moved on"
            )


def random_basis(name: str) -> Axis:
    """As in BB84."""
    return "x" if secrets.randbits(1) else "z"


async def pairs_of(
    driver: Driver, path: str, hold: int, basis: Callable[[str], Axis]
) -> AsyncGenerator[Pair, None]:
    if hold < 1:
        raise ValueError(f"hold must be 1 or more, not {hold}")
    coming: deque[Pair] = deque()
    handed: list[Pair] = []
    application = Application(lambda name, half: coming.append(Pair(driver, path, name, half)), basis, hold)
    handover = driver.machine.handovers[path]

    def is_replaced() -> bool:
        return handover.application is not application

    with driver.input() as machine:
        machine.attach(path, application)
    try:
        while True:
            handed = [pair for pair in handed if pair.is_held]
            if len(handed) >= hold:
                handed.pop(0).free()
            await driver.until(lambda: bool(coming) or is_replaced())
            if is_replaced():
                return
            handed.append(coming.popleft())
            yield handed[-1]
    finally:
        if not is_replaced():
            with driver.input() as machine:
                machine.attach(path, None)

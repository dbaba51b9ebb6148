"""How an application takes pairs from its node."""

import secrets
from collections import deque
from collections.abc import AsyncIterator, Callable

from apcd.protocol.node.driver import Driver
from apcd.protocol.runtime.application import Application
from apcd.protocol.runtime.device import AXES, Axis, Qubit
from apcd.protocol.runtime.qubits import Half


class Pair:
    """This node's half of Φ+, or its part of a GHZ state. No correction is left to apply.

    ``name`` is the same at the other end, and is never used again.
    """

    def __init__(self, driver: Driver, path: str, name: str, half: Half) -> None:
        self.path, self.name = path, name
        self.basis: Axis | None = half.basis
        """On a node with no memory, the axis along which it has been measured already."""
        self._driver, self._half, self._handover = driver, half, driver.machine.handovers[path]

    @property
    def is_held(self) -> bool:
        return self._half in self._handover.lent and not self._half.busy

    async def measure(self, basis: Axis) -> int:
        """0 for the eigenvalue +1 and 1 for −1. The two ends of Φ+ agree in x and z, and differ in y."""
        self._check_held()
        if basis not in ((self.basis,) if self.basis else AXES):
            raise ValueError(f"basis must be {self.basis or 'x, y or z'} for this pair, not {basis!r}")
        with self._driver.input() as machine:
            outcome = machine.measure(self.path, self._half, basis)
        await self._driver.until(lambda: outcome.done)
        return outcome.value

    def take(self) -> Qubit:
        """The device's qubit. From now on it is the application's to use and to free."""
        self._check_held()
        if (qubit := self._half.qubit) is None:
            raise ValueError("this node has no memory, so the pair has only an outcome: call measure")
        with self._driver.input() as machine:
            machine.release(self.path, self._half, free=False)
        return qubit

    def free(self) -> None:
        if self.is_held:
            with self._driver.input() as machine:
                machine.release(self.path, self._half, free=True)

    def _check_held(self) -> None:
        if not self.is_held:
            raise ValueError(
                f"pair {self.name} is gone: it was measured, taken or freed, or its loop moved on"
            )


def random_basis(name: str) -> Axis:
    """As in BB84."""
    return "x" if secrets.randbits(1) else "z"


async def pairs_of(driver: Driver, path: str, hold: int, basis: Callable[[str], Axis]) -> AsyncIterator[Pair]:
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

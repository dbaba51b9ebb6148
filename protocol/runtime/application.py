"""Where a path's finished pairs go."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from apcd.protocol.runtime.device import Axis
from apcd.protocol.runtime.qubits import Half, Qubits
from apcd.protocol.runtime.tasks import Signal


class Application(NamedTuple):
    take: Callable[[str, Half], None]
    """Gets each pair's name and corrected half. It must not call the machine before it returns."""
    basis: Callable[[str], Axis]
    """On a node with no memory, the axis along which to measure the pair of this name."""
    hold: int = 1
    """The path pauses while the application has this many pairs."""
    floor: float = 0.0
    """A pair whose expected fidelity is lower, or unknown, is dropped. Both ends must set the same."""
    together: bool = False
    """``hold`` pairs are handed over at once, when each meets the floor. Both ends must set the same."""


@dataclass
class Handover:
    """It outlasts changes of plan, as do the pairs that the application has."""

    qubits: Qubits
    application: Application | None = None
    lent: set[Half] = field(default_factory=set)
    _changed: Signal[None] = field(default_factory=Signal)

    async def room(self) -> None:
        while self.application and len(self.lent) >= self.application.hold:
            await self._changed

    @property
    def holds_several(self) -> bool:
        return self.application is not None and self.application.hold > 1

    def basis(self, name: str) -> Axis | None:
        return self.application.basis(name) if self.application else None

    def take(self, name: str, half: Half) -> None:
        """With no application the half keeps its owner."""
        if self.application and half.owner:
            half.disown()
            half.owner = None
            self.lent.add(half)
            self.application.take(name, half)

    def attach(self, application: Application | None) -> None:
        """Frees what the last one still had."""
        self.application = application
        for half in self.lent:
            self.qubits.free(half)
        self.lent.clear()
        self._wake()

    def returned(self, half: Half) -> None:
        self.lent.discard(half)
        self._wake()

    def _wake(self) -> None:
        changed, self._changed = self._changed, Signal()
        changed.set(None)

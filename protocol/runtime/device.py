"""What a lab writes: the few calls that touch its hardware.

The names follow QuTech's ``qlink-interface`` where it has one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from enum import Enum
from typing import Literal, NamedTuple

from msgspec import Struct

Axis = Literal["x", "y", "z"]
AXES: tuple[Axis, ...] = ("x", "y", "z")

Qubit = Hashable
"""Whatever the device calls one of its qubits, except None. The runtime only hands it back."""


class BellState(Enum):
    PHI_PLUS = 0
    PHI_MINUS = 1
    PSI_PLUS = 2
    PSI_MINUS = 3


class Rotation(NamedTuple):
    axis: Axis
    degrees: int


class Declared(NamedTuple):
    """A method that applications may run: qubits by position, then annotated plain arguments by keyword.

    It returns a plain value. If it raises ``ValueError``, it must have left the qubits as they were.
    """

    frees: bool = False
    """Whether its qubits are free after it."""


class CreateRequest(Struct, frozen=True, kw_only=True):
    """One end's request for a raw pair."""

    link: str
    partner: str
    name: str
    """The link attempts only while both of its ends ask for the same name."""
    alpha: float | None = None
    """The bright-state population, on a single-click link."""
    max_attempts: int | None = None
    """A cut-off, for the real-time hardware to keep."""
    basis: Axis | None = None
    """For a device with no memory: measure the photon at once, along this axis."""
    modes: int = 1
    """Make this many attempts at once, and keep the first pair. Attempts are counted mode by mode."""


class Herald(Struct, frozen=True, kw_only=True):
    """How a request ended. With neither ``qubit`` nor ``outcome``, it made no pair."""

    attempts: int
    qubit: Qubit | None = None
    bell_state: BellState = BellState.PHI_PLUS
    """The same at both ends. The runtime corrects for it."""
    outcome: int | None = None
    """In place of ``qubit``, if the request had a ``basis``."""

    @property
    def made_pair(self) -> bool:
        return self.qubit is not None or self.outcome is not None


class Device(ABC):
    """One node's hardware. Calls on different qubits may overlap, and calls on one qubit never do."""

    memory_qubits: int | None = None
    """How many qubits it holds at once, the one that attempts included. None sets no limit."""
    interfaces: int | None = None
    """How many links it can attempt at once."""
    links: Collection[str] | None = None
    """The links that it has. None accepts any."""
    modes: Mapping[str, int] = {}
    """By link, how many attempts it can make at once, for one request or for several. The default is 1."""
    any_angle: bool = False
    """Whether ``rotate`` takes any angle. Applications can then measure along any axis."""
    operations: Mapping[str, Declared] = {}
    """By the method's name, what an application may run on its own qubits."""
    tell_runtime: Callable[[str, bool], object] | None = None
    """The runtime sets it, for ``calibrating``."""

    async def open(self) -> None:  # noqa: B027
        """Get ready, with every qubit free. The last process may have been killed in mid-work."""

    async def close(self) -> None:  # noqa: B027
        """Stop the hardware. It is also called after a fault."""

    async def calibrate(self, link: str) -> None:  # noqa: B027
        """Calibrate this end within the link's ``calibrate_s``, also if the other end does not join in."""

    @contextmanager
    def calibrating(self, link: str) -> Iterator[None]:
        """For a calibration that nobody asked for: all work on the link pauses while the block lasts."""
        tell = self.tell_runtime or (lambda *_: None)
        tell(link, True)
        try:
            yield
        finally:
            tell(link, False)

    @abstractmethod
    async def create(self, request: CreateRequest) -> Herald:
        """Wait for the partner's request, and attempt until a herald, ``max_attempts`` or ``stop``."""

    @abstractmethod
    async def stop(self, request: CreateRequest) -> None:
        """Make ``create`` return soon for this request, if it has not already."""

    @abstractmethod
    async def rotate(self, qubit: Qubit, axis: Axis, degrees: int) -> None:
        """Apply exp(−iθσ/2), where θ is 90, −90 or 180 degrees. With ``any_angle`` it is any float."""

    @abstractmethod
    async def cnot(self, control: Qubit, target: Qubit) -> None: ...

    @abstractmethod
    async def measure(self, qubit: Qubit, basis: Axis) -> int:
        """Return 0 for the eigenvalue +1 and 1 for −1. The qubit is then free."""

    @abstractmethod
    async def free(self, qubit: Qubit) -> None: ...

    async def store(self, qubit: Qubit) -> Qubit | Literal[False]:
        """Move a qubit to where it survives further attempts, and return its new name.

        False says that its state was lost. It keeps its name, and is freed as usual.
        """
        return qubit

    async def purify(self, keep: Qubit, sacrifice: Qubit, rotations: tuple[Rotation, ...]) -> int:
        """One end's part of a round. ``rotations`` is empty, or has one for each qubit."""
        for qubit, rotation in zip((keep, sacrifice), rotations, strict=False):
            await self.rotate(qubit, *rotation)
        await self.cnot(keep, sacrifice)
        return await self.measure(sacrifice, "z")

    async def bell_measure(self, left: Qubit, right: Qubit) -> BellState | None:
        """Measure and free both qubits. None says that the measurement failed."""
        await self.cnot(left, right)
        minus = await self.measure(left, "x")
        return BellState(2 * await self.measure(right, "z") + minus)

    async def fuse(self, keep: Qubit, other: Qubit) -> int | None:
        """Merge an arm into a GHZ state, and free ``other``. None says that the merge failed."""
        await self.cnot(keep, other)
        return await self.measure(other, "z")

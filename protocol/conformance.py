"""A check that a device class keeps the promises of ``Device``, on the two ends of one real link.

The link and the gates may be noisy. Each correlation need only have the right sign, beyond doubt.
"""

import asyncio
import contextlib
import itertools
import math
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from apcd.protocol.device import AXES, Axis, BellState, CreateRequest, Device, Herald, Qubit, Rotation
from apcd.protocol.runtime.qubits import Half, wrong_result

T = TypeVar("T")

_SIGN = {"x": 0, "y": 1, "z": 0}
"""Whether the two ends of Φ+ differ."""
_CYCLES: tuple[tuple[Axis, Axis, Axis], ...] = (("x", "y", "z"), ("y", "z", "x"), ("z", "x", "y"))
_STANDARD_ERRORS = 3.0


class _BrokenPromiseError(Exception):
    pass


async def check_devices(
    ends: dict[str, Device],
    link: str,
    *,
    alpha: float | None = None,
    pairs: int = 100,
    timeout_s: float = 10.0,
) -> list[str]:
    """What is wrong, or nothing. ``ends`` has the two devices by their nodes' names.

    It makes up to 30 times ``pairs`` raw pairs, each within ``timeout_s``. Noisier hardware needs more.
    """
    if len(ends) != 2:
        raise ValueError(f"a link has two ends, not {len(ends)}")
    bench, problems = _Bench(ends, link, alpha, pairs, timeout_s), []
    for what, check in bench.checks():
        try:
            for device in bench.devices:
                await bench.call("open", device.open())
            await check()
        except _BrokenPromiseError as error:
            problems.append(f"{what}: {error}")
        finally:
            for task in bench.tasks:
                task.cancel()
            for device in bench.devices:
                with contextlib.suppress(_BrokenPromiseError):
                    await bench.call("close", device.close())
        if problems and what == "raw pairs":
            break  # All else rests on them.
    return problems


class _Bench:
    def __init__(
        self, ends: dict[str, Device], link: str, alpha: float | None, pairs: int, timeout_s: float
    ) -> None:
        self._nodes, self.devices = list(ends), list(ends.values())
        self._link, self._alpha, self._pairs, self._timeout_s = link, alpha, pairs, timeout_s
        self._names = (f"check/{number}" for number in itertools.count())
        self.tasks: set[asyncio.Task[Any]] = set()

    def checks(self) -> list[tuple[str, Callable[[], Awaitable[None]]]]:
        checks: list[tuple[str, Callable[[], Awaitable[None]]]]
        checks = [("raw pairs", self._raw), ("stop", self._stop), ("max_attempts", self._limit)]
        memory = min(math.inf if each.memory_qubits is None else each.memory_qubits for each in self.devices)
        if memory >= 1:
            checks += [("free", self._free), ("rotate", self._rotate)]
        if memory >= 2:
            checks += [("purify", self._purify), ("bell_measure", self._swap)]
        return checks

    async def call(self, name: str, work: Awaitable[T]) -> T:
        try:
            value = await asyncio.wait_for(work, self._timeout_s)
        except TimeoutError:
            raise _BrokenPromiseError(f"{name}() did not return within {self._timeout_s:g} s") from None
        except _BrokenPromiseError:
            raise
        except Exception as error:
            raise _BrokenPromiseError(f"{name}() raised {type(error).__name__}: {error}") from None
        if wrong := wrong_result(name, value):
            raise _BrokenPromiseError(f"{name}() {wrong}")
        return value

    def _ask(
        self, end: int, name: str, basis: Axis = "z", limit: int | None = None
    ) -> tuple[CreateRequest, "asyncio.Task[Herald]"]:
        device = self.devices[end]
        request = CreateRequest(
            link=self._link,
            partner=self._nodes[1 - end],
            name=name,
            alpha=self._alpha,
            max_attempts=limit,
            basis=basis if device.memory_qubits == 0 else None,
        )
        task = asyncio.ensure_future(device.create(request))
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return request, task

    async def _pair(self, basis: Axis = "z") -> list[Half]:
        name = next(self._names)
        heralds = [
            await self.call("create", task) for _, task in [self._ask(end, name, basis) for end in (0, 1)]
        ]
        if not all(herald.made_pair and herald.attempts >= 1 for herald in heralds):
            raise _BrokenPromiseError(
                "create() returned with no pair, or with no attempt, though nothing stopped it"
            )
        if heralds[0].bell_state != heralds[1].bell_state:
            raise _BrokenPromiseError("the two ends were told different Bell states")
        halves = [Half(herald.qubit, herald.bell_state, outcome=herald.outcome) for herald in heralds]
        halves[1].correct(heralds[1].bell_state)
        return halves

    async def _two_pairs(self) -> tuple[list[Half], list[Half]]:
        first = await self._pair()
        for half, device in zip(first, self.devices, strict=True):
            half.qubit = await self.call("store", device.store(half.qubit))
        return first, await self._pair()

    async def _parity(self, halves: list[Half], *bases: Axis) -> int:
        parity = 0
        for half, device, basis in zip(halves, self.devices, bases, strict=True):
            read = half.outcome
            if read is None:
                read = await self.call("measure", device.measure(half.qubit, basis))
            parity ^= int(read) ^ half.flip(basis)
        return parity

    async def _mostly(self, what: str, trial: Callable[..., Awaitable[bool | None]], *arguments: Any) -> None:
        """A trial that returns None does not count."""
        right = total = 0
        for _ in range(self._pairs):
            if (outcome := await trial(*arguments)) is not None:
                right, total = right + outcome, total + 1
            if 2 * right - total > (_STANDARD_ERRORS + 1) * math.sqrt(total):
                return
        if 2 * right - total <= _STANDARD_ERRORS * math.sqrt(total):
            raise _BrokenPromiseError(f"{what} in only {right} of {total} trials")

    async def _raw(self) -> None:
        async def trial(basis: Axis) -> bool:
            return await self._parity(await self._pair(basis), basis, basis) == _SIGN[basis]

        for basis in AXES:
            await self._mostly(f"the outcomes along {basis} fitted the heralded Bell state", trial, basis)

    async def _stop(self) -> None:
        for wait_s in (0.0, min(0.2, self._timeout_s)):
            asked = [self._ask(end, next(self._names)) for end in (0, 1)]
            await asyncio.sleep(wait_s)
            for device, (request, task) in zip(self.devices, asked, strict=True):
                await self.call("stop", device.stop(request))
                if (await self.call("create", task)).made_pair:
                    raise _BrokenPromiseError(
                        "the link made a pair though its ends asked for different names"
                    )
                await self.call("stop", device.stop(request))  # A late one must do no harm.
        await self._parity(await self._pair(), "z", "z")

    async def _limit(self) -> None:
        for _ in range(10):
            name = next(self._names)
            (_, limited), (request, other) = self._ask(0, name, limit=1), self._ask(1, name)
            heralds = [await self.call("create", limited)]
            await self.call("stop", self.devices[1].stop(request))
            heralds.append(await self.call("create", other))
            if heralds[0].attempts > 1:
                raise _BrokenPromiseError(f"create() made {heralds[0].attempts} attempts for a limit of 1")
            await self._free_all([herald.qubit for herald in heralds])

    async def _free(self) -> None:
        for _ in range(1 + max(device.memory_qubits or 8 for device in self.devices)):
            await self._free_all([half.qubit for half in await self._pair()])

    async def _free_all(self, qubits: list[Qubit | None]) -> None:
        for qubit, device in zip(qubits, self.devices, strict=True):
            if qubit is not None:
                await self.call("free", device.free(qubit))

    async def _rotate(self) -> None:
        """A quarter turn about x takes y to z, the opposite one takes it to −z, and a half turn to −y."""

        async def trial(end: int, axis: Axis, degrees: int, before: Axis, after: Axis) -> bool:
            halves = await self._pair()
            await self.call("rotate", self.devices[end].rotate(halves[end].qubit, axis, degrees))
            if degrees != 180:
                halves[end].turn(axis)
            bases = (after, before) if end == 0 else (before, after)
            return await self._parity(halves, *bases) == _SIGN[before] ^ (degrees != 90)

        for end, (axis, before, after), degrees in itertools.product((0, 1), _CYCLES, (90, -90, 180)):
            what = f"at {self._nodes[end]}, {degrees}° about {axis} gave the right state"
            await self._mostly(what, trial, end, axis, degrees, before, before if degrees == 180 else after)

    async def _purify(self) -> None:
        async def trial(basis: Axis) -> bool | None:
            keeps, sacrifices = await self._two_pairs()
            differ = 0
            for device, keep, other, degrees in zip(self.devices, keeps, sacrifices, (90, -90), strict=True):
                turns = (Rotation("x", degrees),) * 2
                read = await self.call("purify", device.purify(keep.qubit, other.qubit, turns))
                keep.turn("x")
                other.turn("x")
                keep.z ^= other.z
                differ ^= int(read) ^ keep.x ^ other.x
            parity = await self._parity(keeps, basis, basis)
            return None if differ else parity == _SIGN[basis]

        for basis in ("x", "z"):
            await self._mostly(f"a pair that passed a round was right along {basis}", trial, basis)

    async def _swap(self) -> None:
        """Both ends measure the same two pairs, so they must find the same state."""

        async def trial(bit: int) -> bool | None:
            one, other = await self._two_pairs()
            states = [
                await self.call("bell_measure", device.bell_measure(first.qubit, second.qubit))
                for device, first, second in zip(self.devices, one, other, strict=True)
            ]
            found: list[BellState] = [state for state in states if state is not None]
            if len(found) < 2:
                return None
            return (
                not (found[0].value ^ found[1].value ^ one[0].heralded.value ^ other[0].heralded.value) & bit
            )

        await self._mostly("the two ends agreed on Φ or Ψ", trial, 2)
        await self._mostly("the two ends agreed on + or −", trial, 1)

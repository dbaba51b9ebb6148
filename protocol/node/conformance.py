"""A check that a device class keeps the promises of ``Device``, on the two ends of one real link.

A mistake that both ends make cancels if they are only compared with each other. So one end is checked at a
time. The other measures its half of each pair, which leaves this end's half in a known state, and each
operation must then follow its truth table along z and along x. Those two tables fix it.

The link and the gates may be noisy. Each claim need only hold more often than not, beyond doubt.
"""

import asyncio
import inspect
import itertools
import math
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import Any

from apcd.protocol.errors import DeviceError
from apcd.protocol.node.driver import call_device
from apcd.protocol.runtime.device import AXES, Axis, CreateRequest, Device, Herald, Qubit, Rotation
from apcd.protocol.runtime.qubits import Half

_Claims = dict[str, bool]
"""Whether each held in one trial. An operation that says it failed makes none."""

_TABLES: tuple[Axis, ...] = ("z", "x")
_TURNS = [Rotation("x", 90), Rotation("y", 90), Rotation("z", 90), Rotation("x", -90), Rotation("z", -90)]
"""Those that the runtime gives to ``purify``."""
_STANDARD_ERRORS = 3.0  # A coin passes one look in 700.
_MOST_STORES = 100  # Storing that works one time in ten then all but never gives up.
_TRIES_PER_TRIAL = 8
"""Enough for a Bell measurement that has four results and fails half of the time."""
_REPEATS = 10
"""For a promise that noise cannot break, but that a device may keep by chance."""
_PAIRLESS_S = 0.2
"""How long a request that must make no pair is left open."""


async def check_devices(
    ends: dict[str, Device],
    link: str,
    *,
    alpha: float | None = None,
    pairs: int = 400,
    timeout_s: float = 10.0,
) -> list[str]:
    """What is wrong, or nothing. ``ends`` has the two devices by their nodes' names.

    Each claim gets up to ``pairs`` trials, and noisier hardware needs more. Each call gets ``timeout_s``.
    """
    if len(ends) != 2:
        raise ValueError(f"a link has two ends, not {len(ends)}")
    one, other = (_End(node, device, link, alpha, pairs, timeout_s) for node, device in ends.items())
    one.partner, other.partner = other, one
    if problem := await one.run(one.raw):
        return [f"raw pairs: {problem}"]  # All else rests on them.
    return [
        f"{what} at {end.node}: {problem}"
        for end in (one, other)
        for what, check in end.checks()
        if (problem := await end.run(check))
    ]


class _End:
    partner: "_End"

    def __init__(
        self, node: str, device: Device, link: str, alpha: float | None, pairs: int, timeout_s: float
    ) -> None:
        self.node, self._device = node, device
        self._link, self._alpha, self._pairs, self._timeout_s = link, alpha, pairs, timeout_s
        self._names = (f"check/{node}/{number}" for number in itertools.count())
        self._tasks: set[asyncio.Task[Herald]] = set()

    @property
    def _memory(self) -> int:
        """A device with no limit is tried as one of eight qubits."""
        return 8 if self._device.memory_qubits is None else self._device.memory_qubits

    def checks(self) -> Iterator[tuple[str, Callable[[], Awaitable[None]]]]:
        kind, ends = type(self._device), (self, self.partner)
        yield from (("stop", self._stop), ("max_attempts", self._limit))
        if all(min(end._device.modes.get(self._link, 1), end._memory or 2) >= 2 for end in ends):
            yield "modes", self._modes
        if kind.close is not Device.close:
            yield "close", self._close
        if kind.calibrate is not Device.calibrate:
            yield "calibrate", self._calibrate
        if self._memory >= 1:
            if kind.open is not Device.open:
                yield "open", self._open
            yield from (("free", self._free), ("rotate", self._rotate))
            if self._device.any_angle:
                yield "any_angle", self._any_angle
            for name in self._device.operations:
                yield name, partial(self._declared, name)
        if self._memory >= 2:
            trials = {"store": self._store, "cnot": self._cnot, "bell_measure": self._swap}
            for what, trial in (trials | {"fuse": partial(self._merge, "fuse")}).items():
                yield what, partial(self._by_tables, trial)
            yield "purify", self._purify

    async def run(self, check: Callable[[], Awaitable[None]]) -> str | None:
        """On devices that are opened for it, so that one check's fault does not spoil the next."""
        problems = []
        try:
            for end in (self, self.partner):
                await end._call("open")
            await check()
        except DeviceError as error:
            problems.append(str(error))
        finally:
            for end in (self, self.partner):
                for task in end._tasks:
                    task.cancel()
                try:
                    await end._call("close")
                except DeviceError as error:
                    problems.append(str(error))
        return problems[0] if problems else None

    # Calls

    async def _call(self, name: str, *arguments: object) -> Any:
        return await call_device("", name, lambda: getattr(self._device, name)(*arguments), self._timeout_s)

    async def _herald(self, task: Awaitable[Herald]) -> Herald:
        herald: Herald = await call_device("", "create", lambda: task, self._timeout_s)
        return herald

    def _ask(self, name: str, basis: Axis = "z", **fields: Any) -> tuple[CreateRequest, asyncio.Task[Herald]]:
        request = CreateRequest(
            link=self._link,
            partner=self.partner.node,
            name=name,
            alpha=self._alpha,
            basis=None if self._memory else basis,
            **fields,
        )
        task = asyncio.ensure_future(self._device.create(request))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return request, task

    def _order(self, basis: Axis, **fields: Any) -> list[asyncio.Task[Herald]]:
        name = next(self._names)
        return [end._ask(name, basis, **fields)[1] for end in (self, self.partner)]

    async def _collect(self, tasks: list[asyncio.Task[Herald]], basis: Axis) -> tuple[Herald, int]:
        """This end's herald, and what its half must read along ``basis``. The partner reads its own."""
        # Together, since an end whose partner has raised waits for ever.
        own, other = await asyncio.gather(*map(self._herald, tasks))
        for end, herald in ((self, own), (self.partner, other)):
            if (herald.qubit if end._memory else herald.outcome) is None or herald.attempts < 1:
                lacks = "attempt" if herald.attempts < 1 else "qubit" if end._memory else "outcome"
                raise DeviceError(f"create() returned with no {lacks}, though nothing stopped it")
        if own.bell_state != other.bell_state:
            raise DeviceError("the two ends were told different Bell states")
        frame = Half(None, own.bell_state, self._link)
        frame.correct(own.bell_state)
        # The halves of Φ+ differ along y only.
        return own, await self.partner._read(other, basis) ^ frame.flip(basis) ^ (basis == "y")

    async def _read(self, herald: Herald, basis: Axis) -> int:
        return int(await self._call("measure", herald.qubit, basis) if self._memory else herald.outcome or 0)

    async def _qubit(self, basis: Axis, turn: Rotation | None = None) -> tuple[Qubit, int]:
        """A qubit, and what it must read along ``basis`` after the turn."""
        flip = False
        if turn and turn.axis != basis:
            if turn.degrees == 180:
                flip = True
            else:  # A quarter turn about x takes y to z, and z to −y.
                basis = next(axis for axis in AXES if axis not in (turn.axis, basis))
                flip = (turn.axis + basis in "xyzx") != (turn.degrees == 90)
        herald, bit = await self._collect(self._order(basis), basis)
        return herald.qubit, bit ^ flip

    async def _two_qubits(self, basis: Axis, *turns: Rotation) -> tuple[Qubit, Qubit, int, int]:
        for _ in range(_MOST_STORES):
            fresh, first_bit = await self._qubit(basis, *turns[:1])
            if (first := await self._call("store", fresh)) is not False:
                break
            await self._call("free", fresh)
        else:
            raise DeviceError(f"store() failed {_MOST_STORES} times in a row")
        second, second_bit = await self._qubit(basis, *turns[1:])
        return first, second, first_bit, second_bit

    async def _mostly(self, trial: Callable[..., Awaitable[_Claims]], *arguments: Any) -> None:
        """Repeat the trial until each claim is beyond doubt. One about a rare result may stay open."""
        right, total, proven = Counter[str](), Counter[str](), set[str]()
        for _ in range(_TRIES_PER_TRIAL * self._pairs):
            for claim, held in (await trial(*arguments)).items():
                right[claim] += held
                total[claim] += 1
                errors = (2 * right[claim] - total[claim]) / math.sqrt(total[claim])
                is_last = total[claim] >= self._pairs
                if errors > _STANDARD_ERRORS + (not is_last):  # Looking at every trial needs a higher bar.
                    proven.add(claim)
                elif is_last and claim not in proven:
                    raise DeviceError(f"{claim} in only {right[claim]} of {total[claim]} trials")
            if proven and len(proven) == len(total):
                return
        if not proven:
            raise DeviceError(f"it failed in most of {_TRIES_PER_TRIAL * self._pairs} trials")

    # Pairs

    async def raw(self) -> None:
        async def trial(basis: Axis) -> _Claims:
            herald, bit = await self._collect(self._order(basis), basis)
            claim = f"the outcomes along {basis} fitted the heralded {herald.bell_state.name}"
            return {claim: await self._read(herald, basis) == bit}

        for end in (self, self.partner):
            if end._device.links is not None and self._link not in end._device.links:
                raise DeviceError(f"{self._link!r} is not in the links of {end.node}")
        for basis in AXES:
            await self._mostly(trial, basis)

    async def _discard(self, herald: Herald) -> None:
        if herald.qubit is not None:
            await self._call("free", herald.qubit)

    async def _end_request(self, request: CreateRequest, task: asyncio.Task[Herald]) -> Herald:
        await self._call("stop", request)
        await self._discard(herald := await self._herald(task))
        return herald

    async def _stop(self) -> None:
        for wait_s in (0.0, min(_PAIRLESS_S, self._timeout_s)):
            asked = {end: end._ask(next(self._names)) for end in (self, self.partner)}
            await asyncio.sleep(wait_s)
            for end, (request, task) in asked.items():
                if (await end._end_request(request, task)).made_pair:
                    raise DeviceError("the link made a pair though its ends asked for different names")
                await end._call("stop", request)  # A late one must do no harm.
        await self._discard((await self._collect(self._order("z"), "z"))[0])

    async def _limit(self) -> None:
        for _ in range(_REPEATS):
            name = next(self._names)
            (_, limited), other = self._ask(name, max_attempts=1), self.partner._ask(name)
            await self._discard(herald := await self._herald(limited))
            await self.partner._end_request(*other)
            if herald.attempts > 1:
                raise DeviceError(f"create() made {herald.attempts} attempts for a limit of 1")

    async def _modes(self) -> None:
        async def fits(tasks: list[asyncio.Task[Herald]]) -> bool:
            herald, bit = await self._collect(tasks, "z")
            return await self._read(herald, "z") == bit

        async def trial() -> _Claims:
            orders, returned = [self._order("z"), self._order("z")], list[asyncio.Task[Herald]]()
            for task in itertools.chain(*orders):
                task.add_done_callback(returned.append)
            claims = {
                f"request {n} of two got its own pair": await fits(one) for n, one in enumerate(orders, 1)
            }
            await asyncio.sleep(0)  # For the last callback.
            is_first = [returned.index(one) < returned.index(two) for one, two in zip(*orders, strict=True)]
            if is_first[0] != is_first[1]:
                raise DeviceError("the two ends returned their heralds in different orders")
            return claims | {"a request for two modes got its pair": await fits(self._order("z", modes=2))}

        await self._mostly(trial)

    async def _close(self) -> None:
        name = next(self._names)
        _, task = self._ask(name)
        await asyncio.sleep(0)
        task.cancel()
        await self._call("close")
        other = self.partner._ask(name)
        await asyncio.sleep(min(_PAIRLESS_S, self._timeout_s))
        herald = await self.partner._end_request(*other)
        await self._call("open")
        if herald.made_pair:
            raise DeviceError("the link made a pair after close()")

    async def _calibrate(self) -> None:
        """The other end may be away. Pairs must be good afterwards."""
        await self._call("calibrate", self._link)
        await asyncio.gather(*(end._call("calibrate", self._link) for end in (self, self.partner)))
        await self.raw()

    async def _open(self) -> None:
        for _ in range(self._memory + 1):
            await self._qubit("z")
            await self._call("close")
            await self._call("open")

    async def _free(self) -> None:
        for _ in range(self._memory + 1):
            await self._call("free", (await self._qubit("z"))[0])

    # Operations

    async def _reads(self, qubit: Qubit, basis: Axis, bit: int) -> bool:
        return bool(await self._call("measure", qubit, basis) == bit)

    async def _by_tables(self, trial: Callable[..., Awaitable[_Claims]], *arguments: Any) -> None:
        for basis in _TABLES:
            await self._mostly(trial, basis, *arguments)

    async def _rotate(self) -> None:
        async def trial(basis: Axis, turn: Rotation) -> _Claims:
            qubit, bit = await self._qubit(basis, turn)
            await self._call("rotate", qubit, *turn)
            claim = f"{turn.degrees}° about {turn.axis} gave the right state along {basis}"
            return {claim: await self._reads(qubit, basis, bit)}

        for axis, degrees in itertools.product(AXES, (90, -90, 180)):
            await self._by_tables(trial, Rotation(axis, degrees))

    async def _any_angle(self) -> None:
        """Odd turns that add up to a quarter turn. Rounded to quarter turns, they would make none."""

        async def trial(basis: Axis, axis: Axis, parts: tuple[float, ...]) -> _Claims:
            qubit, bit = await self._qubit(basis, Rotation(axis, 90))
            for degrees in parts:
                await self._call("rotate", qubit, axis, degrees)
            claim = f"turns of {parts}° about {axis} made a quarter turn along {basis}"
            return {claim: await self._reads(qubit, basis, bit)}

        for axis in AXES:
            await self._by_tables(trial, axis, (37.5, 37.5, 37.5, -22.5))

    async def _declared(self, name: str) -> None:
        """What it does is the lab's to know. One that takes a single qubit and needs no more is run."""
        if not callable(method := getattr(self._device, name, None)):
            raise DeviceError("it is in operations, but is no method")
        try:
            inspect.signature(method).bind("qubit")
        except TypeError:
            return
        for _ in range(self._memory + 1):  # One that keeps what it says it frees fills the memory.
            await self._call(name, qubit := (await self._qubit("z"))[0])
            if not self._device.operations[name].frees:
                await self._call("free", qubit)

    async def _store(self, basis: Axis) -> _Claims:
        stored, other, bit, _ = await self._two_qubits(basis)
        await self._call("free", other)
        return {f"a stored qubit kept its state along {basis}": await self._reads(stored, basis, bit)}

    async def _cnot(self, basis: Axis) -> _Claims:
        """A parity rests on three readouts, so this shows one that is inverted at both ends."""
        control, target, one, other = await self._two_qubits(basis)
        await self._call("cnot", control, target)
        bits = (one, one ^ other) if basis == "z" else (one ^ other, other)
        # Calls on different qubits may overlap.
        held = await asyncio.gather(self._reads(control, basis, bits[0]), self._reads(target, basis, bits[1]))
        claims = (f"measure() along {basis} was right for the {which}" for which in ("control", "target"))
        return dict(zip(claims, held, strict=True))

    async def _swap(self, basis: Axis) -> _Claims:
        left, right, one, other = await self._two_qubits(basis)
        if (state := await self._call("bell_measure", left, right)) is None:
            return {}
        part, bit = ("Φ or Ψ", state.value >> 1) if basis == "z" else ("+ or −", state.value & 1)
        return {f"the result {state.name} was right as to {part}": bit == one ^ other}

    async def _purify(self) -> None:
        for turns in ((), *itertools.pairwise(_TURNS + _TURNS[:1])):
            await self._by_tables(partial(self._merge, "purify"), turns)

    async def _merge(self, name: str, basis: Axis, *turns: tuple[Rotation, ...]) -> _Claims:
        """A round and a fusion are both a CNOT whose target is read along z."""
        keep, target, one, other = await self._two_qubits(basis, *itertools.chain(*turns))
        if (outcome := await self._call(name, keep, target, *turns)) is None:
            await self._call("free", keep)
            return {}
        given = "".join(
            f", given {a.degrees}° about {a.axis} and {b.degrees}° about {b.axis},"
            for a, b in filter(None, turns)
        )
        kept = await self._reads(keep, basis, one if basis == "z" else one ^ other)
        claims = {f"the kept qubit{given} was right along {basis}": kept}
        return claims | {f"the outcome{given} was right": outcome == one ^ other} if basis == "z" else claims

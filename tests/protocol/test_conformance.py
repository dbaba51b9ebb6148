"""Each broken device is at both ends of the link, as in a lab, where a mistake can cancel."""

import asyncio

import pytest
from msgspec import structs

from apcd.core.network.node import Node
from apcd.protocol import BellState, Device, Herald, check_devices
from apcd.protocol.runtime.device import Rotation
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from tests.virtual import line


async def problems(kind, other=None, memory=(2, 2), pairs=30, timeout_s=10.0, **link):
    nodes = [Node(name=name, memory_qubits=qubits) for name, qubits in zip("ab", memory, strict=True)]
    network = line("ab", *nodes, **{"attempt_s": 1e-9, "efficiency": 0.3} | link)
    lab = Lab(network, asyncio.get_running_loop(), 0)
    ends = {"a": kind(lab, "a"), "b": (other or kind)(lab, "b")}
    return await check_devices(ends, "ab", pairs=pairs, timeout_s=timeout_s)


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr("apcd.protocol.node.conformance._PAIRLESS_S", 0.005)


def broken(method, *, given=lambda *arguments: arguments, returns=lambda value: value, base=VirtualDevice):
    """A device of which one method gets other arguments, or returns another value."""

    async def changed(self, *arguments):
        return returns(await getattr(base, method)(self, *given(*arguments)))

    return type("Broken", (base,), {method: changed})


def with_method(name, method):
    return type("Broken", (VirtualDevice,), {name: method})


def changed_request(**fields):
    return broken("create", given=lambda request: [structs.replace(request, **fields)])


def changed_herald(**fields):
    return broken("create", returns=lambda herald: structs.replace(herald, **fields))


async def test_a_calibration_must_return_by_itself_and_leave_the_link_working():
    async def waits_for_ever(self, link):
        await asyncio.Event().wait()

    async def breaks_the_link(self, link):
        self._lab.change(line("ab", f0=0.25, attempt_s=1e-9).link(link))

    for method, words in (
        (waits_for_ever, "calibrate() did not return"),
        (breaks_the_link, "outcomes along"),
    ):
        first, *_ = await problems(with_method("calibrate", method), memory=(0, 0), timeout_s=0.3)
        assert first.startswith("calibrate at a: ") and words in first


def renamed_states(*values):
    return broken("bell_measure", returns=lambda state: BellState(values[state.value]))


def changed_turn(turn, into):
    return broken("rotate", given=lambda qubit, *own: (qubit, *(into if own == turn else own)))


def leaking(method):
    """It keeps a place in its memory for each call."""

    class Leaks(VirtualDevice):
        async def open(self):
            self.lost = 0
            await super().open()

        async def create(self, request):
            if self.lost >= self.memory_qubits:
                raise OSError("the memory is full")
            return await super().create(request)

    async def leak(self, *arguments):
        self.lost += 1
        return await getattr(VirtualDevice, method)(self, *arguments)

    return type("Broken", (Leaks,), {method: leak})


def dephasing(method):
    """It does its work, and turns the phase of its first qubit."""

    async def turn(self, qubit, *arguments):
        await self.rotate(qubit, "z", 180)
        return await getattr(VirtualDevice, method)(self, qubit, *arguments)

    return with_method(method, turn)


async def nothing(self, *arguments):
    pass


async def raises(self, *arguments):
    raise OSError("no port")


async def gives_up(self, request):
    return Herald(attempts=1)


class SixMethods(VirtualDevice):
    """The least that a lab writes."""

    store, bell_measure, fuse = Device.store, Device.bell_measure, Device.fuse


class HasOtherLinks(VirtualDevice):
    async def open(self):
        self.links = ["cd"]


class OpensAsItWasLeft(VirtualDevice):
    open = close = nothing


class ClosesNothing(VirtualDevice):
    close = nothing


class OneCallAtATime(VirtualDevice):
    busy = False

    async def measure(self, qubit, basis):
        if self.busy:
            raise OSError("busy")
        self.busy = True
        await asyncio.sleep(0)
        self.busy = False
        return await super().measure(qubit, basis)


class AnswersLate(VirtualDevice):
    async def create(self, request):
        herald = await super().create(request)
        await asyncio.sleep(0.002 * (int(request.name[-1]) % 2))
        return herald


def inverted(bit):
    return 1 - bit


def exchanged(one, other, *rest):
    return other, one, *rest


def in_rounds(change):
    return broken("purify", given=lambda keep, other, turns: (keep, other, change(turns)))


async def test_right_devices_conform_in_spite_of_noise_and_failed_swaps():
    noise = {"f0": 0.92, "p1": 0.005, "p2": 0.02, "p_meas": 0.01, "p_bsm": 0.5, "modes": 2}
    assert await problems(VirtualDevice, SixMethods, pairs=100, **noise) == []


@pytest.mark.parametrize("memory", [(1, 1), (0, 1), (0, 0)])
async def test_right_devices_with_little_memory_conform(memory):
    assert await problems(VirtualDevice, memory=memory) == []


MISTAKES = {
    "links": (HasOtherLinks, "raw pairs: 'ab' is not in the links of a"),
    "open raises": (with_method("open", raises), "open() raised OSError: no port"),
    "open frees": (OpensAsItWasLeft, "open at a: create() raised HardwareError: the memory is full"),
    "close raises": (with_method("close", raises), "close() raised OSError: no port"),
    "close stops": (ClosesNothing, "close at a: the link made a pair after close()"),
    "create waits": (with_method("create", gives_up), "create() returned with no qubit"),
    "create counts": (changed_herald(attempts=0), "create() returned with no attempt"),
    "herald": (changed_herald(bell_state=BellState.PSI_PLUS), "along x fitted the heralded PSI_PLUS in only"),
    "name": (
        broken("stop", given=lambda one: [structs.replace(one, name="")], base=changed_request(name="")),
        "stop at a: the link made a pair though its ends asked for different names",
    ),
    "max_attempts": (changed_request(max_attempts=None), "attempts for a limit of 1"),
    "free raises": (with_method("free", raises), "free() raised OSError"),
    "free frees": (leaking("free"), "free at a: create() raised OSError: the memory is full"),
    "measure frees": (leaking("measure"), "raw pairs: create() raised OSError: the memory is full"),
    "measure's values": (broken("measure", returns=lambda bit: 1 - 2 * bit), "returned -1, not 0 or 1"),
    "measure's basis": (broken("measure", given=lambda qubit, _: (qubit, "z")), "raw pairs: the outcomes"),
    "measure's sign": (broken("measure", returns=inverted), "cnot at a: measure() along z was right for the"),
    "measure's sign, six methods": (
        broken("measure", returns=inverted, base=SixMethods),
        "bell_measure at a: the result",
    ),
    "overlap": (OneCallAtATime, "cnot at a: measure() raised OSError: busy"),
    "quarter turn": (changed_turn(("y", 90), ("y", -90)), "rotate at a: 90° about y gave the right state"),
    "half turn": (changed_turn(("x", 180), ("z", 180)), "rotate at a: 180° about x gave the right state"),
    "cnot's order": (broken("cnot", given=exchanged), "cnot at a: measure() along z"),
    "cnot's phase": (dephasing("cnot"), "cnot at a: measure() along x was right for the control in only 0"),
    "store's name": (with_method("store", nothing), "store() returned None, not the qubit"),
    "store's phase": (dephasing("store"), "store at a: a stored qubit kept its state along x in only 0"),
    "Φ for Ψ": (renamed_states(2, 3, 0, 1), "was right as to Φ or Ψ in only 0"),
    "+ for −": (renamed_states(1, 0, 3, 2), "was right as to + or − in only 0"),
    "exchanged bits": (renamed_states(0, 2, 1, 3), "bell_measure at a: the result"),
    "one state of four": (renamed_states(0, 1, 2, 2), "the result PSI_PLUS was right as to + or −"),
    "no swap succeeds": (broken("bell_measure", returns=lambda _: None), "bell_measure at a: it failed in"),
    "bell_measure frees": (leaking("bell_measure"), "bell_measure at a: create() raised OSError"),
    "fuse's outcome": (broken("fuse", returns=inverted), "fuse at a: the outcome was right in only 0"),
    "fuse's phase": (dephasing("fuse"), "fuse at a: the kept qubit was right along x in only 0"),
    "fuse frees": (leaking("fuse"), "fuse at a: create() raised OSError"),
    "purify's outcome": (broken("purify", returns=inverted), "purify at a: the outcome was right in only 0"),
    "purify's phase": (dephasing("purify"), "purify at a: the kept qubit was right along x in only 0"),
    "purify's order of turns": (in_rounds(lambda turns: turns[::-1]), "given 90° about x and 90° about y,"),
    "purify's sign of turns": (
        in_rounds(lambda turns: tuple(Rotation(turn.axis, 90) for turn in turns)),
        "given 90° about z and -90° about x,",
    ),
    "purify frees": (leaking("purify"), "purify at a: create() raised OSError"),
}


@pytest.mark.parametrize(("kind", "problem"), MISTAKES.values(), ids=MISTAKES)
async def test_it_names_a_mistake(kind, problem):
    # The end with one qubit has fewer checks, which saves time.
    assert problem in "\n".join(await problems(kind, memory=(2, 1)))


async def test_it_checks_the_second_end_too():
    (problem,) = await problems(renamed_states(2, 3, 0, 1), memory=(0, 2))
    assert problem.startswith("bell_measure at b: ")


@pytest.mark.parametrize(
    ("kind", "options", "problem"),
    [
        (changed_herald(bell_state=BellState.PHI_PLUS), {}, "the two ends were told different Bell states"),
        (changed_request(basis="z"), {}, "raw pairs: the outcomes along x fitted"),
        (changed_herald(outcome=None, qubit=1), {}, "create() returned with no outcome"),
        (with_method("stop", nothing), {"timeout_s": 0.3}, "stop at a: create() did not return within 0.3 s"),
        (AnswersLate, {"modes": 2}, "modes at a: the two ends returned their heralds in different orders"),
    ],
)
async def test_it_names_a_mistake_of_one_end_with_no_memory(kind, options, problem):
    assert problem in "\n".join(await problems(kind, VirtualDevice, memory=(0, 0), **options))


@pytest.mark.parametrize(("success", "words"), [(0.5, ""), (1e-12, "store() failed 100 times in a row")])
async def test_storing_may_fail_but_not_always(success, words):
    nodes = [Node(name=name, memory_qubits=2, store_success=success) for name in "ab"]
    lab = Lab(line("ab", *nodes, attempt_s=1e-9), asyncio.get_running_loop(), 0)
    found = await check_devices({name: VirtualDevice(lab, name) for name in "ab"}, "ab", pairs=10)
    assert bool(found) == bool(words) and all(words in str(each) for each in found)

import asyncio

import pytest
from msgspec import structs

from apcd.protocol import BellState, check_devices
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from tests.virtual import line


async def problems(kind):
    lab = Lab(line("ab", f0=0.95, attempt_s=1e-9, efficiency=0.3), asyncio.get_running_loop(), 0)
    return await check_devices({"a": kind(lab, "a"), "b": VirtualDevice(lab, "b")}, "ab", pairs=40)


class TurnsBackwards(VirtualDevice):
    async def rotate(self, qubit, axis, degrees):
        await super().rotate(qubit, axis, -90 if (axis, degrees) == ("y", 90) else degrees)


class ForgetsTheHerald(VirtualDevice):
    async def create(self, request):
        return structs.replace(await super().create(request), bell_state=BellState.PHI_PLUS)


class IgnoresTheLimit(VirtualDevice):
    async def create(self, request):
        return await super().create(structs.replace(request, max_attempts=None))


class NeverFrees(VirtualDevice):
    async def free(self, qubit):
        raise NotImplementedError


class ExchangesTheBits(VirtualDevice):
    async def bell_measure(self, left, right):
        return BellState([0, 2, 1, 3][(await super().bell_measure(left, right)).value])


class ReversesTheCnot(VirtualDevice):
    async def cnot(self, control, target):
        await super().cnot(target, control)


async def test_the_virtual_device_conforms():
    assert await problems(VirtualDevice) == []


@pytest.mark.parametrize(
    ("kind", "problem"),
    [
        (TurnsBackwards, "rotate: at a, 90° about y gave the right state in only"),
        (ForgetsTheHerald, "raw pairs: the two ends were told different Bell states"),
        (IgnoresTheLimit, "attempts for a limit of 1"),
        (NeverFrees, "free() raised NotImplementedError"),
        (ExchangesTheBits, "bell_measure: the two ends agreed on Φ or Ψ in only"),
        (ReversesTheCnot, "purify: a pair that passed a round was right along"),
    ],
)
async def test_it_names_a_mistake(kind, problem):
    assert problem in (await problems(kind))[0]

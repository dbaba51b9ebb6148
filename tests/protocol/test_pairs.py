"""What an application can do with a pair, on real nodes and virtual hardware."""

import asyncio
import contextlib
import math
import random

import numpy as np
import pytest

from apcd.config import load_config
from apcd.protocol import Declared, Node, check_devices
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from apcd.tools.testbed.remote import LabServer, RemoteDevice
from apcd.tools.testbed.states import States
from tests.daemon_process import PATIENCE_S, DaemonProcess
from tests.virtual import line

# The ends take pairs in step, so no run may end under them, as one does when the daemon orders other tests.
NETWORK = """
[replan]
feedback = false
[[link]]
name = "ab"
nodes = ["a", "b"]
f0 = 1.0
t2_s = 1e6
attempt_s = 0.001
[[path]]
name = "ab"
nodes = ["a", "b"]
target_fidelity = 0.9
"""


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with DaemonProcess(tmp_path_factory.mktemp("pairs"), NETWORK) as daemon:
        yield daemon


@contextlib.asynccontextmanager
async def ends(daemon, *, remote=False):
    """Gives a function that waits for both halves of the next pair, and the two devices."""
    lab = Lab(load_config(daemon.config_file).network, asyncio.get_running_loop(), 0)
    async with asyncio.timeout(PATIENCE_S), contextlib.AsyncExitStack() as stack:
        devices = [VirtualDevice(lab, name) for name in "ab"]
        if remote:
            server = LabServer(lambda name: VirtualDevice(lab, name))
            stack.callback(asyncio.create_task(server.serve()).cancel)
            devices = [RemoteDevice(name, server.port) for name in "ab"]
        loops = []
        for name, device in zip("ab", devices, strict=True):
            node = await stack.enter_async_context(Node(name, device, daemon.bus))
            loops.append(await stack.enter_async_context(contextlib.aclosing(node.pairs("ab"))))

        async def both():
            one, other = await asyncio.gather(*map(anext, loops))
            assert one.name == other.name
            return one, other

        yield both, devices
    assert not any(lab.qubits.values())


@pytest.mark.parametrize("remote", [False, True])
async def test_any_state_is_teleported_and_any_axis_is_measured(daemon, remote):
    draw = random.Random(1)
    async with ends(daemon, remote=remote) as (both, _):
        for _ in range(20):
            theta, phi = draw.uniform(0, math.pi), draw.uniform(-math.pi, math.pi)
            x, y, z = math.sin(theta) * math.cos(phi), math.sin(theta) * math.sin(phi), math.cos(theta)
            one, other = await both()
            bits = await one.run("teleport", theta=math.degrees(theta), phi=math.degrees(phi))
            for axis, bit in zip("xz", bits, strict=True):
                if bit:
                    await other.rotate(axis, 180)
            assert await other.measure((x, y, z)) == 0
            assert not one.is_held
            one, other = await both()
            assert await one.measure((x, y, z)) == await other.measure([2 * x, -2 * y, 2 * z])


async def test_a_wrong_call_is_refused_and_costs_no_pair(daemon):
    async def refuses(qubit, *, theta):
        raise ValueError("the laser cannot")

    async with ends(daemon) as (both, devices):
        one, other = await both()
        for call, why in [
            (lambda: one.measure((0, 0, 0)), "three numbers"),
            (lambda: one.measure((math.nan, 0, 1)), "three numbers"),
            (lambda: one.measure("w"), "x, y or z"),
            (lambda: one.rotate("x", math.inf), "up to 360"),
            (lambda: one.run("free"), "it has teleport"),
            (lambda: one.run("teleport"), "theta"),
            (lambda: one.run("teleport", theta="up"), "float"),
            (lambda: one.run("teleport", theta=0, qubit=3), "qubit"),
            (lambda: one.run("teleport", other, theta=0), "pairs of one node"),
        ]:
            with pytest.raises(ValueError, match=why):
                await call()
        devices[0].any_angle, devices[0].teleport = False, refuses
        for call in (lambda: one.measure((1, 1, 0)), lambda: one.rotate("x", 45)):
            with pytest.raises(ValueError, match="any_angle"):
                await call()
        with pytest.raises(ValueError, match="the laser cannot"):
            await one.run("teleport", theta=0)
        assert await one.measure("x") == await other.measure("x")
        one, _ = await both()
        await one.free()
        assert not one.is_held


@pytest.mark.parametrize("size", [2, 3])
def test_tilted_measurements_of_a_ghz_state_follow_its_state_vector(size):
    states, angles, trials = States(random.Random(2)), [30.0, -90, 110.0][:size], 3000
    counts = np.zeros([2] * size)
    for _ in range(trials):
        qubits = [*states.new_pair(), *(states.new() for _ in range(size - 2))]
        for leaf in qubits[2:]:
            states.cnot(qubits[0], leaf)
        outcomes = []
        for qubit, angle in zip(qubits, angles, strict=True):
            states.rotate(qubit, "y", angle)
            outcomes.append(states.measure(qubit))
        counts[tuple(outcomes)] += 1
    turns = np.ones((1, 1))
    for half in np.radians(angles) / 2:
        turns = np.kron(turns, [[np.cos(half), -np.sin(half)], [np.sin(half), np.cos(half)]])
    assert counts.ravel() / trials == pytest.approx((turns[:, 0] + turns[:, -1]) ** 2 / 2, abs=0.025)
    assert max(qubits) < size


async def test_a_pair_loses_fidelity_while_it_is_held_and_not_after(daemon):
    async with ends(daemon) as (both, _):
        pair, _ = await both()
        await asyncio.sleep(0.05)
        await pair.measure("z")
        fidelity, age_s = pair.fidelity, pair.age_s
        assert age_s >= 0.05
        assert fidelity == pytest.approx((1 + math.exp(-2 * age_s / 1e6)) / 2, abs=1e-8) and fidelity < 1
        await asyncio.sleep(0.01)
        assert (pair.fidelity, pair.age_s) == (fidelity, age_s)


async def test_the_device_check_tries_what_a_device_declares(daemon):
    class Boasting(VirtualDevice):
        operations = {"missing": Declared(), "keeps": Declared(frees=True)}  # noqa: RUF012

        async def rotate(self, qubit, axis, degrees):
            if degrees := 90 * round(degrees / 90):
                await super().rotate(qubit, axis, degrees)

        async def keeps(self, qubit):
            pass

    lab = Lab(line("ab", attempt_s=1e-9), asyncio.get_running_loop(), 0)
    devices = {"a": Boasting(lab, "a"), "b": VirtualDevice(lab, "b")}
    problems = await check_devices(devices, "ab", pairs=30, timeout_s=1.0)
    assert [one.partition(":")[0] for one in problems] == ["any_angle at a", "missing at a", "keeps at a"]

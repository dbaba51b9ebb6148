"""Nodes on real sockets with a real daemon, in one process with their virtual hardware."""

import asyncio
import contextlib
import socket
from dataclasses import replace

import msgpack
import pytest
import zmq

from apcd.config import load_config
from apcd.protocol import Node
from apcd.protocol.errors import BusError, DeviceError
from apcd.protocol.runtime.settings import NodeSettings
from apcd.protocol.wire import keys
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from tests.daemon_process import PATIENCE_S, DaemonProcess

NETWORK = """
[defaults]
f0 = 1.0
attempt_s = 0.005
[[link]]
name = "a-b"
nodes = ["a", "b"]
[[link]]
name = "b-c"
nodes = ["b", "c"]
[[path]]
name = "ac"
nodes = ["a", "b", "c"]
target_fidelity = 0.9
"""
SETTINGS = NodeSettings(report_s=0.2, test_fraction=0.3, link_test_fraction=0.1)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """It has keys. Each node may report every link."""
    folder = tmp_path_factory.mktemp("nodes")
    public = {name: keys.public_key(keys.write_key_pair(folder / name)[0]).decode() for name in "abcd"}
    clients = "".join(
        f'[[daemon.client]]\nname = "{name}"\nkey = "{public[name]}"\nnodes = ["{name}"]\nlinks = "all"\n'
        for name in "abc"
    )
    daemon = DaemonProcess(folder, clients + NETWORK, key="d.key_secret", heartbeat_s=0.2)
    daemon.buses = {
        name: replace(daemon.bus, key=folder / f"{name}.key_secret", server_key=public["d"])
        for name in "abcd"
    }
    daemon.bus = daemon.buses["a"]
    with daemon:
        yield daemon


@contextlib.asynccontextmanager
async def nodes(daemon, device=VirtualDevice):
    lab = Lab(load_config(daemon.config_file).network, asyncio.get_running_loop(), 0)
    async with asyncio.timeout(PATIENCE_S), contextlib.AsyncExitStack() as stack:
        made = (Node(name, device(lab, name), daemon.buses[name], settings=SETTINGS) for name in "abc")
        yield [await stack.enter_async_context(node) for node in made]
    assert not any(lab.qubits.values())


async def status_when(daemon, holds):
    while not holds(status := await asyncio.to_thread(daemon.status)):  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    return status


async def test_applications_get_the_same_pairs_and_the_daemon_gets_reports(daemon):
    async def outcomes(node):
        found = {}
        async for pair in node.pairs("ac"):
            found[pair.name] = await pair.measure("xz"[int(pair.name[-1]) % 2])
            with pytest.raises(ValueError, match="is gone"):
                pair.take()
            if len(found) == 30:
                break
        return found

    async with nodes(daemon) as (a, _, c):
        at_a, at_c = await asyncio.gather(outcomes(a), outcomes(c))
        status = await status_when(
            daemon, lambda status: status.paths[0].measured and all(link.age_s for link in status.links)
        )
    assert status.counters["samples_refused"] == 0
    assert at_a == at_c
    assert set(at_a.values()) == {0, 1}


async def test_what_a_peer_must_not_send_is_refused_and_counted(daemon):
    def refused(status):
        return next((agent.peers_refused for agent in status.agents if agent.node == "b"), 0)

    def connect(name):
        bus = replace(daemon.buses[name], server_key=keys.key_pair(daemon.buses["b"].key)[0].decode())
        return bus.connect(zmq.Context.instance().socket(zmq.PUSH), b.address)

    async with nodes(daemon) as (a, b, _):
        pairs = a.pairs("ac")
        await anext(pairs)
        before = b._peers.refused
        as_another_node = msgpack.packb({"v": 1, "op": "ask", "sender": "c", "path": "ac"})
        with connect("a") as admitted:
            for frames in ([b"\xc1"], [b"x" * 5000], [b"two", b"frames"], [as_another_node]):
                admitted.send_multipart(frames)
            await status_when(daemon, lambda status: refused(status) == before + 4)
        with connect("d"):
            await status_when(daemon, lambda status: refused(status) > before + 4)
        assert await anext(pairs)


async def test_a_node_logs_why_it_refuses_a_plan(daemon, caplog):
    device = VirtualDevice(Lab(load_config(daemon.config_file).network, asyncio.get_running_loop(), 0), "b")
    async with asyncio.timeout(PATIENCE_S), Node("b", device, daemon.buses["b"], check=lambda _: "too warm"):
        await status_when(daemon, lambda status: any(agent.refusals for agent in status.agents))
    assert "node 'b' refuses the plan of path 'ac': too warm" in caplog.messages


async def test_a_device_that_raises_stops_its_node_and_shows_in_the_status(daemon):
    class Failing(VirtualDevice):
        async def bell_measure(self, left, right):
            raise OSError("the laser is off")

    with pytest.raises(DeviceError, match="the laser is off"):
        async with nodes(daemon, Failing) as (_, b, _):
            await b.wait()
    problem = "node 'b' has stopped: the device's bell_measure() raised OSError: the laser is off"
    assert problem in daemon.status().problems


@pytest.mark.parametrize(
    ("listen", "error"),
    [("tcp://192.0.2.7:5580", "beyond loopback"), ("tcp://0.0.0.0:5580", "one IP address"), (None, "in use")],
)
async def test_a_node_refuses_an_open_or_unusable_address(listen, error):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(BusError, match=error):
        await Node("a", None, listen=listen or f"tcp://127.0.0.1:{taken.getsockname()[1]}").__aenter__()

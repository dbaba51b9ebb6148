"""Nodes with a default daemon, through reloads, second starts, bad devices and slow networks."""

import asyncio
import contextlib
import grp
import os
import stat
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import zmq

from apcd.config import load_config
from apcd.protocol import (
    Agent,
    Bus,
    BusError,
    DeviceError,
    Herald,
    Node,
    NodeSettings,
    RefusedError,
)
from apcd.protocol.clients.control import AsyncControl
from apcd.protocol.node import listening
from apcd.protocol.wire.replies import Peers
from apcd.protocol.wire.requests import FindPeers
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from tests.daemon_process import PATIENCE_S, DaemonProcess
from tests.protocol.test_node import status_when
from tests.virtual import AB, line, running

LINK = '[[link]]\nname = "a-b"\nnodes = ["a", "b"]\nf0 = 1.0\nloss_db = 0\nattempt_s = 0.001\n'
PATH = '[[path]]\nname = "ab"\nnodes = ["a", "b"]\ntarget_fidelity = 0.9\n'
PLAIN = LINK + PATH


@pytest.fixture(scope="module")
def running_daemon(tmp_path_factory):
    settings = {"heartbeat_s": 0.1, "lifetime_s": 3, "ack_timeout_s": 1}
    with DaemonProcess(
        tmp_path_factory.mktemp("pc"), PLAIN + "[replan]\nrefresh_s = 0\n", **settings
    ) as daemon:
        yield daemon
        assert daemon.status().counters["internal_errors"] == 0, daemon.log_file.read_text()


@pytest.fixture
def daemon(running_daemon):
    with running_daemon.control() as control:
        for node in {agent.node for agent in control.status().agents}:
            control.forget(node)
    configure(running_daemon, PLAIN, lifetime_s=3, ack_timeout_s=1)
    return running_daemon


def configure(daemon, network, **settings):
    daemon.write_config(network + "[replan]\nrefresh_s = 0\n", **settings)
    assert daemon.reload()["event"] == "reloaded"


def lab_of(daemon):
    return Lab(load_config(daemon.config_file).network, asyncio.get_running_loop(), 0)


async def until(holds):
    while not holds():  # noqa: ASYNC110
        await asyncio.sleep(0.01)


async def take(node, path, count):
    async with contextlib.aclosing(node.pairs(path)) as pairs:
        for _ in range(count):
            await anext(pairs)


async def next_instruction(agent, holds):
    while not (getattr(order := await anext(agent), "program", None) and holds(order.program)):
        pass
    return order


# What a node acts on


@pytest.mark.parametrize(
    ("changed", "read", "value"),
    [
        (PLAIN + '[[node]]\nname = "b"\nt_store_s = 0.1\n', lambda chain: chain.store_s, (0.0, 0.1)),
        (LINK + "length_km = 0.2\n" + PATH, lambda chain: chain.hops[0].light_s, 1e-6),
        (PLAIN.replace("0.001", "0.001001"), lambda chain: chain.hops[0].attempt_s, 0.001001),
    ],
)
async def test_new_times_are_a_new_version_even_if_no_prediction_moves(daemon, changed, read, value):
    async with asyncio.timeout(PATIENCE_S), Agent("a", daemon.bus, wants_program=True) as agent:
        before = await next_instruction(
            agent, lambda program: read(program.chains[0]) != pytest.approx(value)
        )
        configure(daemon, changed)
        after = await next_instruction(agent, lambda program: read(program.chains[0]) == pytest.approx(value))
    assert after.operations == before.operations
    assert after.version > before.version


async def test_times_that_change_while_the_daemon_is_down_reach_a_running_node(daemon):
    async with asyncio.timeout(PATIENCE_S), Node("a", VirtualDevice(lab_of(daemon), "a"), daemon.bus) as node:
        paths = node._driver.machine.paths
        await until(lambda: paths)
        daemon.kill()
        daemon.write_config(PLAIN + '[[node]]\nname = "b"\nt_store_s = 0.25\n')
        await asyncio.to_thread(daemon.start)
        await until(lambda: paths and paths["ab"].program.chains[0].store_s == (0.0, 0.25))


async def test_a_far_other_makespan_reaches_a_running_node_under_its_version(daemon):
    async with asyncio.timeout(PATIENCE_S), Node("a", VirtualDevice(lab_of(daemon), "a"), daemon.bus) as node:
        paths = node._driver.machine.paths
        await until(lambda: paths and paths["ab"].program.chains[0].store_s == (0.0, 0.0))
        version = paths["ab"].version
        for loss_db, makespan_s in ((20, 0.1), (0, 0.001)):
            daemon.send("a-b", loss_db=loss_db)
            await until(lambda: 0.5 < paths["ab"].program.makespan_s / makespan_s < 2)  # noqa: B023
        assert paths["ab"].version == version


# Devices


def test_a_device_that_makes_no_pair_is_asked_a_hundred_times_a_second():
    asked = []

    class Empty(VirtualDevice):
        async def create(self, request):
            asked.append(request.partner)
            assert len(asked) < 1000
            return Herald(attempts=0)

    testbed, _ = running(line("ab"), "ab", (AB,), device=Empty)
    testbed.clock.run(1.0)
    assert 95 <= asked.count("b") <= 101


async def test_an_open_that_never_returns_is_a_fault_that_the_status_shows(daemon):
    class Stuck(VirtualDevice):
        async def open(self):
            await asyncio.Future()

    node = Node("a", Stuck(lab_of(daemon), "a"), daemon.bus, settings=NodeSettings(open_timeout_s=0.05))
    with pytest.raises(DeviceError, match="open"):
        await node.__aenter__()
    assert (
        "node 'a' has stopped: the device's open() did not return within 0.05 s" in daemon.status().problems
    )


async def test_a_second_node_touches_the_hardware_only_after_the_first_has_closed_it(daemon):
    """The first takes longer to close than its lifetime and the daemon's patience, and they share a port."""
    configure(daemon, PLAIN, lifetime_s=1.5, ack_timeout_s=0.1)
    lab, events = lab_of(daemon), []

    class Logged(VirtualDevice):
        def __init__(self, which, closing_s):
            super().__init__(lab, "a")
            self.which, self.closing_s = which, closing_s
            events.append(f"{which} made")

        async def open(self):
            events.append(f"{self.which} opened")
            await super().open()

        async def close(self):
            await asyncio.sleep(self.closing_s)
            await super().close()
            events.append(f"{self.which} closed")

    async with asyncio.timeout(PATIENCE_S), Node("b", VirtualDevice(lab, "b"), daemon.bus):
        with pytest.raises(RefusedError, match="taken over"):
            async with Node("a", partial(Logged, "first", 2), daemon.bus) as first:
                await take(first, "ab", 3)
                async with Node(
                    "a", partial(Logged, "second", 0), daemon.bus, listen=first.address
                ) as second:
                    await take(second, "ab", 3)
    assert events == [
        f"{which} {what}" for which in ("first", "second") for what in ("made", "opened", "closed")
    ]


# Addresses


@pytest.mark.parametrize("has_group", [False, True])
async def test_peers_of_a_local_daemon_use_sockets_that_others_cannot_reach(tmp_path, monkeypatch, has_group):
    group = grp.getgrgid(os.getgid()).gr_name
    monkeypatch.setattr(listening, "_SERVICE_GROUP", group if has_group else "no such group")
    sockets = {name: f"ipc://{tmp_path / name[0]}" for name in ("telemetry", "plans", "control")}
    with DaemonProcess(tmp_path, PLAIN, **sockets) as daemon:
        lab = lab_of(daemon)
        a, b = (Node(name, VirtualDevice(lab, name), Bus(**sockets)) for name in "ab")
        async with asyncio.timeout(PATIENCE_S), a, b:
            await take(a, "ab", 3)
            file = Path(a.address.removeprefix("ipc://"))
            assert await asyncio.to_thread(file.is_socket)
            assert stat.S_IMODE(file.parent.stat().st_mode) == (0o750 if has_group else 0o700)
    assert not file.parent.exists()


def test_a_node_listens_on_its_way_to_the_daemon(monkeypatch, caplog):
    choose = partial(listening.choose_address, bus=Bus(control="tcp://localhost:5572"))
    assert choose(None, is_safe=False) == "tcp://127.0.0.1:*"
    monkeypatch.setattr(listening, "_towards", lambda _: "tcp://192.0.2.7:*")
    assert choose(None, is_safe=True) == "tcp://192.0.2.7:*"
    with pytest.raises(BusError, match="beyond loopback"):
        choose(None, is_safe=False)
    assert not caplog.messages
    assert choose("tcp://127.0.0.1:*", is_safe=False) == "tcp://127.0.0.1:*"
    assert "no peer there can reach" in caplog.text


async def test_the_status_names_a_node_that_its_peers_on_other_hosts_cannot_reach(daemon):
    async with asyncio.timeout(PATIENCE_S), Agent("a", daemon.bus) as a, Agent("b", daemon.bus) as b:
        with contextlib.closing(AsyncControl(daemon.bus)) as control:
            for agent, host, other in ((a, "127.0.0.1", "b"), (b, "192.0.2.7", "a")):
                await anext(agent)
                where = {"address": f"tcp://{host}:5575", "waiting_for": (other,)}
                await control.call(
                    FindPeers(node=agent.node, session=agent.session, **where), Peers, PATIENCE_S
                )
        refusals = {agent.node: agent.refusals for agent in daemon.status().agents}
    assert "only its own host can reach" in refusals["a"]["ab"]
    assert refusals["b"] == {}


# Networks


async def test_a_connection_to_a_peer_gives_up_within_a_silence_and_does_not_back_off(daemon):
    lab = lab_of(daemon)
    a, b = (Node(name, VirtualDevice(lab, name), daemon.bus) for name in "ab")
    async with asyncio.timeout(PATIENCE_S), a, b:
        await take(a, "ab", 1)
        socket = a._peers._outgoing["b"]
        for option in (zmq.TCP_MAXRT, zmq.CONNECT_TIMEOUT):
            assert 0 < socket.get(option) <= 1000 * NodeSettings().silence_s
        assert socket.get(zmq.RECONNECT_IVL_MAX) == 0


@contextlib.asynccontextmanager
async def far_bus(daemon, round_trip_s):
    """The control socket behind a relay that delays both ways."""
    loop, writers = asyncio.get_running_loop(), []

    async def carry(reader, writer):
        writers.append(writer)
        with contextlib.suppress(OSError):
            while data := await reader.read(1 << 16):
                loop.call_later(round_trip_s / 2, lambda data=data: writer.is_closing() or writer.write(data))

    async def relay(*near):
        far = await asyncio.open_connection(*daemon.bus.control.removeprefix("tcp://").split(":"))
        await asyncio.gather(carry(near[0], far[1]), carry(far[0], near[1]), return_exceptions=True)

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as server:
        try:
            yield replace(daemon.bus, control=f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        finally:
            for writer in writers:
                writer.close()
                await writer.wait_closed()


async def test_paths_take_turns_that_are_shorter_than_the_round_trip_to_the_daemon(daemon):
    configure(daemon, PLAIN + PATH.replace('"ab"', '"too"'))
    await status_when(daemon, lambda status: [path.share for path in status.paths] == [0.5, 0.5])
    assert daemon.snapshot()["ab"].plan["turns"]["cycle_s"] / 2 < 0.2
    lab = lab_of(daemon)
    async with asyncio.timeout(PATIENCE_S), far_bus(daemon, 0.2) as bus:
        async with (
            Node("a", VirtualDevice(lab, "a"), daemon.bus) as a,
            Node("b", VirtualDevice(lab, "b"), bus),
        ):
            await asyncio.gather(take(a, "ab", 10), take(a, "too", 10))
            assert not any(agent.refusals for agent in daemon.status().agents)
        # A lab's own agent has to keep within its slots, and the status says what that costs.
        async with Agent("b", bus):
            status = await status_when(daemon, lambda status: any(agent.refusals for agent in status.agents))
    assert "its round trip of" in status.agents[0].refusals["ab"]

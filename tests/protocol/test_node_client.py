"""Applications on a node's local socket, with a real daemon and virtual devices."""

import asyncio
import contextlib
import json
import math
import os
import socket
import stat
import sys
from types import SimpleNamespace

import jsonschema
import msgpack
import numpy as np
import pytest

from apcd.config import load_config
from apcd.protocol import BusError, DeviceError, NoAnswerError, Node, NodeClient, RefusedError
from apcd.protocol.node import server
from apcd.protocol.node.server import serving
from apcd.protocol.sockets.applications import answering, default_place
from apcd.protocol.sockets.local import service_folder
from apcd.tools.interop.schemas import schema
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from tests.daemon_process import PATIENCE_S, DaemonProcess
from tests.protocol.test_lab_pc import PLAIN

CONFIG = f"""
[defaults]
memory_qubits = 4
{PLAIN}
[[link]]
name = "c-d"
nodes = ["c", "d"]
f0 = 1.0
loss_db = 0
attempt_s = 0.001
t2_s = 1
"""
HOLDS_AND_WAITS = """
import asyncio
from apcd.protocol import NodeClient

async def main():
    async with NodeClient("c") as node:
        job = await node.request("d", pairs=5, fidelity=0.5)
        pair = await anext(job)
        print(flush=True)
        await asyncio.sleep(60)

asyncio.run(main())
"""


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with DaemonProcess(tmp_path_factory.mktemp("client"), CONFIG + "[replan]\nprobes = false\n") as daemon:
        yield daemon


@contextlib.asynccontextmanager
async def network(daemon, names):
    """Each node is served, and has one client."""
    lab = Lab(load_config(daemon.config_file).network, asyncio.get_running_loop(), 1)
    async with asyncio.timeout(PATIENCE_S), contextlib.AsyncExitStack() as stack:
        net = SimpleNamespace(lab=lab, nodes={})
        for name in names:
            net.nodes[name] = await stack.enter_async_context(
                Node(name, VirtualDevice(lab, name), daemon.bus)
            )
            await stack.enter_async_context(serving(net.nodes[name]))
            setattr(net, name, await stack.enter_async_context(NodeClient(name)))
        yield net


class Raw:
    """An application as the reference page describes one, with nothing of apcd's."""

    async def connect(self, node):
        self.reader, self.writer = await asyncio.open_unix_connection(answering(node))
        self.greeting = await self.receive()
        return self

    def send(self, body):
        self.writer.write(len(body).to_bytes(4, "big") + body)

    async def receive(self):
        size = int.from_bytes(await self.reader.readexactly(4), "big")
        answer = msgpack.unpackb(await self.reader.readexactly(size))
        jsonschema.validate(answer, schema("answer"))
        return answer

    async def call(self, op, number, **fields):
        self.send(msgpack.packb({"v": 1, "op": op, "id": number, **fields}))
        return await self.receive()


async def until(condition):
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.005)


async def outcomes(pairs, axis, count):
    found = {}
    async for pair in pairs:
        found[pair.name] = await pair.measure(axis)
        if len(found) == count:
            break
    return found


async def both(net, **terms):
    return await asyncio.gather(net.c.request("d", **{"fidelity": 0.5} | terms), net.d.accept())


async def test_the_ends_of_a_standing_path_agree_and_differ_as_phi_plus_does(daemon):
    async with network(daemon, "ab") as net:
        for axis, differ in (("z", 0), ("y", 1), ((1, 0, 2), 0)):
            at_a, at_b = await asyncio.gather(
                *(outcomes(end.pairs("ab"), axis, 20) for end in (net.a, net.b))
            )
            assert {at_a[name] ^ at_b[name] for name in at_a.keys() & at_b.keys()} == {differ}


async def test_a_pair_behaves_and_fails_as_in_the_nodes_process(daemon):
    async def story(node):
        async def tried(work):
            try:
                await work
            except (ValueError, BusError) as error:
                return isinstance(error, ValueError), getattr(error, "code", None)

        async with contextlib.aclosing(node.pairs("ab")) as pairs:
            first, pair = await anext(pairs), await anext(pairs)
            told = [first.is_held, pair.is_held, pair.path, pair.basis]
            for work in (
                *(first.measure("z"), pair.measure("w"), pair.measure((0, 0, 0)), pair.rotate("x", 999)),
                *(pair.run("typo"), pair.run("teleport", pair, theta=1), pair.run("teleport", theta="up")),
                *(anext(node.pairs("ab")), anext(node.pairs("a/b")), node.accept(purpose="x" * 999)),
                *(node.request("b", fidelity=2), node.request("nobody", fidelity=0.5)),
                *(pair.rotate("x", 90), pair.run("teleport", theta=1), pair.measure("z")),
            ):
                told += [await tried(work), pair.is_held]
            return told

    async with network(daemon, "ab") as net:
        assert await story(net.nodes["a"]) == await story(net.a)


async def test_a_job_is_done_at_both_ends_and_its_pairs_outlast_it(daemon):
    async def held(job):
        pairs = [pair async for pair in job]
        return {pair.name: await pair.measure("z") for pair in pairs}

    async with network(daemon, "cd") as net:
        jobs = await both(net, pairs=3, together=True)
        at_c, at_d = await asyncio.gather(*map(held, jobs))
        assert at_c == at_d and len(at_c) == 3
        assert [(job.partner, job.outcome, set(job.shared)) for job in jobs] == [
            (partner, "done", set(at_c)) for partner in "dc"
        ]


async def test_fidelity_falls_in_the_client_as_it_does_in_the_node(daemon):
    async with network(daemon, "cd") as net:
        jobs = await asyncio.gather(net.c.request("d", fidelity=0.5), net.nodes["d"].accept())
        far, near = await asyncio.gather(*map(anext, jobs))
        await until(lambda: near.age_s > 0.5)
        assert far.fidelity < 0.8
        assert far.fidelity == pytest.approx(near.fidelity, abs=0.05)
        await far.measure("z")
        used = (far.fidelity, far.age_s)
        await near.measure("z")
        assert (far.fidelity, far.age_s) == used


@pytest.mark.parametrize("power", [1, 2, 4])
def test_straight_lines_follow_a_forecast_for_any_memory(power):
    for t2_s in np.geomspace(0.01, 1000, 40):

        def true(seconds, t2_s=t2_s):
            return 0.25 + 0.7 * math.exp(-((seconds / t2_s) ** power))

        points = np.array(list(server._forecast(SimpleNamespace(fidelity=0.95, fidelity_after=true))))
        times = t2_s * np.linspace(0, 10, 500)
        assert len(points) < 80
        assert np.interp(times, *points.T) == pytest.approx(list(map(true, times)), abs=0.002)


@pytest.mark.parametrize("how", ["cancel", "timeout", "drop", "kill"])
async def test_however_an_application_leaves_its_partner_hears_and_no_qubit_stays(daemon, how):
    async with network(daemon, "cd") as net:
        if how == "kill":
            child = await asyncio.create_subprocess_exec(sys.executable, "-c", HOLDS_AND_WAITS, stdout=-1)
            theirs = await net.d.accept()
            await child.stdout.readline()
            child.kill()
            await child.wait()
        else:
            asking = asyncio.create_task(net.c.request("d", pairs=5, fidelity=0.5))
            theirs, job = await net.d.accept(), await asking
            pair = await anext(job)
            if how == "cancel":
                await job.cancel()
                assert (job.outcome, pair.is_held, await anext(job, None)) == ("cancelled", False, None)
            elif how == "timeout":  # The other end holds its first pair, so no second comes.
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(anext(job), 0.05)
            else:
                del job, asking
        await until(lambda: theirs.outcome or not net.lab.qubits["c"])
        with pytest.raises(RefusedError, match="cancelled") as refusal:
            await outcomes(theirs, "z", 5)
        assert (refusal.value.code, theirs.outcome) == ("rejected", "cancelled")
        await until(lambda: not net.lab.qubits["c"] and not net.lab.qubits["d"])


async def test_a_job_knows_its_end_when_one_of_its_pairs_reports_it(daemon):
    async with network(daemon, "cd") as net:
        asking = asyncio.create_task(net.c.request("d", pairs=5, fidelity=0.5))
        theirs, job = await net.d.accept(), await asking
        pair = await anext(theirs)
        await job.cancel()
        await until(lambda: not net.lab.qubits["d"])
        with pytest.raises(RefusedError, match="cancelled"):
            await pair.measure("z")
        assert theirs.outcome == "cancelled"
        with pytest.raises(RefusedError, match="cancelled"):
            await anext(theirs)


async def test_an_accept_that_was_given_up_takes_no_job(daemon):
    async with network(daemon, "cd") as net:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(net.d.accept(), 0.01)
        asker, accepter = await both(net)
        assert asker.name == accepter.name


async def test_bad_calls_are_refused_and_touch_no_other_applications_pair(daemon):
    async with network(daemon, "ab") as net:
        pairs = net.a.pairs("ab")
        pair, raw = await anext(pairs), await Raw().connect("a")
        assert raw.greeting["value"] == "a"
        for number in (1, 2):  # The ids of the other's stream and pair.
            await raw.call("free", 9, pair=number)
            await raw.call("close", 9, of=number)
            assert (await raw.call("measure", 9, pair=number, basis="z"))["error"]["kind"] == "value"
            assert (await raw.call("next", 9, of=number))["error"]["kind"] == "value"
        for op, fields, cause in (("dance", {}, "dance"), ("pairs", {"path": "ab", "hlod": 2}, "hlod")):
            assert cause in (await raw.call(op, 9, **fields))["error"]["text"]
        raw.writer.close()
        for sent, cause in ((b"\0\0\0\2{}", "msgpack map"), (json.dumps({"v": 1}).encode(), "the limit is")):
            await raw.connect("a")
            raw.writer.write(sent)
            assert cause in (await raw.receive())["error"]["text"]
            assert await raw.reader.read() == b""
            raw.writer.close()
        with pytest.raises(ValueError, match="the limit is"):
            await pair.run("teleport", theta="x" * 100_000)
        assert await pair.measure("z") in (0, 1)


async def test_too_many_calls_or_applications_are_refused_until_there_is_room(daemon, monkeypatch):
    monkeypatch.setattr(server, "MAX_APPLICATIONS", 2)
    async with network(daemon, "a") as net, NodeClient("a"):
        waiting = [asyncio.create_task(net.a.accept()) for _ in range(server.MAX_OPEN + 1)]
        for refused in (waiting.pop(), NodeClient("a").__aenter__()):
            with pytest.raises(RefusedError, match="at most") as refusal:
                await refused
            assert refusal.value.code == "busy"
        for task in waiting:
            task.cancel()
        await asyncio.wait(waiting)
        with pytest.raises(ValueError, match="hold must be"):
            await anext(net.a.pairs("ab", hold=0))


async def test_an_application_that_stops_reading_is_dropped(daemon, monkeypatch):
    monkeypatch.setattr(server, "_UNREAD_BYTES", 1000)
    async with network(daemon, "ab") as net:
        body = msgpack.packb({"v": 1, "op": "x" * 200, "id": 1})
        with socket.socket(socket.AF_UNIX) as deaf, pytest.raises(ConnectionError):
            deaf.connect(str(answering("a")))
            deaf.setblocking(False)
            await asyncio.get_running_loop().sock_sendall(deaf, (len(body).to_bytes(4) + body) * 20_000)
        assert len(await outcomes(net.a.pairs("ab"), "z", 2)) == 2


async def test_a_node_that_stops_ends_its_applications_calls(daemon):
    async with contextlib.AsyncExitStack() as stack:
        async with network(daemon, "a"):
            waiting = asyncio.create_task((await stack.enter_async_context(NodeClient("a"))).accept())
        with pytest.raises(BusError, match="node 'a' has stopped"):
            await waiting
    with pytest.raises(NoAnswerError, match="no node 'a' answers on this machine"):
        await NodeClient("a").__aenter__()


async def test_applications_hear_why_their_node_failed():
    async with contextlib.AsyncExitStack() as stack:
        with pytest.raises(DeviceError):
            async with serving(SimpleNamespace(name="a")):
                client = await stack.enter_async_context(NodeClient("a"))
                raise DeviceError("the laser is off")
        with pytest.raises(DeviceError, match="the laser is off"):
            await client.accept()


@pytest.mark.parametrize("as_service", [False, True])
async def test_any_name_is_found_and_no_other_user_may_connect(monkeypatch, as_service):
    name = "../Zürich lab " * 14
    if as_service:
        (folder := service_folder().with_name(f"{service_folder().name}-node") / "unit").mkdir(parents=True)
        monkeypatch.setenv("RUNTIME_DIRECTORY", str(folder))
    before = os.umask(0)
    try:
        async with serving(SimpleNamespace(name=name)):
            monkeypatch.delenv("RUNTIME_DIRECTORY", raising=False)
            async with NodeClient(name):
                file = answering(name)
                assert stat.S_IMODE(file.stat().st_mode) == 0o660
                assert file.parent == folder if as_service else not file.parent.stat().st_mode & 0o77
    finally:
        os.umask(before)
    assert not file.exists()


async def test_a_second_node_takes_the_socket_only_once_the_first_has_gone(monkeypatch):
    monkeypatch.setattr(server, "_TRY_EVERY_S", 0.01)
    node, file = SimpleNamespace(name="twin"), default_place("twin")
    with socket.socket(socket.AF_UNIX) as killed:
        killed.bind(str(file))
    async with asyncio.timeout(PATIENCE_S), contextlib.AsyncExitStack() as first:
        await first.enter_async_context(serving(node))
        inode = file.stat().st_ino
        async with serving(node):
            pass
        with pytest.raises(BusError, match="another process listens"):
            await serving(node, file).__aenter__()
        assert (answering("twin"), file.stat().st_ino) == (file, inode)
        with pytest.raises(BusError, match="is 'twin', not 'other'"):
            await NodeClient("other", socket=file).__aenter__()
        async with serving(node):
            await first.aclose()
            await until(lambda: answering("twin"))

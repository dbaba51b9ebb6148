import asyncio
import contextlib
import re
import tomllib

import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

from apcd.protocol.clients.agent import Agent
from apcd.protocol.clients.agent_state import Stop
from apcd.protocol.clients.control import AsyncControl, ControlClient
from apcd.protocol.clients.publisher import TelemetryPublisher
from apcd.protocol.errors import NoAnswerError, RefusedError
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.wire import keys
from apcd.protocol.wire.jobs import JobRequest
from apcd.protocol.wire.replies import Status
from apcd.protocol.wire.requests import AskJob, GetStatus
from tests import bare
from tests.daemon_process import PATIENCE_S, TWO_LINKS, DaemonProcess, wait_until
from tests.helpers import run_apcd

ROLES = {
    "admin": "admin = true",
    "lab": 'links = ["a-b"]\nnodes = ["a"]',
    "guest": 'links = "all"\nnodes = "all"',
}


class SecuredDaemon(DaemonProcess):
    def __init__(self, folder):
        self.folder = folder
        for name in ("daemon", "stranger", *ROLES):
            keys.write_key_pair(folder / name)
        super().__init__(
            folder, self.admitting(*ROLES), key="daemon.key_secret", heartbeat_s=0.05, lifetime_s=60
        )
        self.bus = self.bus_of("admin")

    def admitting(self, *names):
        public = {name: keys.public_key(self.folder / f"{name}.key").decode() for name in names}
        return TWO_LINKS + "".join(
            f'[[daemon.client]]\nname = "{n}"\nkey = "{public[n]}"\n{ROLES[n]}\n' for n in names
        )

    def bus_of(self, name):
        return Bus(
            **self.addresses, key=self.folder / f"{name}.key_secret", server_key=self.folder / "daemon.key"
        )

    def curve(self, name):
        public, secret = keys.key_pair(self.folder / f"{name}.key_secret")
        server = keys.public_key(self.folder / "daemon.key")
        return {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": server}

    def count(self, counter):
        return self.status().counters[counter]


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with SecuredDaemon(tmp_path_factory.mktemp("secured")) as daemon:
        yield daemon


@pytest.mark.parametrize(
    ("name", "kind"), [("telemetry", zmq.XPUB), ("plans", zmq.SUB), ("control", zmq.REQ)]
)
def test_an_unlisted_key_gets_onto_no_socket(daemon, name, kind):
    outcomes = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    with zmq.Context.instance().socket(kind) as socket, socket.get_monitor_socket(outcomes) as monitor:
        monitor.rcvtimeo = PATIENCE_S * 1000
        daemon.bus_of("stranger").connect(socket, daemon.addresses[name])
        assert recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH
        socket.disable_monitor()
    stranger = keys.public_key(daemon.folder / "stranger.key").decode()
    assert wait_until(lambda: daemon.logged("key refused"))[0]["client"] == stranger


def test_a_client_without_a_key_is_told_that_it_may_need_one(daemon):
    with (
        ControlClient(Bus(**daemon.addresses), timeout_s=0.3) as control,
        pytest.raises(NoAnswerError, match="need a key"),
    ):
        control.status()


async def test_a_key_does_only_what_its_roles_allow(daemon):
    lab, refused = daemon.bus_of("lab"), daemon.count("samples_refused")
    with TelemetryPublisher(lab, timeout_s=PATIENCE_S) as publisher:
        publisher.send("b-c", loss_db=1.5)
        publisher.send("a-b", loss_db=1.5)
    wait_until(lambda: [link.values["loss_db"] for link in daemon.status().links] == [1.5, 1.0])
    assert daemon.count("samples_refused") == refused + 1
    with ControlClient(lab, timeout_s=PATIENCE_S) as control:
        assert "ac" in control.snapshot()
        with pytest.raises(RefusedError, match="may not act for node 'b'"):
            request = JobRequest(partner="a", fidelity=0.9)
            control._call(AskJob(node="b", session="s", name="j", request=request), Status)
        for act in (lambda: control.remove("ac"), control.replan, lambda: control.forget("a")):
            with pytest.raises(RefusedError, match="'lab' may not administer"):
                act()
    async with asyncio.timeout(PATIENCE_S), Agent("a", lab) as own, Agent("b", lab) as other:
        assert (await anext(own)).node == "a"
        with pytest.raises(RefusedError, match="may not act for node 'b'"):
            await anext(other)


async def test_revoking_a_key_ends_its_open_connections_and_spares_the_others(daemon):
    guest = daemon.curve("guest")
    with (
        bare.sender(daemon, **guest) as sender,
        bare.subscriber(daemon, b"plan/", **guest) as subscriber,
        bare.connected(zmq.REQ, daemon.bus.control, **guest) as control,
    ):
        async with asyncio.timeout(PATIENCE_S), Agent("a", daemon.bus_of("lab")) as agent:
            await anext(agent)
            seen = bare.receive(subscriber)
            assert bare.ask(control, "snapshot")["ok"]
            refused = daemon.count("samples_refused")
            daemon.write_config(daemon.admitting("admin", "lab"))
            assert daemon.reload()["event"] == "reloaded"

            assert bare.ask(control, "snapshot")["code"] == "forbidden"
            bare.report(sender, "b-c", f0=0.5)
            wait_until(lambda: daemon.count("samples_refused") == refused + 1)
            assert daemon.status().links[1].values["f0"] == 0.98
            with daemon.control() as admin:
                admin.change("ac", target_fidelity=0.97)
            assert isinstance(await anext(agent), Stop)
            version = (await anext(agent)).version
            assert version == daemon.snapshot()["ac"].steps_version > seen["version"]
        while subscriber.poll(100):
            assert bare.receive(subscriber)["version"] < version


async def test_clients_whose_key_was_refused_while_they_were_idle_work_once_it_is_admitted_again(daemon):
    daemon.write_config(daemon.admitting(*ROLES))
    daemon.reload()
    lab = daemon.bus_of("lab")
    with (
        TelemetryPublisher(lab, timeout_s=PATIENCE_S) as publisher,
        ControlClient(lab, timeout_s=PATIENCE_S) as control,
        contextlib.closing(AsyncControl(lab)) as of_an_agent,
    ):
        publisher.send("a-b", loss_db=1.25)
        control.status()
        await of_an_agent.call(GetStatus(), Status, PATIENCE_S)
        daemon.terminate()
        daemon.write_config(daemon.admitting("admin"))
        daemon.start()
        wait_until(lambda: daemon.count("keys_refused") >= 5)  # The publisher keeps trying.
        publisher.send("a-b", loss_db=1.75)
        daemon.write_config(daemon.admitting(*ROLES))
        daemon.reload()
        assert (await asyncio.wait_for(of_an_agent.call(GetStatus(), Status, PATIENCE_S), PATIENCE_S)).ok
        assert control.status().ok
    wait_until(lambda: daemon.status().links[0].values["loss_db"] == 1.75)


async def test_an_agent_whose_subscription_alone_was_refused_subscribes_again(daemon):
    async with asyncio.timeout(PATIENCE_S), Agent("a", daemon.bus_of("lab")) as agent:
        await anext(agent)
        agent._socket.disconnect(daemon.bus.plans)  # As ZeroMQ does after a refusal.
        deaf = agent._socket
        with daemon.control() as admin:
            admin.change("ac", target_fidelity=0.9)
        assert isinstance(await anext(agent), Stop)
        await anext(agent)
        assert deaf.closed


def test_rates_beyond_the_limits_are_refused(daemon):
    daemon.write_config(daemon.admitting(*ROLES), max_requests_per_s=200, max_samples_per_s=20)
    daemon.reload()
    lab, before = daemon.curve("lab"), daemon.count("samples_refused")
    with bare.connected(zmq.REQ, daemon.bus.control, **lab) as control, bare.sender(daemon, **lab) as sender:
        replies = (bare.ask(control, "snapshot", paths=[]) for _ in range(20_000))
        assert next(reply for reply in replies if not reply["ok"])["code"] == "busy"
        assert daemon.snapshot()
        for number in range(201):
            bare.report(sender, "a-b", **({"p1": 1e-5} if number == 150 else {"loss_db": number / 100}))
        wait_until(lambda: daemon.status().links[0].values["loss_db"] == 2)
    status = daemon.status()
    assert status.links[0].values["p1"] == 1e-5
    assert status.counters["samples_refused"] >= before + 100
    assert any("more than max_samples_per_s" in problem for problem in status.problems)


def test_keygen_prints_a_table_for_the_key_that_it_wrote(tmp_path):
    printed = run_apcd("keygen", tmp_path / "alice").stdout
    (client,) = tomllib.loads(re.search(r"\[\[daemon.*", printed, re.DOTALL)[0])["daemon"]["client"]
    assert (client["name"], client["key"].encode()) == (
        "alice",
        keys.key_pair(tmp_path / "alice.key_secret")[0],
    )

"""With no addresses anywhere, clients find the daemon and other users do not get in."""

import asyncio
import contextlib
import os
import stat
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import zmq

from apcd.commands.bus_options import find_bus
from apcd.protocol import Agent, Bus, BusError, ControlClient, NoAnswerError, TelemetryPublisher
from apcd.protocol.clients.control import AsyncControl
from apcd.protocol.wire.framing import decode_request, encode
from apcd.protocol.wire.replies import Reply
from apcd.protocol.wire.requests import Replan
from tests.daemon_process import PATIENCE_S, DaemonProcess, wait_until
from tests.helpers import run_apcd

NO_ADDRESSES = {"telemetry": None, "plans": None, "control": None}
STRANGER = 54321


@pytest.fixture
def machine(monkeypatch):
    """A home, a runtime folder and the service's place, with short names."""
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        root.chmod(0o755)
        for variable, name in (("HOME", "home"), ("XDG_RUNTIME_DIR", "user")):
            (root / name).mkdir()
            monkeypatch.setenv(variable, str(root / name))
        monkeypatch.setenv("APCD_SERVICE_DIR", str(root / "service"))
        yield root


@contextlib.contextmanager
def listening(folder):
    folder.mkdir(parents=True, exist_ok=True)
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.bind(address := f"ipc://{folder}/control")
        yield address


def reached(bus):
    with bus.connect(zmq.Context.instance().socket(zmq.REQ), bus.control) as socket:
        return socket.get_string(zmq.LAST_ENDPOINT)


def test_a_daemon_run_by_hand_is_found_and_listens_for_its_user_alone(machine, tmp_path):
    under_cron = {"XDG_RUNTIME_DIR": str(machine / "absent")}
    daemon = DaemonProcess(tmp_path, env=under_cron, **NO_ADDRESSES)
    with contextlib.closing(ControlClient()) as control, contextlib.ExitStack() as stack:
        stack.push(daemon.start(umask=0))
        (folder,) = (machine / "home" / ".apcd").iterdir()
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        (ready,) = daemon.logged("ready")
        assert [ready[name] for name in NO_ADDRESSES] == [f"ipc://{folder / name}" for name in NO_ADDRESSES]
        assert run_apcd("send", "--link", "a-b", "--loss-db", 1.25).returncode == 0
        assert control.status().links[0].values["loss_db"] == 1.25

        (tmp_path / "second").mkdir()
        second = run_apcd("run", DaemonProcess(tmp_path / "second", **NO_ADDRESSES).config_file)
        assert second.returncode == 2 and "is another daemon running?" in second.stderr


def test_clients_that_start_before_the_service_find_it(machine, tmp_path):
    service = machine / "service"
    daemon = DaemonProcess(tmp_path, env={"RUNTIME_DIRECTORY": str(service)}, **NO_ADDRESSES)

    async def first_order():
        async with Agent("a") as agent:
            service.mkdir(0o750)
            daemon.start(wait=False, umask=0o027)
            return await asyncio.wait_for(anext(agent), 10 * PATIENCE_S)

    with contextlib.ExitStack() as stack, TelemetryPublisher(timeout_s=PATIENCE_S) as publisher:
        stack.push(daemon)
        assert asyncio.run(first_order()).path == "ac"
        publisher.send("a-b", loss_db=1.25)
        wait_until(lambda: daemon.status().links[0].values["loss_db"] == 1.25)
        assert {stat.S_IMODE((service / name).stat().st_mode) for name in NO_ADDRESSES} == {0o770}


@pytest.mark.parametrize("blocks", [True, False], ids=["blocking", "asyncio"])
def test_one_request_finds_a_daemon_that_appears_in_another_folder(machine, monkeypatch, blocks):
    bus, connect, is_waiting = Bus(), Bus.connect, threading.Event()
    monkeypatch.setattr(Bus, "connect", lambda *arguments: (connect(*arguments), is_waiting.set())[0])

    async def ask_on_a_loop():
        with contextlib.closing(AsyncControl(bus)) as control:
            await control.call(Replan(), Reply, PATIENCE_S)

    def ask():
        with ControlClient(bus, timeout_s=PATIENCE_S) as control:
            control.replan()

    with ThreadPoolExecutor() as pool, zmq.Context() as context, context.socket(zmq.REP) as service:
        asked = pool.submit(ask) if blocks else pool.submit(asyncio.run, ask_on_a_loop())
        assert is_waiting.wait(PATIENCE_S)
        (machine / "service").mkdir()
        service.bind(f"ipc://{machine}/service/control")
        assert service.poll(PATIENCE_S * 1000)
        assert decode_request(service.recv()) == Replan()
        service.send(encode(Reply()))
        asked.result()


def test_the_users_daemon_comes_first_and_a_bus_never_changes_daemons(machine):
    with listening(machine / "service") as service:
        with_service = Bus()
        with listening(machine / "user" / "apcd") as own:
            with_own = Bus()
            assert (reached(with_own), reached(with_service)) == (own, service)
        assert (machine / "user" / "apcd" / "control").is_socket()  # As a crash leaves it, too.
        assert (reached(with_own), reached(Bus())) == (own, service)


def test_an_absent_daemon_is_named_with_the_places_that_were_tried(machine):
    with pytest.raises(NoAnswerError, match=f"{machine}/user/apcd/control or .*service/control.*--config"):
        ControlClient(timeout_s=0.01).status()


def test_a_user_outside_the_group_is_told_to_join_it(machine):
    with listening(machine / "service") as address:
        (machine / "service").chmod(0o000)
        user = os.geteuid()
        os.seteuid(user or STRANGER)  # Root may enter any folder.
        try:
            said = [str(bus.no_answer(bus.control, 1)) for bus in (Bus(), Bus(control=address))]
        finally:
            os.seteuid(user)
            (machine / "service").chmod(0o700)
    assert "usermod -aG apcd" in said[0]
    assert f"may not connect to {address}" in said[1]


def test_a_host_means_tcp_on_the_usual_ports_or_the_configs(tmp_path):
    (config := tmp_path / "lab.toml").write_text('[daemon]\nplans = "tcp://127.0.0.1:7001"')
    assert find_bus(config, "::1") == Bus(
        telemetry="tcp://[::1]:5570", plans="tcp://[::1]:7001", control="tcp://[::1]:5572"
    )
    assert find_bus(config) == Bus(plans="tcp://127.0.0.1:7001")


def test_a_system_without_local_sockets_is_told_to_use_tcp(monkeypatch):
    monkeypatch.delattr(os, "getuid")
    monkeypatch.delattr("socket.AF_UNIX")
    for bus in (find_bus(), Bus(control="ipc://control")):
        with pytest.raises(BusError, match=r"cannot use ipc:// sockets.*--host"):
            ControlClient(bus).status()

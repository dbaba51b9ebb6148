"""Starting, reloading, stopping and recovering."""

import asyncio
import contextlib
import json
import os
import resource
import shutil
import signal
import socket
import sqlite3
import time

import msgpack
import pytest
import zmq

from apcd.daemon.bus.sockets import Sockets
from apcd.daemon.process.systemd import notify, watchdog_s
from apcd.daemon.state.limits import load_within_limits
from apcd.errors import ApcdError, InputError
from apcd.protocol import Agent, ControlClient, PlanSubscriber, RefusedError
from apcd.settings import DaemonSettings
from tests import bare
from tests.daemon_process import PATIENCE_S, TWO_LINKS, DaemonProcess, wait_until

EXTRA_PATH = '[[path]]\nname = "bc"\nnodes = ["b", "c"]\ntarget_fidelity = 0.9\n'


@pytest.fixture
def manager():
    """A real notify socket, with an abstract name."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("")
        listener.settimeout(PATIENCE_S)
        yield listener


def told(manager):
    while (message := manager.recv(4096).decode()) == "WATCHDOG=1":
        pass
    return message


def values(daemon, metric):
    return [link.values[metric] for link in daemon.status().links]


HANGING_SEARCH = """
import threading
from apcd.core.engine.search import Search

run = Search.run
Search.run = lambda job: threading.Event().wait() if job.name == "long" else run(job)
"""


def test_under_systemd_it_is_ready_when_it_serves_and_stops_pinging_when_the_planner_hangs(tmp_path, manager):
    (tmp_path / "sitecustomize.py").write_text(HANGING_SEARCH)
    env = {"NOTIFY_SOCKET": "@" + manager.getsockname()[1:].decode(), "WATCHDOG_USEC": "400000"}
    with DaemonProcess(tmp_path, env=env | {"PYTHONPATH": str(tmp_path)}) as daemon:
        assert manager.recv(4096) == b"READY=1"
        assert "ac" in daemon.snapshot()
        assert [manager.recv(4096) for _ in range(2)] == [b"WATCHDOG=1"] * 2
        daemon.process.send_signal(signal.SIGHUP)
        assert told(manager).startswith("RELOADING=1\nMONOTONIC_USEC=")
        assert told(manager).startswith("READY=1")

        with daemon.control() as control:
            control.add(name="long", nodes=["b", "c"], target_fidelity=0.9)
        assert wait_until(lambda: daemon.logged("watchdog not pinged"))[0]["hung"] == "planner"
        manager.setblocking(False)
        with pytest.raises(BlockingIOError):
            told(manager)
        skipped = len(daemon.logged("watchdog not pinged"))
        wait_until(lambda: len(daemon.logged("watchdog not pinged")) > skipped)
        with pytest.raises(BlockingIOError):
            manager.recv(4096)

        # Neither another path nor the exit waits for that search.
        daemon.send("a-b", f0=0.92)
        assert bare.purifications(daemon.wait_for_plan("ac", newer_than=1).plan)
        assert "long" not in daemon.snapshot()
        assert daemon.terminate() == 0
        assert told(manager) == "STOPPING=1"


@pytest.fixture
def starting(tmp_path):
    """Just restarted with a new path, whose first plan waits for an agent that will never answer."""
    with DaemonProcess(tmp_path, heartbeat_s=0.05, ack_timeout_s=60) as daemon:
        with bare.connected(zmq.REQ, daemon.bus.control) as control:
            assert bare.ask(control, "join", node="b", session="s")["ok"]
        daemon.kill()
        daemon.write_config(TWO_LINKS + EXTRA_PATH)
        daemon.start(wait=False)
        wait_until(lambda: daemon.status().paths[1].switch)
        yield daemon


def test_the_first_snapshot_waits_for_every_plan_and_holds_nothing_else_up(starting):
    with bare.connected(zmq.REQ, starting.bus.control) as asker, starting.control() as control:
        asker.send(msgpack.packb({"v": 1, "op": "snapshot"}))
        with bare.subscriber(starting, b"heartbeat/") as heartbeats:
            assert [bare.receive(heartbeats)["versions"].keys() for _ in range(3)] == [{"ac"}] * 3
        assert control.snapshot(["ac", "unknown"]).keys() == {"ac"}
        assert not asker.poll(0)
        control.forget("b")
        assert {update["path"] for update in bare.receive(asker)["plans"]} == {"ac", "bc"}


async def test_the_first_snapshot_comes_after_ten_seconds_at_last_and_clients_wait_for_it(starting):
    with ControlClient(starting.bus, timeout_s=3) as control:
        asked = asyncio.create_task(asyncio.to_thread(control.snapshot))
        async with PlanSubscriber(starting.bus, timeout_s=3) as subscriber:
            assert subscriber.plans.keys() == (await asked).keys() == {"ac"}
    assert starting.status().uptime_s >= 10


def test_the_age_of_a_sample_outlasts_restarts(tmp_path):
    with DaemonProcess(tmp_path) as daemon:
        sent = time.time()
        daemon.send("a-b", f0=0.97)
        wait_until(lambda: values(daemon, "f0")[0] == 0.97)
        taken = time.time()
        for t2_s in (20, 30):  # An edit makes the daemon save the link again.
            assert daemon.terminate() == 0
            daemon.write_config(TWO_LINKS.replace("t2_s = 10", f"t2_s = {t2_s}"))
            daemon.start()
            asked = time.time()
            heard, unheard = daemon.status().links
            assert asked - taken - 0.1 <= heard.age_s <= time.time() - sent + 0.1
            assert unheard.age_s is None


@pytest.mark.parametrize("whole_folder", [True, False])
def test_a_store_deleted_under_the_daemon_is_reported_and_planning_goes_on(tmp_path, whole_folder):
    with DaemonProcess(tmp_path) as daemon:
        if whole_folder:
            shutil.rmtree(daemon.state_dir)
        else:
            (daemon.state_dir / "state.sqlite3").unlink()
        (problem,) = daemon.status().problems
        assert problem.startswith("the state cannot be saved") and "state.sqlite3 was deleted" in problem
        daemon.send("a-b", f0=0.92)
        unsaved = daemon.wait_for_plan("ac", newer_than=1).version
        wait_until(lambda: daemon.logged("cannot save state"))
        assert daemon.status().problems == (problem,)
        assert daemon.terminate() == 0
        daemon.start()
        assert whole_folder or daemon.snapshot()["ac"].version > unsaved
        assert not any("cannot be saved" in one for one in daemon.status().problems)


def test_notify_takes_a_file_name_too_and_the_watchdog_may_be_anothers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("n")
        monkeypatch.setenv(
            "NOTIFY_SOCKET", "/proc/self/cwd/n"
        )  # A test's own folder may have too long a name.
        notify("READY=1")
        assert listener.recv(100, socket.MSG_DONTWAIT) == b"READY=1"
    monkeypatch.setenv("WATCHDOG_USEC", "30000000")
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid()))
    assert watchdog_s() == 30
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    assert watchdog_s() is None


def test_a_reload_applies_a_good_config_and_survives_a_bad_one(tmp_path):
    with DaemonProcess(tmp_path) as daemon:
        daemon.send("a-b", f0=0.97, loss_db=2.0)
        wait_until(lambda: values(daemon, "loss_db") == [2.0, 1.0])

        daemon.write_config(TWO_LINKS.replace("t2_s", "t2"))
        assert "did you mean 't2_s'" in daemon.reload()["error"]
        daemon.write_config(TWO_LINKS + EXTRA_PATH, state_dir="elsewhere")
        assert "state_dir needs a restart" in daemon.reload()["error"]
        assert daemon.snapshot().keys() == {"ac"}
        assert "an older config is running" in daemon.status().problems[0]

        edited = TWO_LINKS.replace("f0 = 0.98", "f0 = 0.99").partition("[[path]]")[0] + EXTRA_PATH
        daemon.write_config(
            edited + "[replan]\ninterval_s = 0.05\nstale_s = 0.05\n",
            state_dir="state",
            heartbeat_s=0.05,
            max_paths=1,
        )
        assert daemon.reload()["event"] == "reloaded"
        wait_until(lambda: daemon.snapshot().keys() == {"bc"})
        assert (values(daemon, "f0"), values(daemon, "loss_db")) == ([0.99, 0.99], [2.0, 1.0])
        searches = daemon.status().counters["searches"]
        wait_until(lambda: daemon.status().counters["searches"] >= searches + 3, "scheduled re-plans")
        wait_until(lambda: daemon.logged("link is stale"))
        assert daemon.status().problems == ("stale telemetry: a-b, b-c",)
        with daemon.control() as control, pytest.raises(RefusedError, match="max_paths is 1"):
            control.add(name="ab", nodes=["a", "b"], target_fidelity=0.9)


def test_a_measured_loss_outlasts_an_edit_of_the_length_but_not_of_the_loss(tmp_path):
    with DaemonProcess(tmp_path) as daemon:
        daemon.send("a-b", loss_db=7.0)
        wait_until(lambda: values(daemon, "loss_db") == [7.0, 1.0])
        daemon.write_config(TWO_LINKS.replace("length_km = 5", "length_km = 10"))
        daemon.reload()
        assert values(daemon, "loss_db") == [7.0, 2.0]
        assert daemon.terminate() == 0
        daemon.write_config(TWO_LINKS.replace("length_km = 5", "length_km = 20"))
        daemon.start()
        assert values(daemon, "loss_db") == [7.0, 4.0]
        daemon.write_config(TWO_LINKS.replace("length_km = 5", "loss_db = 3"))
        daemon.reload()
        assert values(daemon, "loss_db") == [3.0, 3.0]


def test_a_restart_serves_the_same_plans_and_the_recording_goes_on(tmp_path):
    with DaemonProcess(
        tmp_path, TWO_LINKS + EXTRA_PATH, record="trace.jsonl", record_max_mb=0.003, record_keep=2
    ) as daemon:
        with daemon.control() as control:
            control.remove("bc")
            control.add(name="ab", nodes=["a", "b"], target_fidelity=0.95)
        daemon.send("a-b", f0=0.92)
        wait_until(
            lambda: [bool(bare.purifications(one.plan)) for one in daemon.snapshot().values()] == [True] * 2
        )
        before = daemon.snapshot()
        daemon.kill()

        daemon.start()
        assert daemon.snapshot() == before
        assert values(daemon, "f0") == [0.92, 0.98]
        with bare.sender(daemon) as sender:
            for number in range(1, 301):
                bare.report(sender, "b-c", p1=number * 1e-9)
            wait_until(lambda: daemon.status().counters["samples_taken"] == 300)
        assert daemon.terminate() == 0
        files = sorted(tmp_path.glob("trace*"))
        recorded = [json.loads(line).get("p1") for file in files for line in file.read_text().splitlines()]
        recorded = [value for value in recorded if value]
        assert len(files) == 3
        assert len(recorded) > 50
        assert recorded == [number * 1e-9 for number in range(301 - len(recorded), 301)]

        # An edit of the config is the later word.
        daemon.write_config(TWO_LINKS.replace("f0 = 0.98", "f0 = 0.99") + EXTRA_PATH.replace("0.9", "0.91"))
        daemon.start()
        assert (values(daemon, "f0"), values(daemon, "p1")) == ([0.99, 0.99], [0.0, 300 * 1e-9])
        assert daemon.wait_for_plan("bc").version > max(update.version for update in before.values())
        assert daemon.snapshot().keys() == {"ab", "ac", "bc"}


async def test_a_full_disk_is_reported_and_stops_neither_planning_nor_rising_versions(tmp_path):
    def leave_room(size):
        """Files cannot grow beyond this. The log is short enough to go on."""
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    def change_plan(f0):
        version = daemon.snapshot()["ac"].version
        daemon.send("a-b", f0=f0)
        return daemon.wait_for_plan("ac", newer_than=version).version

    with DaemonProcess(tmp_path, heartbeat_s=0.1, lifetime_s=2) as daemon:
        leave_room(8000)
        change_plan(0.92)
        assert "the state cannot be saved" in daemon.status().problems[0]
        leave_room(resource.RLIM_INFINITY)
        wait_until(lambda: not daemon.status().problems)
        with daemon.control() as control:
            assert [change.version for change in control.history()] == [1, 2]

        leave_room(8000)
        unsaved = change_plan(0.85)
        daemon.kill()
        daemon.start()
        assert daemon.snapshot()["ac"].version > unsaved
        async with asyncio.timeout(PATIENCE_S), Agent("a", daemon.bus) as agent:
            await anext(agent)
        assert daemon.status().uptime_s >= 2, (
            "agents are held idle until the lifetimes of the last run are over"
        )


@pytest.mark.parametrize(
    ("limit", "cause"),
    [({"max_links": 1}, "links would be 2"), ({"max_path_links": 1}, "length of path 'ac' would be 2")],
)
@pytest.mark.parametrize("route", ['nodes = ["a", "b", "c"]', 'source = "a"\ndestination = "c"'])
def test_a_config_beyond_a_limit_is_refused(tmp_path, limit, cause, route):
    config = TWO_LINKS.replace('nodes = ["a", "b", "c"]', route)
    with pytest.raises(InputError, match=cause):
        load_within_limits(DaemonProcess(tmp_path, config, **limit).config_file)


def test_an_ipc_address_takes_over_neither_a_live_socket_nor_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = DaemonSettings(telemetry="ipc://t", plans="ipc://p", control="ipc://c")
    first = Sockets(settings)
    with pytest.raises(ApcdError, match="is another daemon running"):
        Sockets(settings)
    first.close()
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ApcdError, match="cannot listen on ipc://notes"):
        Sockets(DaemonSettings(telemetry="ipc://t", plans="ipc://p", control="ipc://notes"))
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_blocked_plan_that_an_older_release_left_running_below_target_is_stopped(tmp_path):
    with DaemonProcess(tmp_path, ack_timeout_s=0.1) as daemon:
        with bare.connected(zmq.REQ, daemon.bus.control) as control:
            assert bare.ask(control, "join", node="b", session="never heard again")["ok"]
        daemon.send("a-b", f0=0.92)
        wait_until(lambda: not daemon.snapshot()["ac"].plan["feasible"])
        daemon.terminate()
        with contextlib.closing(sqlite3.connect(daemon.state_dir / "state.sqlite3")) as store, store:
            stored = msgpack.unpackb(store.execute("SELECT value FROM plans").fetchone()[0])
            store.execute("UPDATE plans SET value = ?", [msgpack.packb(stored | {"working": True})])
        daemon.write_config(TWO_LINKS, ack_timeout_s=60)
        daemon.start()
        with bare.connected(zmq.REQ, daemon.bus.control) as control:
            (part,) = bare.ask(control, "join", node="a", session="s")["instructions"]
        assert part["operations"] == [] and "below its target" in part["reason"]


SLOW_COMPILER = """
import pathlib, time
from numba.core.dispatcher import Dispatcher

here, compile_now = pathlib.Path(__file__).parent, Dispatcher.compile

def compile_when_told(self, signature):
    while ".streaming." in self.py_func.__module__ and not (here / "go").exists():
        (here / "compiling").touch()
        time.sleep(0.01)
    return compile_now(self, signature)

Dispatcher.compile = compile_when_told
"""


def test_the_old_config_is_served_while_a_reload_waits_for_the_kernels_of_streams(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SLOW_COMPILER)
    with DaemonProcess(tmp_path, env={"PYTHONPATH": str(tmp_path)}) as daemon:
        first = daemon.wait_for_plan("ac")
        daemon.write_config("[planner]\nstreaming = true\n" + TWO_LINKS)
        daemon.process.send_signal(signal.SIGHUP)
        wait_until((tmp_path / "compiling").exists, "the compiler")
        assert not daemon.logged("reloaded")

        daemon.send("a-b", f0=0.9)
        wait_until(lambda: daemon.snapshot()["ac"].steps_version > first.steps_version, "a new plan")
        (tmp_path / "go").touch()
        wait_until(lambda: "qubits" in daemon.snapshot()["ac"].plan["steps"][0], "a stream", 600)

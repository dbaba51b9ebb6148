"""The light install as Windows has it: no ``add_reader``, no ``add_signal_handler`` and no Unix modules."""

import os
import subprocess
import sys

import pytest

from tests.daemon_process import PATIENCE_S, DaemonProcess
from tests.helpers import APCD, ROOT
from tests.protocol.test_lab_pc import PLAIN
from tests.test_docs import blocks

LIKE_WINDOWS = """
import asyncio, os, pathlib, shutil, signal, socket, subprocess, sys, tempfile
import typer, zmq.asyncio  # These look at the platform themselves.

for name in ("add_reader", "remove_reader", "add_writer", "remove_writer", "add_signal_handler"):
    setattr(asyncio.SelectorEventLoop, name, getattr(asyncio.AbstractEventLoop, name))
sys.modules.update(dict.fromkeys(("fcntl", "grp", "pwd", "resource", "termios", "tornado")))
del os.getuid, os.fork, os.chown, signal.SIGHUP, signal.pthread_sigmask
"""

PAIRS = """
import asyncio, sys, threading
from apcd.protocol import Bus, Node
from my_lab import MyDevice

async def outcomes(node):
    pairs = node.pairs("ab")
    return [await (await anext(pairs)).measure("z") for _ in range(20)]

async def main():
    bus = Bus(telemetry=sys.argv[1], plans=sys.argv[2], control=sys.argv[3])
    async with Node("a", MyDevice("a"), bus) as a, Node("b", MyDevice("b"), bus) as b:
        assert threading.active_count() > 1
        print(*await asyncio.gather(outcomes(a), outcomes(b)), sep="\\n")
    while threading.active_count() > 1:
        await asyncio.sleep(0.01)

asyncio.run(main())
"""


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with DaemonProcess(tmp_path_factory.mktemp("windows"), PLAIN) as daemon:
        yield daemon


@pytest.fixture
def options(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(LIKE_WINDOWS)
    (tmp_path / "my_lab.py").write_text(blocks(ROOT / "docs/how-to/nodes.md", "python")[0])
    path = os.pathsep.join(filter(None, (str(tmp_path), os.environ.get("PYTHONPATH"))))
    return {"env": os.environ | {"PYTHONPATH": path}, "cwd": tmp_path, "text": True}


def run(options, *words):
    done = subprocess.run(words, capture_output=True, timeout=PATIENCE_S, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_nodes_deliver_pairs_and_leave_no_thread(daemon, options):
    at_a, at_b = run(options, sys.executable, "-c", PAIRS, *daemon.addresses.values()).splitlines()
    assert at_a == at_b


@pytest.mark.parametrize("words", [("agent", "a", "--count=1"), ("watch", "--count=1"), ("status", "--json")])
def test_the_clients_commands_work(daemon, options, words):
    assert "ab" in run(options, *APCD, *words, "--config", daemon.config_file)


def test_a_node_runs_and_stops_on_a_signal(daemon, options):
    command = [*APCD, "node", "a", "--device=my_lab:MyDevice", "--config", daemon.config_file]
    with subprocess.Popen(command, stderr=subprocess.PIPE, **options) as node:
        try:
            assert "path 'ab' runs" in node.stderr.readline()
            node.terminate()
            assert node.wait(PATIENCE_S) == 0
        finally:
            node.kill()
    assert daemon.status().agents == ()

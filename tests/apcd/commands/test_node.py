"""``apcd node`` as a process, and the manual's device."""

import asyncio
import subprocess
import sys
from functools import partial

import pytest

from apcd.commands.node import _maker
from apcd.config import load_config
from apcd.errors import InputError
from apcd.protocol import Node
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from apcd.tools.testbed.remote import LabServer
from tests.daemon_process import PATIENCE_S, DaemonProcess
from tests.helpers import APCD, ROOT
from tests.test_docs import BLOCK, blocks

REMOTE = "apcd.tools.testbed.remote:RemoteDevice"
NETWORK = "[defaults]\nf0 = 1.0\nattempt_s = 0.02\n" + "".join(
    f'[[link]]\nname = "{a}-{b}"\nnodes = ["{a}", "{b}"]\n' for a, b in ("ab", "bc", "cd")
)
PATH = '[[path]]\nname = "ad"\nnodes = ["a", "b", "c", "d"]\ntarget_fidelity = 0.9\n'


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with DaemonProcess(
        tmp_path_factory.mktemp("node"), NETWORK + PATH, heartbeat_s=0.2, lifetime_s=2
    ) as daemon:
        yield daemon


def test_the_manuals_device_delivers_pairs(daemon, tmp_path):
    page = ROOT / "docs/how-to/nodes.md"
    (tmp_path / "my_lab.py").write_text("\n".join(blocks(page, "python")))
    (program,) = (code for *_, code in BLOCK.findall(page.read_text()) if code.startswith("# application.py"))
    program = program.replace("Bus()", repr(daemon.bus))
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_S
    )
    at_a, at_d = done.stdout.strip().replace(") (", ")\n(").splitlines()
    assert at_a == at_d
    assert done.stderr == ""


async def test_delivery_resumes_after_a_node_and_the_daemon_are_killed(daemon):
    lab = Lab(load_config(daemon.config_file).network, asyncio.get_running_loop(), 0)
    server, outcomes = LabServer(partial(VirtualDevice, lab)), {}

    def start():
        options = ["--device", REMOTE, "-o", f"port={server.port}", "-c", daemon.config_file]
        return subprocess.Popen([*APCD, "node", "b", *options], stdout=subprocess.DEVNULL)

    async def take(node):
        async for pair in node.pairs("ad"):
            outcome = await pair.measure("x")
            outcomes.setdefault(pair.name, []).append(outcome)

    async def until(holds):
        while not holds():  # noqa: ASYNC110
            await asyncio.sleep(0.01)

    def runs():
        """Those that gave both ends five pairs."""
        whole = [name.partition("/")[0] for name, both in outcomes.items() if len(both) == 2]
        return {run for run in whole if whole.count(run) >= 5}

    a, c, d = (Node(name, VirtualDevice(lab, name), daemon.bus) for name in "acd")
    b = start()
    try:
        async with asyncio.timeout(3 * PATIENCE_S), a, c, d, asyncio.TaskGroup() as group:
            tasks = [group.create_task(work) for work in (server.serve(), take(a), take(d))]
            await until(runs)
            b.kill()
            b.wait()
            before, b = runs(), start()
            await until(lambda: runs() - before)
            daemon.kill()
            await until(lambda: not any(lab.asking(node) or lab.qubits[node] for node in "abcd"))
            before = runs()
            await asyncio.to_thread(daemon.start)
            await until(lambda: runs() - before)
            b.terminate()
            assert await asyncio.to_thread(b.wait) == 0
            for task in tasks:
                task.cancel()
    finally:
        b.kill()
    assert {len(set(both)) for both in outcomes.values()} == {1}
    assert not any(lab.qubits.values())


@pytest.mark.parametrize(
    ("device", "options", "error"),
    [
        ("my_lab", [], "must be like my_lab:MyDevice"),
        ("no_such_lab:Device", [], "No module named 'no_such_lab'"),
        (REMOTE[:-1], [], "did you mean 'RemoteDevice'"),
        ("apcd.protocol:Device", [], "lacks the methods cnot, create, free, measure, rotate, stop"),
        (REMOTE, ["prot=1"], "unexpected keyword argument 'prot'"),
        (REMOTE, ["port"], "must be like KEY=VALUE"),
        ("pathlib:Path", [], "must be a subclass"),
    ],
)
def test_a_wrong_device_is_explained(device, options, error, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    with pytest.raises(InputError, match=error):
        _maker(device, "a", options)


BAD_LAB = """
import asyncio, contextlib, ctypes, threading
from apcd.tools.testbed.remote import RemoteDevice

class Quiet(RemoteDevice):
    async def open(self): pass
    async def close(self): pass

class Unplugged(Quiet):
    def __init__(self, name):
        open("no-such-port")

class HangsInAThread(Quiet):
    async def open(self):
        await asyncio.to_thread(threading.Event().wait)

class KeepsTheInterpreter(Quiet):
    async def open(self):
        await asyncio.to_thread(ctypes.PyDLL(None).pause)

class IgnoresCancellation(Quiet):
    async def open(self):
        while True:
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.Future()
"""


@pytest.mark.parametrize(
    ("device", "said"),
    [
        ("Unplugged", "Unplugged() raised FileNotFoundError"),
        ("HangsInAThread", "open() did not return within 0.2 s"),
        ("IgnoresCancellation", "open() did not return within 0.2 s"),
        ("KeepsTheInterpreter", "Timeout"),
    ],
)
def test_a_device_that_fails_or_hangs_ends_the_process_so_that_it_is_restarted(
    daemon, tmp_path, device, said
):
    (tmp_path / "bad_lab.py").write_text(BAD_LAB)
    options = [f"--device=bad_lab:{device}", "--open-timeout-s=0.2", "--device-timeout-s=0.2"]
    impatient = "import apcd.cli, apcd.commands.node as node, bad_lab; node._FROZEN_S = 1; apcd.cli.main()"
    command = [sys.executable, "-c", impatient, "node", "a", *options, "-c", daemon.config_file]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_S)
    with daemon.control() as control:
        control.forget("a")
    assert done.returncode == 1
    assert said in done.stderr

"""The first start after an upgrade, while the kernels are being compiled."""

import asyncio
import shutil

import pytest

from apcd.protocol import Agent
from tests.daemon_process import PATIENCE_S, TWO_LINKS, DaemonProcess, wait_until
from tests.released.test_960f84a import NETWORK, RELEASE

COMPILE_UNTIL_TOLD = """
import pathlib, time
import apcd.kernels
from numba.core.dispatcher import Dispatcher

here, load, compile_now = pathlib.Path(__file__).parent, apcd.kernels.load_kernels, Dispatcher.compile

def load_when_told(on_compile, **options):
    on_compile()
    while not (here / "go").exists():
        time.sleep(0.01)
    return load(on_compile, **options)

def compile_and_tell(self, signature):
    if not (here / "go").exists():
        (here / "too early").touch()
    return compile_now(self, signature)

apcd.kernels.load_kernels, Dispatcher.compile = load_when_told, compile_and_tell
"""


def start_compiling(daemon, folder):
    (folder / "sitecustomize.py").write_text(COMPILE_UNTIL_TOLD)
    daemon.env["PYTHONPATH"] = str(folder)
    daemon.start(wait=False)


async def test_no_node_stops_and_telemetry_counts_once_the_planner_is_there(tmp_path):
    with DaemonProcess(tmp_path, heartbeat_s=0.1, lifetime_s=PATIENCE_S) as daemon:
        async with Agent("a", daemon.bus) as agent:
            running = await anext(agent)
            order = asyncio.ensure_future(anext(agent))
            assert daemon.terminate() == 0
            start_compiling(daemon, tmp_path)
            await asyncio.to_thread(wait_until, lambda: len(daemon.logged("agent joined")) == 2)
            daemon.send("a-b", f0=0.92)
            assert daemon.snapshot()["ac"].version == running.version
            assert "being compiled" in daemon.status().problems[0]
            assert not order.done() and not (tmp_path / "too early").exists()

            (tmp_path / "go").touch()
            await asyncio.wait_for(order, PATIENCE_S)
            assert daemon.status().links[0].values["f0"] == 0.92


def test_a_stop_meanwhile_loses_no_value(tmp_path):
    daemon = DaemonProcess(tmp_path, TWO_LINKS)
    try:
        start_compiling(daemon, tmp_path)
        daemon.send("a-b", f0=0.92)
        assert daemon.status().paths[0].version is None
        assert daemon.terminate() == 0
        (tmp_path / "go").touch()
        assert daemon.start().status().links[0].values["f0"] == 0.92
    finally:
        daemon.kill()


@pytest.mark.parametrize("reset", [False, True])
def test_a_correction_waits_for_the_kernels_and_can_be_reset_meanwhile(tmp_path, reset):
    shutil.copytree(RELEASE / "state", tmp_path / "state")
    daemon = DaemonProcess(tmp_path, NETWORK.read_text(), lifetime_s=2)
    try:
        start_compiling(daemon, tmp_path)
        with daemon.control() as control:
            assert all(path.feasible for path in control.status().paths)
            control.forget("d")
            control.remove("added")
            if reset:
                control.reset("ac")
            assert not (tmp_path / "too early").exists()
            (tmp_path / "go").touch()
            wait_until(lambda: daemon.logged("ready"))
            assert (control.status().paths[0].measured is None) == reset
    finally:
        daemon.kill()

"""Calibration with a real daemon and real nodes."""

import asyncio
import contextlib

import pytest

from apcd.config import load_config
from apcd.protocol import Node, NodeSettings
from apcd.protocol.errors import RefusedError
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from tests.daemon_process import PATIENCE_S, DaemonProcess

NETWORK = """
[defaults]
f0 = 1.0
attempt_s = 0.02
[[link]]
name = "ab"
nodes = ["a", "b"]
[[link]]
name = "bc"
nodes = ["b", "c"]
calibrate_every_s = 0.5
calibrate_s = 0.2
"""


async def test_an_idle_link_calibrates_and_a_job_works_around_it(tmp_path):
    calls = []

    class Noting(VirtualDevice):
        async def calibrate(self, link):
            calls.append((self._node, link))
            await super().calibrate(link)

    async def names(job):
        return [pair.name async for pair in await job]

    with DaemonProcess(tmp_path, NETWORK + "[replan]\nprobes = false\n") as daemon:
        lab = Lab(load_config(daemon.config_file).network, asyncio.get_running_loop(), 0)
        async with asyncio.timeout(PATIENCE_S), contextlib.AsyncExitStack() as stack:
            made = (
                Node(name, Noting(lab, name), daemon.bus, settings=NodeSettings(report_s=0.1))
                for name in "abc"
            )
            a, b, c = [await stack.enter_async_context(node) for node in made]
            while len(set(calls)) < 2:  # noqa: ASYNC110
                await asyncio.sleep(0.02)
            assert set(calls) == {("b", "bc"), ("c", "bc")}
            with pytest.raises(RefusedError, match=r"needs (3\.[3-9]|[4-9])"):  # Without them, 2 s.
                await a.request("c", pairs=100, fidelity=0.9, within_s=3.0)
            with b.device.calibrating("ab"):
                both = asyncio.gather(names(a.request("c", pairs=20, fidelity=0.9)), names(c.accept()))
                before = len(calls)
                while len(calls) < before + 4:  # noqa: ASYNC110
                    await asyncio.sleep(0.02)
                assert not lab.raw_pairs
            own, theirs = await both
            assert len(set(own) & set(theirs)) == 20
        assert daemon.status().problems == ("agent has left: a, b, c",)

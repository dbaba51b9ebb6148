"""SeQUeNCe behind real agents, taking plans from a real daemon."""

import asyncio
import re
import subprocess
import sys

import pytest

pytest.importorskip("sequence", reason="scripts/test-sequence runs these")

from msgspec import structs

from apcd.config import load_config
from apcd.protocol import PlanSubscriber
from apcd.tools.interop.sequence_agent import SequenceAgent
from tests.daemon_process import PATIENCE_S, TWO_LINKS, DaemonProcess, wait_until
from tests.helpers import ROOT

NO_DECAY = TWO_LINKS.replace("t2_s = 10", "p2 = 1e-3")


@pytest.fixture
def daemon(tmp_path):
    with DaemonProcess(tmp_path, NO_DECAY) as process:
        yield process


def links_of(daemon):
    return load_config(daemon.config_file).network.links.values()


def test_the_example_closes_the_loop():
    command = [sys.executable, ROOT / "examples" / "sequence_loop.py", "--pairs", "5"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    rows = result.stdout.splitlines()[1:]
    assert [row.endswith("on target") for row in rows] == [True, False, True, False, True]
    for row in rows:
        predicted, delivered = re.findall(r"(\d\.\d{6})(?= ±|  +\d+/s  +\d)", row)
        assert predicted == delivered


async def test_a_run_gives_way_to_a_switch(daemon):
    async with SequenceAgent(links_of(daemon), daemon.bus) as nodes, PlanSubscriber(daemon.bus) as plans:
        first = await anext(plans)
        assert (await nodes.deliver("ac", 2, timeout_s=PATIENCE_S))[0] == first.steps_version

        endless = asyncio.create_task(nodes.deliver("ac", 10**9))
        nodes.update("a-b", f0=0.93)
        await asyncio.to_thread(daemon.send, "a-b", f0=0.93)
        second = await asyncio.wait_for(anext(plans), PATIENCE_S)
        assert not endless.done()
        endless.cancel()

        version, delivered = await nodes.deliver(
            "ac", 2, min_version=second.steps_version, timeout_s=PATIENCE_S
        )
        assert version == second.steps_version
        assert delivered.bell == pytest.approx(second.plan["predicted"]["bell"], abs=1e-9)

        with pytest.raises(TimeoutError, match="did you mean 'ac'"):
            await nodes.deliver("acc", timeout_s=0.05)


async def test_nodes_with_too_few_qubits_refuse_and_the_plan_that_misses_stops(daemon):
    links = [structs.replace(link, memory_qubits=1) for link in links_of(daemon)]
    async with SequenceAgent(links, daemon.bus) as nodes:
        await nodes.deliver("ac", 2, timeout_s=PATIENCE_S)
        await asyncio.to_thread(daemon.send, "a-b", f0=0.93)

        def refusals():
            switch = daemon.status().paths[0].switch
            return switch and switch.refusals

        reasons = await asyncio.to_thread(wait_until, refusals)
        assert all("which has 1" in reason for reason in reasons.values())
        await asyncio.to_thread(wait_until, lambda: not daemon.snapshot()["ac"].plan["feasible"])
        assert "which has 1" in daemon.snapshot()["ac"].plan["reason"]

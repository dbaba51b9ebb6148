"""The agent client and a real daemon."""

import asyncio
import contextlib
import itertools
import re
import signal
import subprocess
import sys

import pytest
import zmq

from apcd.protocol import operations
from apcd.protocol.clients.agent import Agent
from apcd.protocol.clients.agent_state import Stop
from apcd.protocol.clients.subscriber import PlanSubscriber
from apcd.protocol.errors import RefusedError
from apcd.protocol.wire.messages import Instruction
from tests import bare
from tests.daemon_process import PATIENCE_S, TWO_LINKS, DaemonProcess, wait_until
from tests.helpers import ROOT

CONFIG = TWO_LINKS + "[replan]\nretry_s = 3600\n"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with DaemonProcess(tmp_path_factory.mktemp("agents")) as daemon:
        yield daemon
        assert daemon.status().counters["internal_errors"] == 0, daemon.log_file.read_text()


@pytest.fixture
def daemon(running):
    """With no agents, and a plan that does not purify."""
    running.write_config(CONFIG, heartbeat_s=0.05, lifetime_s=60, ack_timeout_s=60)
    running.reload()
    running.send("a-b", f0=0.98)
    wait_until(lambda: not bare.purifications(running.snapshot()["ac"].plan))
    return running


async def until(condition):
    return await asyncio.to_thread(wait_until, condition)


def too_deep(instruction):
    return (
        "one qubit only" if any(isinstance(op, operations.Purify) for op in instruction.operations) else None
    )


async def test_a_refusal_stops_a_plan_that_misses_its_target_and_shows(daemon):
    async with asyncio.timeout(PATIENCE_S), Agent("a", daemon.bus, check=too_deep) as agent:
        good, before = await anext(agent), daemon.snapshot()["ac"]
        daemon.send("a-b", f0=0.92)
        stop = await anext(agent)
        assert isinstance(stop, Stop) and stop.version == good.version
        assert "below its target" in stop.reason and "node a: one qubit only" in stop.reason
        status, now = daemon.status(), daemon.snapshot()["ac"]
        assert now.plan["steps"] == before.plan["steps"]
        assert now.plan["predicted"]["fidelity"] < 0.93
        assert status.paths[0].switch.refusals == {"a": "one qubit only"}
        assert re.fullmatch(
            r"the plan in force fell to 0\.9\d+, below its target 0\.93, .* blocked by node a: .*",
            status.paths[0].why,
        )
        assert status.problems == (
            "below target until the nodes take a newer plan: ac",
            "a newer plan is blocked: ac",
        )
    await until(lambda: bare.purifications(daemon.snapshot()["ac"].plan))
    with daemon.control() as control:
        refused, in_force = (one for one in control.history(limit=3) if one.feasible)
    assert (refused.event, refused.why) == ("refused", "node a: one qubit only")
    assert "below its target" in in_force.why
    assert daemon.status().problems == ("agent has left: a", "not running: ac")


async def test_a_blocked_path_is_out_of_reach_once_no_plan_meets_its_target(daemon):
    async with asyncio.timeout(PATIENCE_S), Agent("a", daemon.bus, check=too_deep) as agent:
        await anext(agent)
        daemon.send("a-b", f0=0.92)
        await anext(agent)
        daemon.send("a-b", f0=0.55)
        await until(lambda: daemon.status().problems == ("target out of reach: ac",))


async def test_a_plan_refused_after_an_outage_is_offered_once_and_the_reason_says_so(daemon):
    verdicts = []
    async with (
        asyncio.timeout(PATIENCE_S),
        Agent("a", daemon.bus, check=lambda _: "".join(verdicts) or None) as agent,
    ):
        await anext(agent)
        verdicts.append("busy")
        refused = daemon.status().counters["switches_refused"]
        daemon.send("a-b", up=False)
        assert isinstance(await anext(agent), Stop)
        daemon.send("a-b", up=True)
        await until(lambda: "accepted" in daemon.snapshot()["ac"].plan["reason"])
        status = daemon.status()
        assert status.counters["switches_refused"] == refused + 1
        assert "a newer plan is blocked: ac" in status.problems
    await until(lambda: daemon.snapshot()["ac"].plan["feasible"])


def test_a_silent_node_holds_the_plan_until_it_is_forgotten(daemon):
    daemon.write_config(CONFIG, ack_timeout_s=0.1)
    daemon.reload()
    before = daemon.snapshot()["ac"]
    with bare.connected(zmq.REQ, daemon.bus.control) as control:
        assert (
            bare.ask(control, "join", node="b", session="s")["instructions"][0]["version"]
            == before.steps_version
        )
        daemon.send("a-b", f0=0.92)
        wait_until(
            lambda: {"silent agent: b", "a newer plan is blocked: ac"} <= set(daemon.status().problems)
        )
        assert daemon.snapshot()["ac"].plan["steps"] == before.plan["steps"]
        assert bare.ask(control, "forget", node="b")["ok"]
    wait_until(lambda: bare.purifications(daemon.snapshot()["ac"].plan))


@pytest.mark.parametrize("drifting", [False, True])
async def test_a_dead_node_stops_the_others_once_the_plan_misses_its_target(daemon, drifting):
    """Values that drift bring newer proposals all the time, and none of them may put off the stop."""
    daemon.write_config(CONFIG + "refresh_s = 0\n", ack_timeout_s=0.5)
    daemon.reload()

    async def drift():
        with bare.sender(daemon) as socket:
            for step in itertools.count() if drifting else [0]:
                bare.report(socket, "a-b", f0=0.92, loss_db=1.0 + step % 7 * 0.05)
                await asyncio.sleep(0.02)
            await asyncio.Future()

    async with asyncio.timeout(PATIENCE_S), Agent("a", daemon.bus) as agent:
        await anext(agent)
        with bare.connected(zmq.REQ, daemon.bus.control) as control:
            bare.ask(control, "join", node="b", session="never heard again")
            sending = asyncio.create_task(drift())
            try:
                stop = await anext(agent)
            finally:
                sending.cancel()
                bare.ask(control, "forget", node="b")
        assert isinstance(stop, Stop)
        assert "below its target" in stop.reason and "node b: it did not answer" in stop.reason
        assert any(isinstance(op, operations.Purify) for op in (await anext(agent)).operations)


async def test_a_second_agent_takes_over_and_the_first_stops(daemon):
    async with asyncio.timeout(PATIENCE_S), Agent("a", daemon.bus) as first:
        instruction = await anext(first)
        async with Agent("a", daemon.bus) as second:
            assert (await anext(second)).version == instruction.version
            assert isinstance(await anext(first), Stop)
            with pytest.raises(RefusedError, match="taken over"):
                await anext(first)
    assert daemon.status().agents == ()


async def test_an_agent_for_an_unknown_node_is_told_so(daemon):
    with pytest.raises(RefusedError, match="no link ends at node 'A'; did you mean 'a'"):
        async with asyncio.timeout(PATIENCE_S), Agent("A", daemon.bus) as agent:
            await anext(agent)


async def test_an_agent_stops_when_its_controller_is_gone_and_resumes_by_itself(daemon):
    daemon.write_config(CONFIG, lifetime_s=0.5)
    daemon.reload()
    async with asyncio.timeout(PATIENCE_S), Agent("c", daemon.bus) as agent:
        instruction = await anext(agent)
        daemon.process.send_signal(signal.SIGSTOP)
        try:
            assert await anext(agent) == Stop("ac", instruction.version, "the controller is gone")
            assert not agent.connected
        finally:
            daemon.process.send_signal(signal.SIGCONT)
        resumed = await anext(agent)
        assert isinstance(resumed, Instruction) and resumed.version == instruction.version


async def test_a_subscriber_repairs_a_missed_update_by_snapshot(daemon):
    async with asyncio.timeout(PATIENCE_S), PlanSubscriber(daemon.bus, timeout_s=PATIENCE_S) as plans:
        first = await anext(plans)
        plans._socket.unsubscribe(b"plan/")
        daemon.send("a-b", f0=0.92)
        repaired = await anext(plans)
    assert repaired.version > first.version
    assert bare.purifications(repaired.plan)


async def test_a_subscriber_that_is_asked_in_short_turns_still_notices_silence(daemon):
    daemon.write_config(CONFIG, lifetime_s=0.5)
    daemon.reload()
    async with asyncio.timeout(PATIENCE_S), PlanSubscriber(daemon.bus, timeout_s=PATIENCE_S) as plans:
        deaf = plans._socket
        while not deaf.closed:
            if plans._lifetime_s == 0.5:
                deaf.unsubscribe(b"heartbeat/")
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(anext(plans), 0.05)


def test_the_manuals_examples_work(daemon):
    blocks = re.findall(
        r"<!-- not run -->\n```python\n(.*?)```", (ROOT / "docs/how-to/clients.md").read_text(), re.DOTALL
    )
    outputs = []
    for block in blocks:
        script = f"from apcd.protocol import Bus\nbus = {daemon.bus!r}\n{block}"
        with subprocess.Popen([sys.executable, "-uc", script], stdout=subprocess.PIPE, text=True) as example:
            outputs.append(example.stdout.readline())
            if "asyncio" in block:
                example.send_signal(signal.SIGINT)
            else:
                assert example.wait() == 0
    assert daemon.status().links[0].values["loss_db"] == 3.1
    assert re.fullmatch(
        r"\|run ac 1.0 \(Generate.*\n"
        r"\|ac \d+ 0\.9\d*\n\|\d+ points; \('agent has left: [^']+', 'not running: ac[^']*'\)\n",
        "|".join(outputs),
    )
    assert daemon.status().agents == ()

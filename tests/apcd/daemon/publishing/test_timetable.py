import asyncio
import time
from itertools import pairwise

import pytest

from apcd.protocol import Agent
from tests.daemon_process import PATIENCE_S, DaemonProcess, wait_until

TRIANGLE = "[defaults]\nlength_km = 5\nf0 = 0.98\n" + "".join(
    f'''[[link]]\nname = "{a}-{b}"\nnodes = ["{a}", "{b}"]
[[path]]\nname = "{a}{b}{c}"\nnodes = ["{a}", "{b}", "{c}"]\ntarget_fidelity = 0.9\n'''
    for a, b, c in ("abc", "bca", "cab")
)


async def follow(agent, until):
    async with asyncio.timeout(PATIENCE_S):
        while not until():
            await anext(agent)


async def test_a_node_gets_turns_that_do_not_overlap_and_new_ones_without_a_stop(tmp_path):
    with DaemonProcess(tmp_path, TRIANGLE) as daemon, daemon.control() as control:
        async with Agent("a", daemon.bus) as agent:
            await follow(agent, lambda: len(agent.running) == 3)
            assert [one.share for one in agent.running.values()] == pytest.approx([1 / 3] * 3)
            now = time.monotonic()
            turns = sorted(agent.clock.turn(one.turns, now) for one in agent.running.values())
            assert all(start < end <= later for (start, end), (later, _) in pairwise(turns))

            control.remove("cab")
            orders = [await asyncio.wait_for(anext(agent), PATIENCE_S) for _ in range(3)]
            shares = {order.path: getattr(order, "share", "stop") for order in orders}
            assert shares == {"cab": "stop", "abc": 0.5, "bca": 0.5}


def test_a_least_rate_admitted_earlier_keeps_its_time_across_a_restart(tmp_path):
    def plans():
        return {name: update.plan for name, update in daemon.snapshot().items()}

    with DaemonProcess(tmp_path, TRIANGLE) as daemon:
        asked_hz = 0.6 * plans()["cab"]["predicted"]["rate_hz"]
        with daemon.control() as control:
            control.change("cab", min_rate_hz=asked_hz)
            wait_until(lambda: plans()["cab"]["share"] > 0.6)
            control.change("abc", min_rate_hz=asked_hz)
        wait_until(lambda: not plans()["abc"]["feasible"])
        daemon.kill()
        daemon.start()
        with daemon.control() as control:
            control.remove("bca")
        wait_until(lambda: plans()["cab"]["share"] == 1)
        assert f"is missed by {asked_hz / 3:.5g} Hz" in plans()["abc"]["reason"]
        with daemon.control() as control:
            control.remove("cab")
        assert wait_until(lambda: plans()["abc"]["predicted"]["goodput_hz"]) >= asked_hz

"""Jobs between nodes on real sockets, with a real daemon and virtual hardware whose pairs are perfect."""

import asyncio
import contextlib
import time

import numpy as np
import pytest

from apcd.config import load_config
from apcd.protocol import Bus, Node, NodeSettings, RefusedError
from apcd.protocol.wire import keys
from apcd.protocol.wire.messages import Delivered
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from tests.daemon_process import PATIENCE_S, DaemonProcess

NETWORK = """
[defaults]
f0 = 1.0
attempt_s = 0.002
memory_qubits = 4
[[link]]
name = "ab"
nodes = ["a", "b"]
[[link]]
name = "bc"
nodes = ["b", "c"]
"""
UNPROBED = "[replan]\nprobes = false\n" + NETWORK  # So that only jobs hold qubits and test pairs.


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with DaemonProcess(tmp_path_factory.mktemp("jobs"), UNPROBED, heartbeat_s=0.2, lifetime_s=2) as daemon:
        yield daemon


@contextlib.asynccontextmanager
async def line(daemon, bus_of=None, **settings):
    lab = Lab(load_config(daemon.config_file).network, asyncio.get_running_loop(), 0)
    async with asyncio.timeout(PATIENCE_S), contextlib.AsyncExitStack() as stack:
        made = (
            Node(
                name,
                VirtualDevice(lab, name),
                bus_of(name) if bus_of else daemon.bus,
                settings=NodeSettings(**settings),
            )
            for name in "abc"
        )
        yield lab, *[await stack.enter_async_context(node) for node in made]


async def until(holds):
    while not holds():  # noqa: ASYNC110
        await asyncio.sleep(0.005)


async def at_rest(lab, *nodes):
    """Before the nodes close, which would free everything anyway."""
    await until(lambda: not any(lab.qubits[node.name] or node._driver.machine._jobs for node in nodes))
    await until(lambda: not any(node._jobs._orders or node._jobs._ends for node in nodes))


async def begin(asker, partner, purpose="", **terms):
    job = await asker.request(partner.name, fidelity=0.9, purpose=purpose, **terms)
    return job, await partner.accept(purpose=purpose)


async def outcomes(job):
    return {pair.name: await pair.measure("x") async for pair in job}


async def held(job):
    return [pair async for pair in job]


async def test_both_ends_get_just_the_pairs_asked_for_and_only_links_are_reported(daemon):
    async with line(daemon, test_fraction=1.0) as (lab, a, b, c):  # A path would hand over nothing.
        reports, report = [], a._driver.report
        a._driver.report = lambda one: (reports.append(one), report(one))
        jobs = await begin(a, c, pairs=np.int64(30))
        here, there = await asyncio.gather(*map(outcomes, jobs))
        await at_rest(lab, a, b, c)
    assert here == there
    assert (len(here), set(here.values())) == (30, {0, 1})
    assert {(job.outcome, job.shared) for job in jobs} == {("done", tuple(here))}
    assert sum(one.heralds or 0 for one in reports if getattr(one, "link", "") == "ab") >= 30
    assert not any(isinstance(one, Delivered) for one in reports)


async def test_jobs_alone_get_their_links_measured(tmp_path):
    with DaemonProcess(tmp_path, UNPROBED.replace("0.002", "0.008")) as own:
        async with line(own, report_s=0.1) as (_, a, b, _):
            while "f0" in (await asyncio.to_thread(own.status)).links[0].unmeasured:
                await asyncio.gather(*map(outcomes, await begin(a, b, pairs=30)))


@pytest.mark.parametrize("has_begun", [False, True])
async def test_a_job_whose_link_fails_is_done_on_another_route(tmp_path, has_begun):
    with DaemonProcess(tmp_path, UNPROBED + '[[link]]\nname = "ac"\nnodes = ["a", "c"]\n') as own:
        async with line(own) as (lab, a, b, c):
            jobs = [await a.request("c", fidelity=0.9, pairs=5)]
            if has_begun:
                jobs.append(await c.accept())
                await asyncio.gather(*map(anext, jobs))
            assert (await asyncio.to_thread(own.status)).jobs[0].nodes == ("a", "c")
            await asyncio.to_thread(own.send, "ac", up=False)
            while (await asyncio.to_thread(own.status)).jobs[0].nodes != ("a", "b", "c"):
                assert not jobs[0].outcome
            jobs += [] if has_begun else [await c.accept()]
            here, there = await asyncio.gather(*map(outcomes, jobs))
            assert (here, len(here), len(jobs[0].shared)) == (there, 5 - has_begun, 5)
            await at_rest(lab, a, b, c)


async def test_nodes_that_each_have_only_their_own_key_do_jobs_and_probe_between_them(tmp_path):
    config = NETWORK
    keys.write_key_pair(tmp_path / "daemon")
    for name, links in {"a": ["ab"], "b": ["ab", "bc"], "c": ["bc"]}.items():
        public = keys.public_key(keys.write_key_pair(tmp_path / name)[0]).decode()
        config += (
            f'[[daemon.client]]\nname = "{name}"\nkey = "{public}"\nnodes = ["{name}"]\nlinks = {links}\n'
        )
    with DaemonProcess(tmp_path, config, key="daemon.key_secret") as own:

        def bus_of(name):
            return Bus(
                **own.addresses, key=tmp_path / f"{name}.key_secret", server_key=tmp_path / "daemon.key"
            )

        async with line(own, bus_of) as (_, a, _, c):
            for _ in range(2):
                jobs = await begin(a, c, pairs=5)
                here, there = await asyncio.gather(*map(outcomes, jobs))
                assert (here, len(here), jobs[1].outcome) == (there, 5, "done")
                await until(lambda: any(runs.is_open for runs in c._driver.machine._probes.values()))


async def test_an_offer_waits_for_the_application_of_its_purpose(daemon):
    async with line(daemon) as (_, a, _, c):
        others = [asyncio.create_task(c.accept(**of)) for of in ({"purpose": "x", "partner": "b"}, {})]
        offered = await a.request("c", fidelity=0.9, purpose="x")
        await asyncio.gather(*map(outcomes, await begin(a, c, "y")))
        assert not offered._end.quota.names
        assert not any(task.done() for task in others)
        taken = await c.accept(purpose="x", partner="a")
        assert (taken.name, taken.partner, taken.request) == (offered.name, "a", offered.request)
        for task in others:
            task.cancel()


async def test_pairs_that_come_together_outlast_the_job_until_they_are_left_or_dropped(daemon):
    async with line(daemon) as (lab, a, b, c):
        one, other = await begin(a, c, pairs=3, together=True)
        async with one:
            here, there = await asyncio.gather(held(one), held(other))
            assert (one.outcome, len(here), len(there)) == ("done", 3, 3)
            assert await here[0].measure("z") == await there[0].measure("z")
        assert [pair.is_held for pair in (here[1], there[1])] == [False, True]
        del other, there
        await at_rest(lab, a, b, c)


@pytest.mark.parametrize("how", ["cancel", "task", "drop"])
async def test_when_one_end_goes_the_other_learns_which_pairs_both_had(daemon, how):
    async with line(daemon) as (lab, a, b, c):
        one, other = await begin(a, c, pairs=500)
        names = []
        for _ in range(3):
            pairs = await asyncio.gather(anext(one), anext(other))
            names.append(pairs[0].name)
        if how == "cancel":
            await one.cancel()
            assert (await held(one), one.outcome, one.shared) == ([], "cancelled", tuple(names))
        elif how == "task":
            task = asyncio.create_task(anext(one))
            asyncio.get_running_loop().call_soon(task.cancel)
        else:
            del one
        await until(lambda: other.outcome)
        for use in (anext(other), pairs[1].measure("z")):
            with pytest.raises(RefusedError, match="application at node 'a' left") as refusal:
                await use
        assert (refusal.value.code, other.shared) == ("rejected", tuple(names))
        await at_rest(lab, a, b, c)


async def test_a_higher_priority_sends_a_job_back_and_both_are_done(daemon):
    async with line(daemon) as (lab, a, b, c):
        slow = await begin(a, c, pairs=5)
        first = await asyncio.gather(*map(anext, slow))
        assert all(await asyncio.gather(*map(outcomes, await begin(b, c, priority=5))))
        assert await first[0].measure("z") == await first[1].measure("z")
        here, there = await asyncio.gather(*map(outcomes, slow))
        assert (here, len(here)) == (there, 4)
        await at_rest(lab, a, b, c)


@pytest.mark.parametrize("together", [False, True])
async def test_a_pair_that_one_end_missed_is_made_up_for(daemon, together):
    async with line(daemon) as (lab, a, b, c):
        jobs = await begin(a, c, pairs=2, together=together)
        send, lost = b._driver.send, []

        def lose_one(peer, message):
            if peer == "c" and hasattr(message, "number") and not lost:
                lost.append(message)
            else:
                send(peer, message)

        b._driver.send = lose_one
        here, there = await asyncio.gather(*map(outcomes, jobs))
        assert lost
        assert len(jobs[0].shared) == 2
        assert all(here[name] == there[name] for name in jobs[0].shared)
        await at_rest(lab, a, b, c)


async def test_a_job_whose_application_dawdles_ends_at_its_deadline(daemon):
    async with line(daemon) as (lab, a, b, c):
        one, other = await begin(a, c, pairs=2, within_s=1)
        with pytest.raises(RefusedError) as refusal:
            await outcomes(one)
        assert refusal.value.code == "timeout"
        await at_rest(lab, a, b, c)
        assert (other.outcome, other.shared) == ("timeout", one.shared)


async def test_a_job_goes_before_a_standing_path_which_has_one_application(daemon):
    async with line(daemon) as (_, a, b, _):
        pairs = a.pairs("ac")
        first = asyncio.create_task(anext(pairs))
        with daemon.control() as control:
            await asyncio.to_thread(control.add, name="ac", nodes=list("abc"), target_fidelity=0.9)
            try:
                await (await first).free()
                with pytest.raises(RefusedError, match="another application"):
                    await anext(a.pairs("ac"))
                jobs = await begin(a, b, pairs=2)
                await asyncio.gather(*map(anext, jobs))
                assert not any(node._driver.machine.paths["ac"].is_open for node in (a, b))
                await asyncio.gather(*map(outcomes, jobs))
                for _ in range(5):
                    await anext(pairs)
                await pairs.aclose()
                for _ in range(2):
                    async for _ in a.pairs("ac"):
                        break
            finally:
                await asyncio.to_thread(control.remove, "ac")


async def test_bad_arguments_and_unknown_paths_are_named(daemon, monkeypatch):
    monkeypatch.setattr("apcd.protocol.node.jobs._UNKNOWN_PATH_S", 0)
    bad = {"pairs": 1001, "fidelity": float("nan"), "within_s": "1", "priority": -1, "partner": None}
    async with line(daemon) as (_, a, _, _):
        for key, value in bad.items():
            with pytest.raises(ValueError, match=f"^{key} cannot be {value!r}"):
                await a.request(**{"partner": "c", "fidelity": 0.9, key: value})
        with pytest.raises(ValueError, match="purpose cannot be 7"):
            await a.accept(purpose=7)
        with pytest.raises(RefusedError, match="no path 'typo' ends at node 'a'"):
            await anext(a.pairs("typo"))
        assert not a._driver.machine.handovers


async def test_a_job_fails_with_a_node_that_is_taken_over(daemon):
    async with line(daemon) as (lab, a, b, c):
        one, other = await begin(a, c, pairs=500)
        endings = asyncio.gather(outcomes(one), outcomes(other), return_exceptions=True)
        async with Node("c", VirtualDevice(lab, "c"), daemon.bus) as successor:
            assert [error.code for error in await endings] == ["failed", "failed"]
            await at_rest(lab, a, b, successor)
        with pytest.raises(RefusedError):
            await c.wait()
        c._work = asyncio.create_task(asyncio.sleep(0))  # Its error has been seen.


async def test_jobs_fail_when_the_daemon_is_gone(daemon):
    async with line(daemon) as (lab, a, b, c):
        jobs = await begin(a, c, pairs=500)
        await asyncio.gather(*map(anext, jobs))
        daemon.kill()
        for job in jobs:
            with pytest.raises(RefusedError, match="the daemon is gone"):
                await until(lambda job=job: job.outcome) or await anext(job)
        await until(lambda: not any(lab.qubits.values()))
        with pytest.raises(RefusedError, match="the daemon is gone"):
            await a.request("c", fidelity=0.9)
        await asyncio.to_thread(daemon.start)
        await until(lambda: all(node._agent.may_follow(time.monotonic()) for node in (a, b, c)))
        assert all(await asyncio.gather(*map(outcomes, await begin(a, c))))

"""Probes on real sockets. The daemon is real, but the test writes its answers to ``abilities``."""

import asyncio
import contextlib

import pytest
from msgspec import structs

from apcd.config import load_config
from apcd.protocol import Node, NodeSettings
from apcd.protocol.clients.control import AsyncControl
from apcd.protocol.clients.outbox import Outbox
from apcd.protocol.errors import NoAnswerError
from apcd.protocol.plans.steps import Generate
from apcd.protocol.wire.measuring import Measuring, Probe
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from apcd.tools.testbed.network import orders
from tests.daemon_process import PATIENCE_S, DaemonProcess
from tests.virtual import plan

NETWORK = """
[defaults]
f0 = 1.0
attempt_s = 0.005
[[link]]
name = "ab"
nodes = ["a", "b"]
[[link]]
name = "bc"
nodes = ["b", "c"]
[[path]]
name = "bc"
nodes = ["b", "c"]
target_fidelity = 0.9
"""


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with DaemonProcess(tmp_path_factory.mktemp("probes"), NETWORK, heartbeat_s=0.2, lifetime_s=1.0) as daemon:
        yield daemon


@contextlib.asynccontextmanager
async def nodes(daemon, monkeypatch, answer):
    lab, call = Lab(load_config(daemon.config_file).network, asyncio.get_running_loop(), 0), AsyncControl.call

    async def answered(self, request, *more):
        reply = await call(self, request, *more)
        return answer(request, reply) if getattr(request, "abilities", None) else reply

    monkeypatch.setattr(AsyncControl, "call", answered)
    settings = NodeSettings(report_s=0.1, silence_s=0.8)
    async with asyncio.timeout(PATIENCE_S), contextlib.AsyncExitStack() as stack:
        made = (Node(name, VirtualDevice(lab, name), daemon.bus, settings=settings) for name in "abc")
        yield lab, [await stack.enter_async_context(node) for node in made]
    assert not any(lab.qubits.values())


async def until(holds):
    while not holds():  # noqa: ASYNC110
        await asyncio.sleep(0.02)


async def test_a_probe_runs_for_as_long_as_the_daemon_orders_it(daemon, monkeypatch):
    program = orders(plan("ab", [Generate("ab")]), load_config(daemon.config_file).network)[0].program
    order = Measuring(probes=(Probe(link="ab", version=1, program=program, hold_s=0.02, at_once=2),))
    reports, abilities = [], {}

    def answer(request, reply):
        if order is None:
            raise NoAnswerError("no answer")
        abilities[request.node] = request.abilities
        return structs.replace(reply, measuring=order)

    def found(key):
        return [each.values[key] for each in reports if key in getattr(each, "values", ())]

    offer = Outbox.offer
    monkeypatch.setattr(Outbox, "offer", lambda self, report: (reports.append(report), offer(self, report)))
    async with nodes(daemon, monkeypatch, answer) as (lab, _):
        await until(lambda: found("delay_s") and found("attempt_s") and len(found("probe")) > 10)
        order = None
        await until(lambda: not (lab.asking("a") or lab.qubits["a"]) and lab.asking("c"))
    assert abilities["b"].links == ("ab", "bc")
    for basis, agreement in (("xx", 1), ("yy", 0), ("zz", 1)):
        counts = [each.counts[basis] for each in found("probe") if basis in each.counts]
        assert {same / total for same, total in counts} == {agreement}
    assert min(found("attempt_s")) >= 0.004

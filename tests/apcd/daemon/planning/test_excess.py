"""Telemetry beyond the rate limit."""

import time
from types import SimpleNamespace

import msgpack
import pytest
import zmq

from apcd.core.engine.machine import Engine
from apcd.core.engine.policy import ReplanPolicy, Smoothing
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.daemon.bus.access import Access
from apcd.daemon.planning.excess import Excess
from apcd.daemon.planning.telemetry import TelemetryReceiver
from apcd.daemon.process.counters import Counters
from apcd.protocol.plans.steps import Generate
from apcd.protocol.wire.measuring import Probed
from apcd.protocol.wire.messages import Telemetry
from apcd.settings import DaemonSettings
from tests.helpers import chain


@pytest.mark.parametrize("ahead_s", [None, 1e6], ids=["no stamp", "a stamp in the future"])
def test_an_old_stamped_sample_does_not_displace_a_held_one_without_a_usable_stamp(ahead_s):
    policy = ReplanPolicy(smoothing_s=Smoothing(f0=0))
    engine = Engine(Network(chain({}, f0=0.9).links), [], PlannerOptions(), policy)
    reported, publisher = SimpleNamespace(unsaved={"link": {}}), SimpleNamespace(sample_prefixes=set())
    receiver = TelemetryReceiver(
        engine, reported, Access(DaemonSettings()), publisher, None, Counters(), 0, None
    )
    for ts, f0 in ((ahead_s and time.time() + ahead_s, 0.8), (time.time() - 3600, 0.99)):
        body = {"v": 1, "link": "l0", "ts": ts, "f0": f0}
        receiver.take([zmq.Frame(b"telemetry/l0/"), zmq.Frame(msgpack.packb(body))])
    assert engine.links["l0"].f0 == 0.9
    receiver.flush()
    assert engine.links["l0"].f0 == pytest.approx(0.8)


def test_counts_add_up_and_those_of_another_probe_or_a_repeat_do_not():
    raw = (Generate("l0"),)

    def sample(ts, heralds, hold_s=0.0):
        probe = Probed(steps=raw, hold_s=hold_s, seconds=2, pairs=heralds, counts={"xx": (1, heralds)})
        return Telemetry(v=1, link="l0", ts=ts, attempts=100, heralds=heralds, p2=ts / 100, probe=probe)

    excess = Excess()
    for message in (sample(1, 3), sample(2, 4), sample(2, 4), sample(3, 5, hold_s=1.0)):
        excess.keep(message)
    summed, held = excess.take("l0")
    assert (summed.attempts, summed.heralds, summed.p2) == (200, 7, 0.02)
    assert summed.probe == Probed(steps=raw, seconds=4, pairs=7, counts={"xx": (2, 7)})
    assert held == sample(3, 5, hold_s=1.0)

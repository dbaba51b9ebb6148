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
from apcd.daemon.planning.telemetry import TelemetryReceiver
from apcd.daemon.process.counters import Counters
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

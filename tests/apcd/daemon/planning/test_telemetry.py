import random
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

NETWORK = Network(chain(*[{}] * 40, f0=0.9).links)


def messages(seed):
    """Of mixed metrics, and some late, repeated or stamped in the future."""
    rng, start = random.Random(seed), time.time() - 10_000
    shapes = [["f0"]] * 8 + [
        ["f0", "loss_db"],
        ["loss_db"],
        ["bell"],
        ["up"],
        ["attempts", "heralds"],
        ["attempt_s"],
    ]
    for number in range(1500):
        link, f0 = f"l{min(rng.randrange(40), rng.randrange(40))}", rng.random()
        values = {"f0": f0, "loss_db": rng.random(), "bell": [f0, 1 - f0, 0, 0], "up": f0 < 0.5}
        values |= {"attempts": 100, "heralds": rng.randrange(1, 100), "attempt_s": 1e-3 + f0}
        ts = rng.choice([start + number] * 8 + [start + number - 200, start, start + 1e6, None])
        body = {"v": 1, "link": link, "ts": ts} | {key: values[key] for key in rng.choice(shapes)}
        yield [zmq.Frame(f"telemetry/{link}/".encode()), zmq.Frame(msgpack.packb(body))]


def outcome(samples, flooded):
    engine, counters = (
        Engine(NETWORK, [], PlannerOptions(), ReplanPolicy(smoothing_s=Smoothing(f0=0, loss_db=0))),
        Counters(),
    )
    links, publisher = SimpleNamespace(unsaved={"link": {}}), SimpleNamespace(sample_prefixes=set())
    receiver = TelemetryReceiver(
        engine, links, Access(DaemonSettings()), publisher, None, counters, 1e9, None
    )
    for number, frames in enumerate(samples):
        if number % 300 == 0:
            receiver.end_batch(flooded)
        receiver.take(frames)
    receiver.end_batch(flooded=False)
    stamps = [engine.telemetry.status(name, 0.0).stamps for name in engine.links]
    return engine.links, stamps, sum(counters.counts.values())


@pytest.mark.parametrize("seed", range(4))
def test_merging_a_flood_leaves_the_links_as_taking_each_sample_would(seed, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1.8e9)  # A sample with no ts dates from when it came.
    monkeypatch.setattr(time, "monotonic", lambda: 1.0)  # Doubt grows between counts.
    samples = list(messages(seed))
    assert outcome(samples, flooded=True) == outcome(samples, flooded=False)

import random
import time
from types import SimpleNamespace

import msgpack
import pytest
import zmq

from apcd.core.engine.machine import Engine
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network import Network
from apcd.core.options import PlannerOptions
from apcd.daemon.access import Access
from apcd.daemon.intake import Intake
from apcd.daemon.tally import Tally
from apcd.settings import DaemonSettings
from tests.helpers import chain

NETWORK = Network(chain(*[{}] * 40, f0=0.9).links)


def messages(seed):
    """Of mixed metrics, and some late, repeated or stamped in the future."""
    rng, start = random.Random(seed), time.time() - 10_000
    shapes = [["f0"]] * 8 + [["f0", "loss_db"], ["loss_db"], ["bell"], ["up"]]
    for number in range(1500):
        link, f0 = f"l{min(rng.randrange(40), rng.randrange(40))}", rng.random()
        values = {"f0": f0, "loss_db": rng.random(), "bell": [f0, 1 - f0, 0, 0], "up": f0 < 0.5}
        ts = rng.choice([start + number] * 8 + [start + number - 200, start, start + 1e6, None])
        body = {"v": 1, "link": link, "ts": ts} | {key: values[key] for key in rng.choice(shapes)}
        yield [zmq.Frame(f"telemetry/{link}/".encode()), zmq.Frame(msgpack.packb(body))]


def outcome(samples, flooded):
    engine, tally = Engine(NETWORK, [], PlannerOptions(), ReplanPolicy()), Tally()
    links, outlet = SimpleNamespace(unsaved={}), SimpleNamespace(sample_prefixes=set())
    intake = Intake(engine, links, Access(DaemonSettings()), outlet, None, tally, 1e9)
    for number, frames in enumerate(samples):
        if number % 300 == 0:
            intake.end_batch(flooded)
        intake.take(frames)
    intake.end_batch(flooded=False)
    stamps = [engine.link_status(name, 0.0).stamps for name in engine.links]
    return engine.links, stamps, sum(tally.counts.values())


@pytest.mark.parametrize("seed", range(4))
def test_merging_a_flood_leaves_the_links_as_taking_each_sample_would(seed):
    samples = list(messages(seed))
    assert outcome(samples, flooded=True) == outcome(samples, flooded=False)

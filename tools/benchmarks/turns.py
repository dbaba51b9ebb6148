"""Paths that take turns, and links that calibrate, executed on the testbed."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

from apcd import APCController, Link, Node, PathRequest, Resource
from apcd.core.network.topology import Network
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.testbed.execution import execute
from apcd.tools.testbed.network import VirtualNetwork, orders
from apcd.tools.testbed.witness import Seen, Witness


def taking_turns(quick: bool) -> Iterator[Figure]:
    for shared, paths in {"a link": ("abcd", "bc"), "a resource": ("ab", "def")}.items():
        for lab, attempt_s in (("slow", 3e-3), ("quick", 1e-5)):
            parts = delivered_parts(paths, attempt_s, 100 if quick else 5000)
            name = f"{lab} paths that share {shared}: executed over predicted goodput"
            yield Figure(name, " and ".join(f"{part:.3f}" for part in parts), "target 0.95 to 1.05")
    rates_hz, request = [], PathRequest(name="ae", nodes=tuple("abcde"), target_fidelity=0.9)
    link = partial(Link, length_km=10.0, f0=0.99, attempt_s=0.015)
    for make in (link, partial(link, calibrate_every_s=10.0, calibrate_s=2.0)):
        links = [make(name=a + b, nodes=(a, b)) for a, b in pairwise("abcde")]
        plan = APCController(links).plan(request)
        rates_hz.append(execute(plan, Network(links), pairs=1000 if quick else 10_000, seed=0).rate_hz)
    measured = f"{rates_hz[1] / rates_hz[0]:.3f} of {rates_hz[0]:.3g} pairs a second"
    yield Figure("four links that calibrate 2 s in 10: rate kept", measured, f"predicted {plan.share:.3f}")


def delivered_parts(paths: tuple[str, ...], attempt_s: float, pairs: int) -> list[float]:
    """On a line, over whole cycles in which each path should make at least so many pairs."""
    link = partial(Link, length_km=5, loss_db=20, attempt_s=attempt_s, f0=0.98)
    links = [link(name=a + b, nodes=(a, b)) for a, b in pairwise("abcdef")]
    nodes = [Node(name=name, delay_s=2e-3) for name in "abcdef"]
    network = Network(links, nodes, [Resource(name="analyser", links=("ab", "de"))])
    requests = [PathRequest(name=path, nodes=tuple(path), target_fidelity=0.9) for path in paths]
    plans = APCController(network.links.values(), requests).plan_all()
    testbed, seen = VirtualNetwork(network, seed=0), {plan.path: list[Seen]() for plan in plans}
    for plan in plans:
        testbed.start(orders(plan, network))
        Witness(testbed, plan.path, plan.parties, seen[plan.path].append)
    cycle_s = max(plan.turns.cycle_s for plan in plans if plan.turns)
    seconds = cycle_s * (1 + pairs // (cycle_s * min(plan.predicted.goodput_hz for plan in plans)))
    testbed.clock.run(seconds)
    assert not testbed.lab.crowding.found, testbed.lab.crowding.found
    return [len(seen[plan.path]) / seconds / plan.predicted.goodput_hz for plan in plans]

"""What calibration leaves of a route's rate, executed on the virtual testbed."""

from itertools import pairwise

from apcd.controller import APCController
from apcd.core.network.link import Link
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.testbed.network import VirtualNetwork
from apcd.tools.testbed.witness import Seen, Witness


def kept_rate(quick: bool) -> Figure:
    """Pairs are counted over whole periods, with and without calibration."""
    counts, seconds = [], 50.0 if quick else 500.0
    for keys in ({}, {"calibrate_every_s": 10.0, "calibrate_s": 2.0}):
        hardware = {"length_km": 10.0, "f0": 0.99, "attempt_s": 0.015, **keys}
        links = [Link(name=a + b, nodes=(a, b), **hardware) for a, b in pairwise("abcde")]  # type: ignore[arg-type]
        request, network = PathRequest(name="ae", nodes=tuple("abcde"), target_fidelity=0.9), Network(links)
        (plan,), seen = APCController(links, [request]).plan_all(), list[Seen]()
        testbed = VirtualNetwork(network, seed=0)
        testbed.start_alone(plan, network)
        Witness(testbed, plan.path, plan.parties, seen.append)
        testbed.clock.run(seconds)
        counts.append(len(seen))
    measured = f"{counts[1] / counts[0]:.3f} of {counts[0] / seconds:.3g} pairs a second"
    return Figure("four links that calibrate 2 s in 10: rate kept", measured, f"predicted {plan.share:.3f}")

"""Hand-written plans on the virtual testbed."""

from itertools import pairwise

from apcd.core.network.link import Link
from apcd.core.network.topology import Network
from apcd.protocol.plans.steps import Generate, Swap
from apcd.tools.testbed.faults import given_plan
from apcd.tools.testbed.network import VirtualNetwork, orders
from apcd.tools.testbed.witness import Witness

AB, BC, CD = Generate("ab"), Generate("bc"), Generate("cd")
SWAPPED = (AB, BC, Swap(node="b", left=0, right=1))
IDEAL = {"f0": 1.0, "loss_db": 0, "attempt_s": 1e-3}


def line(names, *nodes, each=(), **values):
    """A link "ab" joins "a" and "b". Unless told otherwise, it makes a perfect pair every millisecond."""
    own = [*each, *[{}] * len(names)]
    links = (
        Link(name=a + b, nodes=(a, b), **(IDEAL | values | own[index]))
        for index, (a, b) in enumerate(pairwise(names))
    )
    return Network(links, nodes)


def plan(names, steps, makespan_s=0.1):
    return given_plan(names[0] + names[-1], list(names), tuple(steps), makespan_s)


def running(network, names, steps, *, watched=True, **options):
    """The testbed, and the list of the pairs that it delivers."""
    testbed, seen = VirtualNetwork(network, seed=1, **options), []
    assert testbed.start(orders(plan(names, steps), network)) == {}
    if watched:
        Witness(testbed, names[0] + names[-1], (names[0], names[-1]), seen.append)
    return testbed, seen

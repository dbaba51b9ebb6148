"""Chains and random plans for the tests of streaming."""

from itertools import pairwise
from string import ascii_lowercase

from apcd.core.network.link import Link
from apcd.core.network.topology import Route
from apcd.tools.testbed.faults import random_stream


def chain(count, **values):
    nodes = tuple(ascii_lowercase[: count + 1])
    pairs = pairwise(nodes)
    return Route(nodes, tuple(Link(name=a + b, nodes=(a, b), **({"f0": 0.97} | values)) for a, b in pairs))


def random_case(chance, **values):
    hardware = {"length_km": chance.choice((0, 20)), "loss_db": chance.choice((0, 5)), "attempt_s": 1.2e-4}
    hardware |= {"p_bsm": chance.choice((0.7, 1.0)), "t_2q_s": chance.choice((0, 3e-5)), "p2": 0.002}
    route = chain(chance.randint(1, 5), modes=3, **(hardware | values))
    return route, random_stream(chance, route.nodes, [link.name for link in route.links])

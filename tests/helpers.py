"""Small builders shared by the tests."""

import subprocess
import sys
from pathlib import Path

from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network
from apcd.core.search.one_at_a_time import OneAtATimePlanner

ROOT = Path(__file__).parent.parent
APCD = [sys.executable, "-m", "apcd"]


def run_apcd(*arguments, **options):
    """Run the command line as a real process."""
    command = [*APCD, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def chain(*per_link, tables=(), **common):
    """A route n0, n1, ... over links l0, l1, ..., each with its own values on top of the common ones.

    ``tables`` has the keys of each node, from the first on.
    """
    links = [
        Link(name=f"l{i}", nodes=(f"n{i}", f"n{i + 1}"), **(common | own)) for i, own in enumerate(per_link)
    ]
    nodes = [Node(name=f"n{i}", **keys) for i, keys in enumerate(tables)]
    return Network(links, nodes).route([f"n{i}" for i in range(len(links) + 1)])


def request_for(route, target, **more):
    return PathRequest(name="p", nodes=route.nodes, target_fidelity=target, **more)


def planned(route, target, objective="goodput", **options):
    """The plan of a new planner."""
    return OneAtATimePlanner(PlannerOptions(**options)).plan(
        route, request_for(route, target, objective=objective)
    )

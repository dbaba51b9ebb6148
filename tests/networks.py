"""Small networks and requests for the tests of the engine, the controller and replay."""

from apcd.core.network.link import Link
from apcd.core.network.request import PathRequest

HARDWARE = {"length_km": 5, "f0": 0.97, "memory_qubits": 4}


def links(*names, **values):
    """A link "ab" joins the nodes "a" and "b"."""
    return [Link(name=name, nodes=tuple(name), **(HARDWARE | values)) for name in names]


def path(nodes, target_fidelity=0.9, **more):
    """A request named after its nodes."""
    return PathRequest(**({"name": nodes} | more), nodes=tuple(nodes), target_fidelity=target_fidelity)


def routed(ends, target_fidelity=0.9, **more):
    source, destination = ends
    return PathRequest(
        name=ends, source=source, destination=destination, target_fidelity=target_fidelity, **more
    )

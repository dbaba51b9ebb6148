"""What MQNS does with a message, as the steps and links on which apcd predicts the same.

The simulation's kind of pair decides how MQNS purifies. Werner pairs use BBPSSW. Mixed pairs use the first
round of DEJMPS, which compares the YY parities, but leave the weights where they are for the next round. With
the Pauli errors renamed (Y to Z, Z to X, X to Y), that is apcd's DEJMPS with no rotation.
"""

from collections.abc import Iterable, Sequence
from typing import Literal, TypeVar

from msgspec import structs

from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.protocol.plans.circuits import Protocol, Rotation
from apcd.protocol.plans.steps import Purify, Step, Swap
from apcd.tools.interop.keys import unhonoured

Pairs = Literal["werner", "mixed"]

ROUNDS: dict[Pairs, tuple[Protocol, Rotation]] = {"werner": ("bbpssw", "x"), "mixed": ("dejmps", "none")}

_HONOURED = {"link": {"memory_qubits"}, "node": {"memory_qubits"}}

_Hardware = TypeVar("_Hardware", Link, Node)


def as_run(steps: Sequence[Step], pairs: Pairs) -> tuple[Step, ...]:
    """With MQNS's round in place of each of DEJMPS or BBPSSW."""
    protocol, rotation = ROUNDS[pairs]
    return tuple(
        structs.replace(step, protocol=protocol, rotation=rotation)
        if isinstance(step, Purify) and not step.circuit.feature
        else step
        for step in steps
    )


def nested(steps: Sequence[Step]) -> tuple[Step, ...]:
    """The nearest that a message can say: rounds on two like pairs, and both sides of a swap together."""

    def nearest(step: Step) -> Step:
        if isinstance(step, Purify):
            return structs.replace(step, sacrifice=step.keep, cutoff_s=None)
        return structs.replace(step, order="together") if isinstance(step, Swap) else step

    return tuple(map(nearest, steps))


def as_modelled(route: Route, pairs: Pairs, options: PlannerOptions) -> Route:
    return Route(route.nodes, tuple(_modelled(link, pairs, options) for link in route.links))


def unmodelled_keys(links: Iterable[Link]) -> list[str]:
    """The keys that are set on these links or their nodes, and that no simulation in MQNS can honour."""
    return sorted({key for _, key in unhonoured(links, _HONOURED)})


def _modelled(link: Link, pairs: Pairs, options: PlannerOptions) -> Link:
    a, b, c, d = link.state
    state = {"f0": a, "bell": None} if pairs == "werner" else {"f0": None, "bell": (a, d, b, c)}
    ends = tuple(end and _depolarizing(end, link.at(end.name), options) for end in link.ends)
    return structs.replace(_depolarizing(link, link, options), ends=ends, **state)


def _depolarizing(part: _Hardware, values: Link, options: PlannerOptions) -> _Hardware:
    """A dephased Werner pair loses all its correlations in MQNS. For a mixed pair that is a bound."""
    t2_s = values.t2_s if options.memory_noise_of(values) == "depolarizing" else values.t2_s / 2
    return structs.replace(part, memory_noise="depolarizing", t2_s=max(t2_s, 1e-15))

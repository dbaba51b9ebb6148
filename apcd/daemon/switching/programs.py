"""A plan and its route's times, as the node runtime needs them."""

from collections.abc import Mapping

import msgspec

from apcd.core.network.link import FIBRE_KM_PER_S, Link
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.program import Chain, Program
from apcd.protocol.plans.tree import Hop


class Times(msgspec.Struct, frozen=True):
    """All that a program takes from the config and from telemetry."""

    hops: dict[str, Hop]
    store_s: dict[str, float]
    """By node."""


def times_of(plan: AnyPlan | None, links: Mapping[str, Link]) -> Times | None:
    """None for a plan that makes no pairs of qubits, or that has lost a link to a new config."""
    if not (plan and plan.arms and plan.steps and all(name in links for name in plan.links)):
        return None
    route = [links[name] for name in plan.links]
    hops = (
        Hop(link=one.name, light_s=one.length_km / FIBRE_KM_PER_S, attempt_s=one.attempt_time_s)
        for one in route
    )
    store_s = {end.name: end.t_store_s for link in route for end in link.ends if end and end.t_store_s}
    return Times({hop.link: hop for hop in hops}, store_s)


def program_of(plan: AnyPlan, links: Mapping[str, Link]) -> Program | None:
    return timed_program(plan, times_of(plan, links), plan.predicted.makespan_s)


def timed_program(plan: AnyPlan | None, times: Times | None, makespan_s: float | None) -> Program | None:
    if times is None or plan is None:
        return None
    chains = (
        Chain(
            nodes=arm.nodes,
            hops=tuple(times.hops[name] for name in arm.tree.links),
            store_s=tuple(times.store_s.get(node, 0.0) for node in arm.nodes),
            steps=arm.steps,
            after=arm.after,
        )
        for arm in plan.arms
    )
    return Program(chains=tuple(chains), makespan_s=makespan_s)

"""A plan and its route's times, as the node runtime needs them."""

from collections.abc import Mapping, Sequence

import msgspec

from apcd.core.network.link import FIBRE_KM_PER_S, Link
from apcd.core.plans.ghz import GHZPlan
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan, Step
from apcd.core.plans.steps import links_in_order
from apcd.protocol import program
from apcd.protocol.program import Chain, Hop, Program


class Times(msgspec.Struct, frozen=True):
    """All that a program takes from the config."""

    hops: dict[str, Hop]
    store_s: dict[str, float]
    """By node."""


def times_of(plan: AnyPlan | None, links: Mapping[str, Link]) -> Times | None:
    """None for a plan that makes no pairs of qubits, or that has lost a link to a new config."""
    if not (isinstance(plan, Plan | GHZPlan) and plan.steps and all(name in links for name in plan.links)):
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
    if times is None or not isinstance(plan, Plan | GHZPlan):
        return None
    if isinstance(plan, Plan):
        chains = [_chain(plan.nodes, plan.steps, None, times)]
    else:
        chains = [_chain(arm.nodes, arm.steps, arm.after, times) for arm in plan.arms]
    return Program(chains=tuple(chains), makespan_s=makespan_s)


def _chain(nodes: tuple[str, ...], steps: Sequence[Step], after: int | None, times: Times) -> Chain:
    return Chain(
        nodes=nodes,
        hops=tuple(times.hops[name] for name in links_in_order(steps)),
        store_s=tuple(times.store_s.get(node, 0.0) for node in nodes),
        steps=msgspec.convert(msgspec.to_builtins(steps), tuple[program.Step, ...]),
        after=after,
    )

"""A plan and its route's times, as the node runtime needs them."""

from collections.abc import Sequence

import msgspec

from apcd.core.network.link import FIBRE_KM_PER_S
from apcd.core.network.topology import Network, Route
from apcd.core.plans.ghz import GHZPlan
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan, Step
from apcd.protocol import program
from apcd.protocol.program import Chain, Hop, Program


def program_of(plan: AnyPlan, network: Network) -> Program | None:
    """None for a plan that makes no pairs of qubits."""
    chains: tuple[Chain, ...]
    if isinstance(plan, Plan):
        chains = (_chain(network.route(plan.nodes), plan.steps, None),)
    elif isinstance(plan, GHZPlan):
        chains = tuple(_chain(network.route(arm.nodes), arm.steps, arm.after) for arm in plan.arms)
    else:
        return None
    return Program(chains=chains, makespan_s=plan.predicted.makespan_s)


def _chain(route: Route, steps: Sequence[Step], after: int | None) -> Chain:
    ends = (link.node(name) for link, name in zip((route.links[0], *route.links), route.nodes, strict=True))
    return Chain(
        nodes=route.nodes,
        hops=tuple(
            Hop(link=link.name, light_s=link.length_km / FIBRE_KM_PER_S, attempt_s=link.attempt_time_s)
            for link in route.links
        ),
        store_s=tuple(node.t_store_s if node else 0.0 for node in ends),
        steps=msgspec.convert(msgspec.to_builtins(steps), tuple[program.Step, ...]),
        after=after,
    )

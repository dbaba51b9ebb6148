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


def program_of(plan: AnyPlan, links: Mapping[str, Link]) -> Program | None:
    """None for a plan that makes no pairs of qubits, or that has lost a link to a new config."""
    if (
        not isinstance(plan, Plan | GHZPlan)
        or not plan.steps
        or not all(name in links for name in plan.links)
    ):
        return None
    if isinstance(plan, Plan):
        chains = [_chain(plan.nodes, plan.steps, None, links)]
    else:
        chains = [_chain(arm.nodes, arm.steps, arm.after, links) for arm in plan.arms]
    return Program(chains=tuple(chains), makespan_s=plan.predicted.makespan_s)


def _chain(
    nodes: tuple[str, ...], steps: Sequence[Step], after: int | None, links: Mapping[str, Link]
) -> Chain:
    route = [links[name] for name in links_in_order(steps)]
    store_s = {end.name: end.t_store_s for link in route for end in link.ends if end}
    return Chain(
        nodes=nodes,
        hops=tuple(
            Hop(link=link.name, light_s=link.length_km / FIBRE_KM_PER_S, attempt_s=link.attempt_time_s)
            for link in route
        ),
        store_s=tuple(store_s.get(node, 0.0) for node in nodes),
        steps=msgspec.convert(msgspec.to_builtins(steps), tuple[program.Step, ...]),
        after=after,
    )

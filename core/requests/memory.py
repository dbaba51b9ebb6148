"""Whether the nodes have the qubits that a plan of any kind needs."""

from collections.abc import Iterable, Mapping

from apcd.core.ghz.layout import free_qubits, star_shortfall
from apcd.core.network.topology import Network
from apcd.core.plans.ghz import GHZPlan
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan
from apcd.core.plans.steps import memory_needed, node_shortfall


def memory_shortfall(plan: AnyPlan, network: Network) -> str | None:
    """What the plan lacks, in words. None if it fits."""
    for needed, free in _demands(plan, network):
        for name, qubits in needed.items():
            if qubits > free[name]:
                owned = network.links[name].memory_qubits
                return f"needs {owned + qubits - free[name]} memory qubits on {name}, which has {owned}"
    if isinstance(plan, GHZPlan):
        routes = [network.route(arm.nodes) for arm in plan.arms]
        steps, after = [arm.steps for arm in plan.arms], [arm.after for arm in plan.arms]
        return star_shortfall(routes, steps, after)
    return node_shortfall(network.route(plan.nodes), plan.steps) if isinstance(plan, Plan) else None


def _demands(plan: AnyPlan, network: Network) -> Iterable[tuple[Mapping[str, int], Mapping[str, int]]]:
    """For each path of the plan, the qubits that it needs and those that are free, by link."""
    if isinstance(plan, Plan):
        route = network.route(plan.nodes)
        yield memory_needed(route, plan.steps), {link.name: link.memory_qubits for link in route.links}
    elif isinstance(plan, GHZPlan):
        routes = [network.route(arm.nodes) for arm in plan.arms]
        room = free_qubits(routes)
        for route, arm, free in zip(routes, plan.arms, room, strict=True):
            yield memory_needed(route, arm.steps), free

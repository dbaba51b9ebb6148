"""The static policies: one recipe on every link, whatever the telemetry says."""

from collections.abc import Iterator

from msgspec import structs

from apcd.core.network.options import PlannerOptions, Protocol
from apcd.core.network.topology import Network
from apcd.core.plans.choices import static_steps
from apcd.core.plans.ghz import Fuse, GHZPlan
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan
from apcd.tools.replay.result import STATIC

UNPURIFIED = f"{STATIC}-raw"


def static_recipes(options: PlannerOptions) -> Iterator[tuple[str, Protocol, int]]:
    """The name, protocol and rounds of each static policy."""
    yield UNPURIFIED, "dejmps", 0
    for protocol in options.repeatable_protocols:
        for rounds in range(1, options.max_rounds + 1):
            yield f"{STATIC}-{protocol}-{rounds}", protocol, rounds


def static_plan(plan: AnyPlan, network: Network, protocol: Protocol, rounds: int) -> AnyPlan:
    """The recipe on the routes of ``plan``, with no stabiliser pass and no amplifier."""
    if isinstance(plan, Plan):
        return structs.replace(plan, steps=static_steps(network.route(plan.nodes), protocol, rounds))
    if isinstance(plan, GHZPlan):
        arms = [
            structs.replace(arm, steps=static_steps(network.route(arm.nodes), protocol, rounds))
            for arm in plan.arms
        ]
        return structs.replace(plan, steps=(*arms, Fuse(node=plan.parties[0])))
    return structs.replace(plan, steps=plan.steps[:1])

"""What a user should know about a plan's figures, and could not tell from them."""

from collections.abc import Iterator

from msgspec import structs

from apcd.core.network.options import PlannerOptions
from apcd.core.plans.fallbacks import fallbacks
from apcd.core.plans.ghz import GHZPlan
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan
from apcd.core.requests.kinds import AnyRequest
from apcd.core.requests.planners import planner_for
from apcd.core.requests.unused import any_modes, unused_by_kind
from apcd.core.routing.router import Router

_GAP_WORTH_TELLING = 0.005


def caveats(
    plan: AnyPlan, request: AnyRequest, router: Router, options: PlannerOptions, *, law_is_chosen: bool
) -> Iterator[str]:
    """``law_is_chosen`` tells whether the config names its ``gate_noise``."""
    network = router.network
    if note := unused_by_kind(request, any_modes(network.links[name] for name in plan.links), options):
        yield note
    if not isinstance(plan, Plan | GHZPlan):
        return
    if not law_is_chosen and options.model == "operational" and plan.predicted.makespan_s:
        planner = planner_for(request, router, structs.replace(options, gate_noise="circuit"))
        circuit = planner.assess(structs.replace(plan, target_fidelity=0.0), network.links).predicted.fidelity
        if abs(circuit - plan.predicted.fidelity) > _GAP_WORTH_TELLING:
            yield (
                f'its fidelity is {plan.predicted.fidelity:.4f} under the default gate_noise = "lumped", but '
                f'{circuit:.4f} under "circuit", which suits measured gate and readout errors: '
                "choose one in [planner]"
            )
    if isinstance(plan, Plan):
        yield from fallbacks(network.route(plan.nodes), options)

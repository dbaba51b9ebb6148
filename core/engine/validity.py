"""Whether a plan from before a restart, a reload or a refusal may stay in force."""

from collections.abc import Sequence

from apcd.core.cv.request import CVRequest
from apcd.core.engine.job import Setup
from apcd.core.ghz.request import GHZRequest
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.plans.cv import Amplify, CVPlan, CVStep, Gaussify, Squeeze
from apcd.core.plans.ghz import GHZPlan
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan, Purify, Step, Swap
from apcd.core.plans.steps import streams
from apcd.core.requests.kinds import AnyRequest
from apcd.core.requests.memory import memory_shortfall
from apcd.core.validation.errors import InputError


def can_follow(plan: AnyPlan, request: AnyRequest, setup: Setup) -> bool:
    """Whether the nodes can run the plan, and the request's planner can predict it."""
    network = setup.router.network
    if plan.model != setup.options.model or not network.links.keys() >= set(plan.links):
        return False
    if isinstance(plan, Plan) and streams(plan.steps) and not setup.options.streaming:
        return False
    try:
        if memory_shortfall(plan, network) and plan.model != "paper":
            return False
    except InputError:  # A route of the plan is gone.
        return False
    match plan, request:
        case Plan(), PathRequest():
            return True
        case GHZPlan() as star, GHZRequest() as ghz:
            return star.parties == (ghz.hub, *ghz.leaves)
        case CVPlan() as squeezed, CVRequest() as cv:
            return squeezed.steps[0] == Squeeze(link=cv.link, squeezing=cv.squeezing)
    return False


def still_fits(plan: AnyPlan, request: AnyRequest, setup: Setup) -> bool:
    """Whether the plan also has the request's nodes and goal, and keeps to its limits and the options'."""
    if plan.target_fidelity != request.target_fidelity or not can_follow(plan, request, setup):
        return False
    match plan, request:
        case Plan() as path, PathRequest() as asked:
            ends = (path.nodes[0], path.nodes[-1])
            joins = path.nodes == asked.nodes or ends == (asked.source, asked.destination)
            return joins and path.objective == asked.objective and _allowed(path.steps, setup.options)
        case GHZPlan() as star, GHZRequest(arm_target_fidelity=None) as ghz:
            return star.passes <= ghz.max_passes and all(
                _allowed(arm.steps, setup.options) for arm in star.arms
            )
        case CVPlan() as squeezed, CVRequest() as cv:
            return all(_allowed_cv(step, cv) for step in squeezed.steps)
    return False


def _allowed(steps: Sequence[Step], options: PlannerOptions) -> bool:
    rounds: list[int] = []
    for step in steps:
        if isinstance(step, Purify | Swap) and step.cutoff_s is not None and not options.cutoffs:
            return False
        if isinstance(step, Purify) and step.protocol not in options.protocols:
            return False
        rounds.append(1 + max(rounds[step.keep], rounds[step.sacrifice]) if isinstance(step, Purify) else 0)
    return max(rounds) <= options.max_rounds + (options.end_to_end_rounds if options.model == "paper" else 0)


def _allowed_cv(step: CVStep, request: CVRequest) -> bool:
    if isinstance(step, Amplify):
        cutoff = request.photon_cutoff if request.amplifier == "truncated" else None
        right_gain = step.gain == request.gain if request.gain else step.gain <= request.max_gain
        return right_gain and step.stages <= request.max_stages and step.photon_cutoff == cutoff
    return not isinstance(step, Gaussify) or step.rounds <= request.max_gaussification_rounds

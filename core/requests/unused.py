"""Where a config sets ``streaming`` or ``modes`` and a request cannot use it. This loads no kernels."""

from collections.abc import Iterable, Iterator

from apcd.core.cv.request import CVRequest
from apcd.core.ghz.request import GHZRequest
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.core.plans.fallbacks import fallbacks
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan
from apcd.core.requests.kinds import AnyRequest


def unused_by_kind(request: AnyRequest, has_modes: bool, options: PlannerOptions) -> str | None:
    """What a request of this kind cannot use on any hardware, in words."""
    if not isinstance(request, GHZRequest | CVRequest):
        saves_nothing = options.streaming and request.objective == "cost"
        return "it does not stream, since a stream saves no raw pairs" if saves_nothing else None
    keys = ["streaming"] * options.streaming + ["modes"] * has_modes
    if isinstance(request, GHZRequest) and request.max_passes and options.model != "paper":
        keys.append('max_passes, which needs model = "paper"')
    kind = "GHZ" if isinstance(request, GHZRequest) else "CV"
    return f"a {kind} request does not use {' or '.join(keys)}" if keys else None


def any_modes(links: Iterable[Link]) -> bool:
    return any(link.modes > 1 for link in links)


def unused_by_plan(
    plan: AnyPlan, request: AnyRequest, network: Network, options: PlannerOptions
) -> Iterator[str]:
    if note := unused_by_kind(request, any_modes(network.links[name] for name in plan.links), options):
        yield note
    if isinstance(plan, Plan):
        yield from fallbacks(network.route(plan.nodes), options)


def unused_settings(
    network: Network, requests: Iterable[AnyRequest], options: PlannerOptions
) -> Iterator[str]:
    """For a whole config, before routes are known. Each cause is told once."""
    yield from fallbacks(network, options)
    has_modes, first = any_modes(network.links.values()), dict[str, str]()
    for request in requests:
        if note := unused_by_kind(request, has_modes, options):
            first.setdefault(note, request.name)
    yield from (f"{name!r}: {note}" for note, name in first.items())

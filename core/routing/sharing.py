"""Time shares for requests that use the same links."""

import heapq
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from msgspec import structs

from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan

SomePlan = TypeVar("SomePlan", bound=AnyPlan)


class Claim(NamedTuple):
    """A request needs all of its links at once, for the same fraction of the time."""

    weight: float
    links: tuple[str, ...]


def fair_shares(claims: Mapping[str, Claim]) -> dict[str, float]:
    """The weighted max-min fair shares, by progressive filling.

    Every share grows in proportion to its weight until one of its links is full.
    """
    users: defaultdict[str, list[str]] = defaultdict(list)
    for name, claim in claims.items():
        for link in claim.links:
            users[link].append(name)
    shares: dict[str, float] = {}
    # A link's level only rises as others fill, so an entry of the heap is a lower bound on it.
    heap = [(1.0 / sum([claims[name].weight for name in names]), link) for link, names in users.items()]
    heapq.heapify(heap)
    while len(shares) < len(claims):
        bound, link = heapq.heappop(heap)
        growing = [name for name in users[link] if name not in shares]
        if not growing:
            continue
        room = max(0.0, 1.0 - sum([shares.get(name, 0.0) for name in users[link]]))
        weight = sum([claims[name].weight for name in growing])
        if room / weight > bound:
            heapq.heappush(heap, (room / weight, link))
        else:
            shares.update({name: room * (claims[name].weight / weight) for name in growing})
    return shares


def with_share(plan: SomePlan, share: float) -> SomePlan:
    """The plan as it does with this fraction of its links' time."""
    if share == plan.share:
        return plan
    factor = share / plan.share if plan.share else 0.0
    scaled = {"goodput_hz": plan.predicted.goodput_hz * factor}
    if isinstance(plan, Plan):
        scaled["secret_key_hz"] = plan.predicted.secret_key_hz * factor
    return structs.replace(plan, share=share, predicted=structs.replace(plan.predicted, **scaled))


def share_out(plans: Mapping[str, AnyPlan], weights: Mapping[str, float]) -> dict[str, AnyPlan]:
    """Each plan with its fair share. An infeasible plan takes none."""
    shares = fair_shares({name: Claim(weights[name], p.links) for name, p in plans.items() if p.feasible})
    return {name: with_share(plan, shares.get(name, 0.0)) for name, plan in plans.items()}

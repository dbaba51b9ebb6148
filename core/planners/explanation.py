"""Where a plan's fidelity and time go, and which change to the hardware would help most."""

import math
from collections.abc import Iterator

from msgspec import Struct, structs

from apcd.core.models.model import Links
from apcd.core.models.path import PathModel
from apcd.core.models.requests import AnyRequest
from apcd.core.network.link import Link, node_tables
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.core.physics.hardware import idealised
from apcd.core.planners.levers import LEVERS
from apcd.core.planners.planner import AnyPlanner, Nodes
from apcd.core.planners.registry import planner_for
from apcd.core.routing.calibration import kept
from apcd.core.routing.router import Router
from apcd.errors import InputError
from apcd.protocol.plans.comparison import merit, rank
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Prediction

_MOST_TRIED = 8  # Links, and nodes, for each lever. Each try is a whole search.
_LEAST_GAIN = 0.005  # A smaller gain may be only the search's own thinning.


class Upgrade(Struct, frozen=True):
    """A change to the hardware, and what the best plan then gives with its links to itself."""

    change: str
    link: str | None
    """None, like ``node``, for a change to all the plan's links and nodes."""
    feasible: bool
    fidelity: float
    goodput_hz: float
    gain: float | None
    """The fraction by which the objective improves, if the plan is feasible before and after."""
    node: str | None = None


class Explanation(Struct, frozen=True):
    """All but ``upgrades`` and ``limited_by`` are empty unless the plan is a path's and delivers pairs."""

    upgrades: list[Upgrade]
    """Best first."""
    fidelity_lost: dict[str, float] = {}
    time_share: dict[str, float] = {}
    steps: list[Prediction] = []
    """What each step delivers, under the operational model."""
    limited_by: str | None = None
    """The link or resource on which it has to take turns."""


def explain_request(
    request: AnyRequest,
    network: Network,
    options: PlannerOptions,
    nodes: Nodes = (),
    limit: str | None = None,
) -> Explanation:
    """``nodes`` and ``limit`` are the route and the limit that it has beside the other requests."""
    planner = planner_for(request, Router(network), options)
    plan = planner.plan(network.links)
    if planner.sees_load and nodes and nodes != plan.nodes:
        fixed = structs.replace(request, nodes=nodes, source=None, destination=None)
        return explain_request(fixed, network, options, limit=limit)
    ranked = sorted(_upgraded(planner, plan, network.links), key=lambda each: rank(each[2]), reverse=True)
    upgrades = [_upgrade(plan, *each, network.links) for each in ranked if _helps(plan, each[2])]
    if not isinstance(model := planner.model(plan), PathModel) or plan.predicted.makespan_s is None:
        return Explanation(upgrades, limited_by=limit)
    model.pin(network.links)
    spent = _time_share(model, kept(plan, network.links))
    return Explanation(upgrades, _fidelity_lost(model), spent, model.each_step(model.route.links), limit)


def _upgraded(
    planner: AnyPlanner, plan: AnyPlan, links: Links
) -> Iterator[tuple[str, Link | Node | None, AnyPlan]]:
    """The best plan after each change, searched anew: a better link often pays by allowing a cheaper plan."""
    used = [links[name] for name in plan.links]
    parts: list[Link | Node] = [*used, *node_tables(used).values()]
    for lever in LEVERS:
        worst = sorted((part for part in parts if lever.room_on(part) > 0.0), key=lever.room_on, reverse=True)
        # Nodes get tries of their own, as their values may hide those of the links.
        alone = [[part for part in worst if isinstance(part, kind)][:_MOST_TRIED] for kind in (Link, Node)]
        groups = [[part] for kind in alone for part in kind]
        for group in [*groups, worst] if len(worst) > 1 else groups:
            try:
                better = lever.pulled(links, group)
            except InputError:  # It would leave the range in which the single-click law holds.
                continue
            yield lever.change, group[0] if len(group) == 1 else None, planner.plan(better)


def _helps(before: AnyPlan, after: AnyPlan) -> bool:
    if before.feasible:
        return after.feasible and merit(after) > merit(before) + _LEAST_GAIN
    return rank(after)[:2] > rank(before)[:2] or after.predicted.fidelity > before.predicted.fidelity + 1e-4


def _upgrade(before: AnyPlan, change: str, part: Link | Node | None, after: AnyPlan, links: Links) -> Upgrade:
    gain = math.expm1(min(merit(after) - merit(before), 700.0)) if before.feasible else None
    link, node = (part.name if part and isinstance(part, kind) else None for kind in (Link, Node))
    goodput_hz = after.predicted.goodput_hz * kept(after, links)
    return Upgrade(change, link, after.feasible, after.predicted.fidelity, goodput_hz, gain, node)


def _fidelity_lost(model: PathModel) -> dict[str, float]:
    """The parts add up to 1 − F. Gates and memory interact, so each is charged its mean over both orders."""
    table = model.table(model.route.links)
    actual, no_decay, no_gates, ideal = (
        model.fidelity_on(idealised(table, gates=gates, memory=memory))
        for gates in (False, True)
        for memory in (False, True)
    )
    return {
        "raw errors left after purification": 1.0 - ideal,
        "gate noise": (no_gates - actual + ideal - no_decay) / 2.0,
        "memory decay": (no_decay - actual + ideal - no_gates) / 2.0,
    }


def _time_share(model: PathModel, left: float) -> dict[str, float]:
    parts, duty = model.delays(model.route.links), left * math.prod(link.duty for link in model.route.links)
    names = ("generation", "signalling", "gates")
    shares = {name: duty * each / (sum(parts) or 1.0) for name, each in zip(names, parts, strict=True)}
    return shares | {"calibration": 1.0 - duty} if duty < 1.0 else shares

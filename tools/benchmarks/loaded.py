"""The goodput of routes that are chosen together, against routes chosen alone and against two bounds."""

from collections import Counter
from collections.abc import Iterable, Iterator
from statistics import geometric_mean

import numpy as np
from msgspec import structs

from apcd.controller import APCController
from apcd.core.models.registry import path_model
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network, Route
from apcd.core.routing.router import Router, bottleneck_cost
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import Generate
from apcd.tools.benchmarks.figure import Figure

_ROUTES = 40  # Of each request, for the bounds.
_ROUNDS = 3000  # Any prices give a bound, and more rounds lower it by under 0.1%.
_RIVALS = ("each routed alone", "the bound that splits requests", "the bound that also uses idle time")


def loaded_grids(
    grids: Iterable[tuple[list[Link], list[PathRequest]]], options: PlannerOptions
) -> Iterator[Figure]:
    ratios = [_ratios(*grid, options) for grid in grids]
    for rival, each in zip(_RIVALS, zip(*ratios, strict=True), strict=True):
        measured = f"{geometric_mean(each):.2f}, from {min(each):.2f} to {max(each):.2f}"
        yield Figure(f"loaded grids: goodput over that of {rival}", measured)


def _ratios(links: list[Link], requests: list[PathRequest], options: PlannerOptions) -> list[float]:
    controller, router = APCController(links, requests, options), Router(Network(links))
    alone, whole, busy = [], [], []
    for request in requests:
        own, shared = controller.plan(request).nodes, controller.plan(request.name).nodes
        fixed = structs.replace(request, source=None, destination=None, nodes=own)
        routes = router.candidates(
            own[0], own[-1], controller.links, _ROUTES, avoid_down=True, cost=bottleneck_cost
        )
        routes += map(router.network.route, (own, shared))
        plans = [(controller.plan(structs.replace(fixed, nodes=one.nodes)), one) for one in routes]
        plans = [each for each in plans if each[0].feasible]
        alone.append(fixed)
        whole.append([Counter(dict.fromkeys(plan.links, 1 / plan.predicted.rate_hz)) for plan, _ in plans])
        busy.append([_busy_s(plan, route, options) for plan, route in plans])
    together, apart = (
        geometric_mean(plan.predicted.goodput_hz for plan in one.plan_all())
        for one in (controller, APCController(links, alone, options))
    )
    return [together / rival for rival in (apart, _bound(whole, links), _bound(busy, links))]


def _busy_s(plan: Plan, route: Route, options: PlannerOptions) -> Counter[str]:
    """For how long each link attempts, for one delivered pair."""
    raw = [one.raw_pairs for one in path_model(route, plan.steps, options).each_step(route.links)]
    seconds: list[Counter[str]] = []
    for step, pairs in zip(plan.steps, raw, strict=True):
        if isinstance(step, Generate):
            seconds.append(Counter({step.link: pairs * route.by_name[step.link].raw_pair_s}))
        else:
            tries = pairs / sum(raw[source] for source in step.inputs)
            once = sum((seconds[source] for source in step.inputs), Counter[str]())
            seconds.append(Counter({link: tries * one for link, one in once.items()}))
    return seconds[-1]


def _bound(ways: list[list[Counter[str]]], links: list[Link]) -> float:
    """By duality, on the geometric mean. ``ways`` has each request's routes, as links' seconds per pair."""
    seconds = np.array([[way[link.name] for link in links] for own in ways for way in own])
    owners = np.repeat(np.arange(len(ways)), list(map(len, ways)))
    prices, rates = np.ones(len(links)), np.ones(len(owners))
    for _ in range(_ROUNDS):
        rates /= np.bincount(owners, rates)[owners] * (seconds @ prices)
        prices *= np.sqrt(rates @ seconds)
    least = np.minimum.reduceat(seconds @ prices, np.flatnonzero(np.diff(owners, prepend=-1)))
    return float(prices.sum() / len(ways) / geometric_mean(least))

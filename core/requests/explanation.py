"""Where a plan's fidelity and time go, and which change to the hardware would help most."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from msgspec import Struct, structs

from apcd.core.evaluation.predictor import Predictor
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network, Route
from apcd.core.physics import hardware as hw
from apcd.core.plans.comparison import merit, rank
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan, Prediction
from apcd.core.requests.kinds import AnyRequest
from apcd.core.requests.planners import Planner, planner_for
from apcd.core.routing.router import Router

_MOST_LINKS_TRIED = 8
_NUDGE = 0.02
_LEAST_GAIN = 0.005
_TIME_COLUMNS = {
    "generation": [hw.ATTEMPT_S],
    "signalling": [hw.LIGHT_S, hw.LIGHT_FROM_START_S],
    "gates": hw.at_both_ends(hw.PURIFY_S, hw.UNROTATED_S, hw.SWAP_S, hw.STORE_S),
}


class Upgrade(Struct, frozen=True):
    """A change to the hardware, and what the best plan then gives with its links to itself."""

    change: str
    link: str | None
    """None for every link of the plan."""
    feasible: bool
    fidelity: float
    goodput_hz: float
    gain: float | None
    """The fraction by which the objective improves, if the plan is feasible before and after."""


class Explanation(Struct, frozen=True):
    """All but ``upgrades`` are empty unless the plan is a path's and delivers pairs."""

    upgrades: list[Upgrade]
    """Best first."""
    fidelity_lost: dict[str, float] = {}
    time_share: dict[str, float] = {}
    steps: list[Prediction] = []
    """What each step delivers, under the operational model."""


class _Lever(NamedTuple):
    change: str
    room: Callable[[Link], float]
    """How much there is to gain on a link. At 0 there is nothing."""
    pulled: Callable[[Link], dict[str, Any]]


def _halved_errors(link: Link) -> dict[str, Any]:
    a, b, c, d = link.state
    return {"f0": None, "bell": ((1.0 + a) / 2.0, b / 2.0, c / 2.0, d / 2.0)}


_LEVERS = (
    _Lever("halve the raw error", lambda link: 1.0 - link.state[0], _halved_errors),
    _Lever(
        "halve p1, p2 and p_meas",
        lambda link: link.p1 + link.p2 + link.p_meas,
        lambda link: {"p1": link.p1 / 2.0, "p2": link.p2 / 2.0, "p_meas": link.p_meas / 2.0},
    ),
    _Lever("double t2_s", lambda link: 1.0 / link.t2_s, lambda link: {"t2_s": 2.0 * link.t2_s}),
    _Lever(
        "halve loss_db", lambda link: link.total_loss_db, lambda link: {"loss_db": link.total_loss_db / 2.0}
    ),
    _Lever(
        "double efficiency, up to 1",
        lambda link: 1.0 - link.efficiency,
        lambda link: {"efficiency": min(2.0 * link.efficiency, 1.0)},
    ),
    _Lever(
        "halve swap failures", lambda link: 1.0 - link.p_bsm, lambda link: {"p_bsm": (1.0 + link.p_bsm) / 2.0}
    ),
    _Lever(
        "add a memory qubit",
        lambda link: float(link.memory_qubits < 64) / link.memory_qubits,
        lambda link: {"memory_qubits": link.memory_qubits + 1},
    ),
    _Lever("bring the link up", lambda link: float(not link.up), lambda link: {"up": True}),
)


def explain_request(request: AnyRequest, network: Network, options: PlannerOptions) -> Explanation:
    planner = planner_for(request, Router(network), options)
    plan = planner.plan(network.links)
    ranked = sorted(_upgraded(planner, plan, network.links), key=lambda each: rank(each[2]), reverse=True)
    upgrades = [_upgrade(plan, *each) for each in ranked if _helps(plan, each[2])]
    if not isinstance(plan, Plan) or plan.predicted.makespan_s is None:
        return Explanation(upgrades)
    route = network.route(plan.nodes)
    predictor = Predictor(route, plan.steps, options)
    steps = predictor.each_step(route.links) if options.model == "operational" else []
    return Explanation(
        upgrades, _fidelity_lost(plan, route, options), _time_share(plan, route, options), steps
    )


def _upgraded(
    planner: Planner, plan: AnyPlan, links: Mapping[str, Link]
) -> Iterator[tuple[str, str | None, AnyPlan]]:
    """The best plan after each change, searched anew: a better link often pays by allowing a cheaper plan."""
    for lever in _LEVERS:
        worst = sorted(
            (links[name] for name in plan.links if lever.room(links[name]) > 0.0),
            key=lever.room,
            reverse=True,
        )
        groups: list[Sequence[Link]] = [[link] for link in worst[:_MOST_LINKS_TRIED]]
        for group in [*groups, worst] if len(worst) > 1 else groups:
            better = {link.name: structs.replace(link, **lever.pulled(link)) for link in group}
            yield lever.change, group[0].name if len(group) == 1 else None, planner.plan({**links, **better})


def _helps(before: AnyPlan, after: AnyPlan) -> bool:
    if before.feasible:
        return after.feasible and merit(after) > merit(before) + _LEAST_GAIN
    return rank(after)[:2] > rank(before)[:2] or after.predicted.fidelity > before.predicted.fidelity + 1e-4


def _upgrade(before: AnyPlan, change: str, link: str | None, after: AnyPlan) -> Upgrade:
    gain = math.expm1(min(merit(after) - merit(before), 700.0)) if before.feasible else None
    return Upgrade(change, link, after.feasible, after.predicted.fidelity, after.predicted.goodput_hz, gain)


def _fidelity_lost(plan: Plan, route: Route, options: PlannerOptions) -> dict[str, float]:
    """The parts add up to 1 − F. Gates and memory interact, so each is charged its mean over both orders."""
    predictor, table = Predictor(route, plan.steps, options), hw.hardware_table(route, options)
    actual, no_decay, no_gates, ideal = (
        predictor.predict_on(hw.idealised(table, gates=gates, memory=memory), 0.0).fidelity
        for gates in (False, True)
        for memory in (False, True)
    )
    return {
        "raw errors left after purification": 1.0 - ideal,
        "gate noise": (no_gates - actual + ideal - no_decay) / 2.0,
        "memory decay": (no_decay - actual + ideal - no_gates) / 2.0,
    }


def _time_share(plan: Plan, route: Route, options: PlannerOptions) -> dict[str, float]:
    """How the mean time follows each kind of delay. Cut-offs are left out, as they would not scale along."""
    uncut = [
        step if getattr(step, "cutoff_s", None) is None else structs.replace(step, cutoff_s=None)
        for step in plan.steps
    ]
    predictor = Predictor(route, uncut, options)
    table = hw.idealised(hw.hardware_table(route, options), memory=True)

    def seconds(columns: list[int]) -> float:
        slower = table.copy()
        slower[:, columns] *= 1.0 + _NUDGE
        return predictor.predict_on(slower, 0.0).makespan_s or 0.0

    usual = seconds([])
    added = {name: max(seconds(columns) - usual, 0.0) for name, columns in _TIME_COLUMNS.items()}
    return {name: each / (sum(added.values()) or 1.0) for name, each in added.items()}

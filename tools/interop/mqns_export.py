"""A config's plans as MQNS messages, with substitutes for those that MQNS cannot express."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from msgspec import structs

from apcd.config import Config
from apcd.controller import APCController
from apcd.core.models.ghz.layout import memory_shortfall
from apcd.core.models.paper.choices import static_steps
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.errors import InputError, suggestion
from apcd.protocol.plans.comparison import rank
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import Step
from apcd.terminal import format_rate
from apcd.tools.interop.mqns import DEFAULT_LAYOUT, CutoffLayout, InstallPath, install_path
from apcd.tools.interop.mqns_model import ROUNDS, Pairs, as_modelled, as_run, nested, unmodelled_keys
from apcd.tools.interop.topology import some

_END_TO_END_ROUNDS = 2  # Each round more at least doubles the raw pairs, and lengthens the search.
_PAIRS_NOTES = {
    "werner": "Predicted for MQNS's Werner pairs (epr_type W), which purify by BBPSSW. See --pairs.",
    "mixed": "Predicted for MQNS's mixed pairs (epr_type M), which purify with no rotation between rounds.",
}
_LAYOUT_NOTES = {
    "per-node": "This serves MQNS before 647f8bc (June 2026).",
    "per-side": "This serves MQNS from 647f8bc (June 2026) on. Earlier revisions need --cutoffs per-node.",
}


class Exported(NamedTuple):
    messages: list[InstallPath]
    report: list[str]
    """What the messages cannot say: each path's name and prediction, and what to run them in."""


def export(
    config: Config,
    names: Sequence[str] | None,
    *,
    substitute: bool,
    slots_per_second: int,
    pairs: Pairs = "werner",
    layout: CutoffLayout = DEFAULT_LAYOUT,
) -> Exported:
    """All of the paths or none: an ``InputError`` lists each that is refused, and why."""
    controller = APCController.from_config(config)
    exported, refusals = Exported([], []), []
    qubits: Counter[str] = Counter()
    for path_id, request in _chosen(config, names).items():
        best = controller.plan(request)
        if not best.feasible:
            refusals.append(f"path {request.name!r} is infeasible: {best.reason}")
            continue
        route = as_modelled(controller.route(best), pairs, config.planner)
        try:
            plan = _in_mqns(best, best.steps, route, config, pairs)
            objection = None if plan.feasible else _shortfall(plan, best, pairs)
        except InputError as error:
            objection = str(error)
        if objection:
            found = _substitute(best, request, route, config, pairs)
            if not (substitute and found and found.feasible):
                refusals.append(f"path {request.name!r}: {objection}. {_remedy(found, best)}")
                continue
            plan = found
        exported.messages.append(install_path(route, plan.steps, path_id, slots_per_second, layout))
        exported.report.append(f"path_id {path_id} is {request.name!r}: {_describe(plan, best)}")
        qubits.update(route.tree(plan.steps).link_needs)
    if refusals:
        raise InputError("\n".join(refusals))
    exported.report.extend((_PAIRS_NOTES[pairs], _LAYOUT_NOTES[layout]))
    if keys := unmodelled_keys([config.network.links[name] for name in qubits]):
        exported.report.append(f"MQNS cannot honour these keys of the config: {', '.join(keys)}.")
    if short := [name for name, count in qubits.items() if count > config.network.links[name].memory_qubits]:
        exported.report.append(f"Installed together, they need more than the memory_qubits of {some(short)}.")
    if not names and (others := [one.name for one in config.requests if not isinstance(one, PathRequest)]):
        exported.report.append(f"MQNS has no GHZ or CV requests. Left out: {some(others)}.")
    return exported


def _chosen(config: Config, names: Sequence[str] | None) -> dict[int, PathRequest]:
    """By position among the config's paths, so that a path keeps its id however it is exported."""
    paths = [request for request in config.requests if isinstance(request, PathRequest)]
    if not paths:
        raise InputError("the config has no [[path]] table, and MQNS has no other kind of request")
    known = {request.name for request in paths}
    for name in names or ():
        if name not in known:
            raise InputError(f"there is no [[path]] {name!r}{suggestion(name, known)}")
    return {index: request for index, request in enumerate(paths) if not names or request.name in names}


def _in_mqns(best: Plan, steps: Sequence[Step], route: Route, config: Config, pairs: Pairs) -> Plan:
    """What MQNS makes of these steps. Raises ``InputError`` if it or the hardware cannot run them."""
    plan = structs.replace(best, steps=as_run(steps, pairs))
    install_path(route, plan.steps)
    if shortfall := memory_shortfall(plan, config.network):
        raise InputError(shortfall)
    return path_model(route, plan.steps, config.planner).assess(plan, route.by_name)


def _substitute(best: Plan, request: PathRequest, route: Route, config: Config, pairs: Pairs) -> Plan | None:
    """The best candidate on the same route that MQNS can run. It may be infeasible."""
    usable = []
    candidates = (best.steps, *_candidates(route, request, config.planner, pairs))
    for steps in dict.fromkeys(nested(as_run(steps, pairs)) for steps in candidates):
        with suppress(InputError):
            usable.append(_in_mqns(best, steps, route, config, pairs))
    return max(usable, key=rank, default=None)


def _candidates(
    route: Route, request: PathRequest, options: PlannerOptions, pairs: Pairs
) -> Iterator[tuple[Step, ...]]:
    """The paper's planner searches nearly MQNS's space: nested rounds on each link and from end to end."""
    most = min(options.max_rounds, max(link.memory_qubits for link in route.links) - 1)
    protocol = ROUNDS[pairs][0]
    yield from (static_steps(route, protocol, rounds) for rounds in range(most + 1))
    options = structs.replace(options, protocols=(protocol,))
    paper = structs.replace(options, model="paper", max_rounds=most)
    searches = [options, structs.replace(options, cutoffs=False)]
    searches += [structs.replace(paper, end_to_end_rounds=n) for n in (0, min(most, _END_TO_END_ROUNDS))]
    for search in dict.fromkeys(searches):
        with suppress(InputError):  # The paper's model refuses hardware that it cannot describe.
            yield from (point.steps for point in OneAtATimePlanner(search).frontier(route, request))


def _shortfall(plan: Plan, best: Plan, pairs: Pairs) -> str:
    return (
        f"MQNS's {pairs} pairs would give fidelity {plan.predicted.fidelity:.4f} where the plan gives "
        f"{best.predicted.fidelity:.4f}, which misses the target of {best.target_fidelity:g}"
    )


def _remedy(substitute: Plan | None, best: Plan) -> str:
    if substitute is None:
        return "MQNS can run no plan on this hardware."
    if substitute.feasible:
        return f"With --substitute: {_describe(substitute, best)}"
    return f"The closest substitute has fidelity {substitute.predicted.fidelity:.4f}, which is too low."


def _describe(plan: Plan, best: Plan) -> str:
    figures = [
        f"fidelity {p.predicted.fidelity:.4f}, {format_rate(p.predicted.rate_hz)}" for p in (plan, best)
    ]
    return ", in place of ".join(dict.fromkeys(figures))

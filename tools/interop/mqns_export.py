"""A config's plans as MQNS messages, with substitutes for those that MQNS cannot express."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec import structs

from apcd.config import Config
from apcd.controller import APCController
from apcd.core.evaluation.predictor import Predictor
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.core.plans.choices import static_steps
from apcd.core.plans.comparison import rank
from apcd.core.plans.plan import Plan, Purify, Step
from apcd.core.plans.steps import memory_needed
from apcd.core.requests.memory import memory_shortfall
from apcd.core.search.planner import PathPlanner
from apcd.core.validation.errors import InputError, suggestion
from apcd.terminal import format_rate
from apcd.tools.interop.mqns import Inexpressible, InstallPath, install_path
from apcd.tools.interop.topology import some

_END_TO_END_ROUNDS = 2


class Exported(NamedTuple):
    messages: list[InstallPath]
    report: list[str]
    """What the messages cannot say: each path's name, protocol and prediction."""


def export(
    config: Config, names: Sequence[str] | None, *, substitute: bool, slots_per_second: int
) -> Exported:
    """All of the paths or none: an ``InputError`` lists each that is refused, and why."""
    controller = APCController.from_config(config)
    exported, refusals = Exported([], []), []
    qubits: Counter[str] = Counter()
    protocols: set[str] = set()
    for path_id, request in _chosen(config, names).items():
        best = plan = controller.plan(request)
        route = controller.route(best)
        if not best.feasible:
            refusals.append(f"path {request.name!r} is infeasible: {best.reason}")
            continue
        if objection := _objection(route, best.steps):
            plan = _substitute(best, request, config)
            if not (substitute and plan.feasible):
                refusals.append(f"path {request.name!r}: {objection}. {_remedy(plan, best)}")
                continue
        message = install_path(route, plan.steps, path_id, slots_per_second)
        exported.messages.append(message)
        exported.report.append(f"path_id {path_id} is {request.name!r}: {_describe(plan, best)}")
        qubits.update(memory_needed(route, plan.steps))
        protocols |= _protocols(plan)
    if refusals:
        raise InputError("\n".join(refusals))
    if short := [name for name, count in qubits.items() if count > config.network.links[name].memory_qubits]:
        exported.report.append(f"Installed together, they need more than the memory_qubits of {some(short)}.")
    if len(protocols) > 1:
        exported.report.append("MQNS runs one protocol throughout: choose it with protocols in [planner].")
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


def _objection(route: Route, steps: Sequence[Step]) -> str | None:
    try:
        install_path(route, steps)
    except Inexpressible as error:
        return str(error)
    return None


def _substitute(best: Plan, request: PathRequest, config: Config) -> Plan:
    """The best candidate on the same route that fits the format and the memories. It may be infeasible."""
    route = config.network.route(best.nodes)
    usable = []
    for steps in dict.fromkeys(_candidates(route, request, config.planner)):
        plan = structs.replace(best, steps=steps)
        if not _objection(route, steps) and not memory_shortfall(plan, config.network):
            usable.append(Predictor(route, steps, config.planner).assess(plan, route.links))
    return max(usable, key=rank)


def _candidates(route: Route, request: PathRequest, options: PlannerOptions) -> Iterator[tuple[Step, ...]]:
    """The paper's planner searches nearly MQNS's space: nested rounds on each link and from end to end."""
    most = min(options.max_rounds, max(link.memory_qubits for link in route.links) - 1)
    searches = [options, structs.replace(options, cutoffs=False)]
    for protocol in options.repeatable_protocols:
        yield from (static_steps(route, protocol, rounds) for rounds in range(most + 1))
        paper = structs.replace(options, model="paper", protocols=(protocol,), max_rounds=most)
        searches += [structs.replace(paper, end_to_end_rounds=n) for n in (0, min(most, _END_TO_END_ROUNDS))]
    for search in dict.fromkeys(searches):
        yield from (point.steps for point in PathPlanner(search).frontier(route, request))


def _protocols(plan: Plan) -> set[str]:
    return {step.protocol for step in plan.steps if isinstance(step, Purify)}


def _remedy(substitute: Plan, best: Plan) -> str:
    if substitute.feasible:
        return f"With --substitute: {_describe(substitute, best)}"
    return f"The closest substitute has fidelity {substitute.predicted.fidelity:.4f}, which is too low."


def _describe(plan: Plan, best: Plan) -> str:
    protocol = "".join(_protocols(plan)).upper() or "no purification"
    text = f"{protocol}, fidelity {plan.predicted.fidelity:.4f}, {format_rate(plan.predicted.rate_hz)}"
    return text if plan is best else f"{text} in place of {format_rate(best.predicted.rate_hz)}"

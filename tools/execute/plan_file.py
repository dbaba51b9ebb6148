"""Reading a file of plans, hand-written ones too, and refusing those that nodes could not run."""

import json
import os
import reprlib
from collections.abc import Sequence
from typing import Any

import msgspec

from apcd.config import Config, read_text
from apcd.core.models.path import node_shortfall
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network, Route
from apcd.errors import InputError, suggestion
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import Generate, Step, streams
from apcd.tables import located


def read_plans(file: str | os.PathLike[str], config: Config) -> tuple[list[Plan], list[str]]:
    """The file's plans of paths, and the names of its GHZ and CV plans, which are left out."""
    with located(file):
        text = read_text(file)
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"not valid JSON: {error}") from None
        requests = {request.name: request for request in config.requests}
        plans, others = [], []
        for number, entry in enumerate(document if isinstance(document, list) else [document], 1):
            if not (
                isinstance(entry, dict)
                and isinstance(entry.get("path"), str)
                and isinstance(entry.get("steps"), list)
            ):
                raise InputError(f'plan {number} must be an object with "path" (a name) and "steps" (a list)')
            name = entry["path"]
            if name not in requests:
                raise InputError(
                    f"plan {number}: the config has no path {name!r}{suggestion(name, requests)}"
                )
            if isinstance(request := requests[name], PathRequest):
                with located(f"plan {name!r}"):
                    plans.append(_given(entry, request, config))
            else:
                others.append(name)
        return plans, others


def _given(entry: dict[str, Any], request: PathRequest, config: Config) -> Plan:
    steps = tuple(_step(index, step) for index, step in enumerate(entry["steps"]))
    route = config.network.route(request.nodes or _nodes_of(steps, request, config.network))
    check_runnable(route, steps, config.planner)
    try:
        predictor = path_model(route, steps, config.planner)
    except InputError:  # The paper's model rates only its own kind of plan.
        predictor = path_model(route, steps, as_run(config.planner))
    return Plan(
        path=request.name,
        model=predictor.options.model,
        feasible=True,
        reason=None,
        target_fidelity=request.target_fidelity,
        nodes=route.nodes,
        steps=steps,
        predicted=predictor.predict(route.links, request.target_fidelity),
    )


def _step(index: int, given: object) -> Step:
    if isinstance(given, dict):
        given = {key: value for key, value in given.items() if value is not None}
    try:
        step: Step = msgspec.convert(given, Step)
    except msgspec.ValidationError as error:
        raise InputError(f"step {index}: {str(error).replace('$.', '')}, in {reprlib.repr(given)}") from None
    return step


def _nodes_of(steps: Sequence[Step], request: PathRequest, network: Network) -> list[str]:
    """The route that the generate steps trace from a request's source to its destination."""
    unused = set()
    for index, step in enumerate(steps):
        if isinstance(step, Generate):
            with located(f"step {index}"):
                unused.add(network.link(step.link).name)
    nodes = [request.source or ""]
    while nodes[-1] != request.destination:
        onward = {
            node: link.name for node, link in network.neighbours[nodes[-1]].items() if link.name in unused
        }
        if len(onward) != 1:
            raise InputError(
                f"its generate steps must form one route from {request.source!r} to {request.destination!r}, "
                f"but {len(onward)} of their links lead on from {nodes[-1]!r}"
            )
        nodes += onward
        unused -= set(onward.values())
    return nodes


def as_run(options: PlannerOptions) -> PlannerOptions:
    """Hardware has the operational model's laws of noise, whichever model chose the steps."""
    return msgspec.structs.replace(options, model="operational")


def check_runnable(route: Route, steps: Sequence[Step], options: PlannerOptions) -> None:
    """Raise ``InputError``, naming the step, if a plan is ill-formed, outgrows memory or never delivers."""
    tree = route.tree(steps)
    for index, branch in enumerate(tree.branches):
        for link, qubits in zip(
            (route.links[branch.start], route.links[branch.end - 1]), branch.qubits, strict=True
        ):
            if qubits > link.memory_qubits and options.model != "paper":
                raise InputError(
                    f"step {index}: it holds {qubits} qubits at an end of link {link.name!r}, "
                    f"whose memory_qubits is {link.memory_qubits}"
                )
    if lacking := node_shortfall(route, tree):
        raise InputError(f"it {lacking}")
    made = path_model(route, steps, as_run(options)).each_step(route.links)
    if made[-1].makespan_s is None and streams(steps):
        raise InputError("it delivers too seldom to be predicted: is a cutoff_s too short?")
    if made[-1].makespan_s is None:
        index = next(index for index, each in enumerate(made) if each.makespan_s is None)
        hint = ": is its cutoff_s too short?" if steps[index].cutoff_s is not None else ""
        raise InputError(f"step {index}: it has next to no chance of ever succeeding{hint}")

"""The reply to ``status``."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TypeVar

from msgspec import structs

from apcd.core.engine.estimation.metrics import METRICS
from apcd.daemon.components import Components
from apcd.daemon.state.reported import link_values
from apcd.daemon.state.requests import request_kind
from apcd.protocol.wire.replies import AgentStatus, LinkStatus, NodeStatus, PathStatus, Status, SwitchStatus

_ROWS_PER_TURN = 250  # More would hold up heartbeats in a large network.
_NAMES_PER_PROBLEM = 5  # So that a problem stays one line.
_HUNG_S = 30.0  # Far longer than a usual search or write.
_FAR_SLOWER = 0.1  # The "ten times" of the problem's words.

Row = TypeVar("Row")
_Findings = dict[str, list[str]]
"""Each kind of problem, and who has it."""


async def read_status(daemon: Components) -> Status:
    paths = await _rows(lambda: daemon.engine.requests, lambda name: _path(daemon, name))
    mistakes: _Findings = defaultdict(list)
    links = await _rows(lambda: daemon.engine.links, lambda name: _link(daemon, name, mistakes))
    nodes = tuple(_node(daemon, name, mistakes) for name in _measured_nodes(daemon))
    now = time.monotonic()
    agents = daemon.agents.statuses(now)
    for name, cause in daemon.receiver.refusals.current(now, daemon.config.replan.stale_s):
        mistakes["telemetry is refused"].append(f"{name}: {cause}")
    return Status(
        epoch=daemon.epoch,
        uptime_s=now - daemon.started,
        problems=(
            *_own_problems(daemon, now),
            *_worded(_network_findings(paths, links, agents, daemon.config.replan.stale_s), ", "),
            *(f"node {one.node!r} has stopped: {one.fault}" for one in agents if one.fault),
            *_worded(mistakes, "; "),
        ),
        paths=paths,
        links=links,
        agents=agents,
        counters=dict(daemon.counters.counts),
        nodes=nodes,
    )


async def _rows(present: Callable[[], Collection[str]], row: Callable[[str], Row]) -> tuple[Row, ...]:
    """A large network is read in turns, between which names may go."""
    rows = []
    for count, name in enumerate(list(present()), start=1):
        if name in present():
            rows.append(row(name))
        if count % _ROWS_PER_TURN == 0:
            await asyncio.sleep(0)
    return tuple(rows)


def _path(daemon: Components, name: str) -> PathStatus:
    request = daemon.engine.requests[name]
    status = PathStatus(
        path=name,
        kind=request_kind(request),
        target_fidelity=request.target_fidelity,
        switch=_switch(daemon, name),
    )
    versioned = daemon.dispatcher.switcher.in_force.get(name)
    if versioned is None or (plan := versioned.plan) is None:
        return status
    now = time.monotonic()
    measured, correction = daemon.engine.loop.feedback(name, plan, now)
    return structs.replace(
        status,
        version=versioned.version,
        steps_version=versioned.steps_version,
        nodes=plan.nodes,
        feasible=plan.feasible,
        reason=plan.reason,
        fidelity=plan.predicted.fidelity,
        share=plan.share,
        why=versioned.steps_why,
        age_s=max(0.0, time.time() - versioned.steps_ts),
        measured=measured,
        correction=correction,
        **daemon.engine.assurance(name, plan, now)._asdict(),
    )


def _switch(daemon: Components, path: str) -> SwitchStatus | None:
    switcher, now = daemon.dispatcher.switcher, time.monotonic()
    transition, refusal = switcher.transitions.get(path), daemon.dispatcher.refusals.get(path)
    if transition and transition.phase != "save":
        return SwitchStatus(
            version=transition.versioned.version,
            phase=transition.phase,
            waiting_for=tuple(switcher.waiting_for(transition)),
            refusals=refusal.reasons if refusal else {},
            age_s=now - (refusal or transition).since,
        )
    if refusal:
        version = refusal.versioned.version
        return SwitchStatus(
            version=version, phase="refused", refusals=refusal.reasons, age_s=now - refusal.since
        )
    return None


def _link(daemon: Components, name: str, mistakes: _Findings) -> LinkStatus:
    engine, now = daemon.engine, time.monotonic()
    status, belief = (
        engine.telemetry.status(name, now, in_use=engine.loop.is_in_use(name)),
        engine.telemetry.belief,
    )
    link, said, counted = belief.links[name], belief.said[name], belief.counted(name)
    values, given = link_values(link), link_values(said.updated(status.newest) if status.newest else said)
    if link.up and link.attempt_success < _FAR_SLOWER * daemon.config.network.links[name].attempt_success:
        mistakes["heralds come over ten times less often than the config describes"].append(name)
    for finding, detail in status.problems:
        mistakes[finding].append(f"{name}: {detail}")
    return LinkStatus(
        link=name,
        values=given | {key: values[key] for key in counted if key not in status.newest} | {"up": link.up},
        age_s=daemon.reported.age_s(name, status),
        stale=status.stale,
        nodes=link.nodes,
        believed={
            key: values[key]
            for key in METRICS
            if key in status.doubts or key in counted or status.newest.get(key, values[key]) != values[key]
        },
        f0_sd=math.hypot(status.doubts.get("f0", 0.0), belief.f0_sd(name, now)),
        dark=said.up and not link.up,
        unmeasured=tuple(key for key in METRICS if not _is_measured(daemon, name, key, status.reported)),
    )


def _is_measured(daemon: Components, name: str, metric: str, reported: Collection[str]) -> bool:
    table = daemon.engine.telemetry
    if metric in reported or (metric == "f0" and "bell" in reported) or metric in table.belief.counted(name):
        return True
    return all(
        metric in table.belief.counted(node, of_node=True)
        or (node in table.nodes and metric in table.node_status(node, 0.0).reported)
        for node in table.believed[name].nodes
    )


def _measured_nodes(daemon: Components) -> Collection[str]:
    table = daemon.engine.telemetry
    counted = (node for link in table.belief.watches for node in table.believed[link].nodes)
    return dict.fromkeys(
        [*table.nodes, *(node for node in counted if table.belief.counted(node, of_node=True))]
    )


def _node(daemon: Components, name: str, mistakes: _Findings) -> NodeStatus:
    status = daemon.engine.telemetry.node_status(name, time.monotonic())
    for finding, detail in status.problems:
        mistakes[finding].append(f"node {name}: {detail}")
    belief = daemon.engine.telemetry.belief
    ends = [belief.links[link.name].at(name) for link in belief.network.neighbours[name].values()]
    # Its links may each have their own values, and then the worst is shown.
    believed = {
        key: (min if key == "t2_s" else max)(getattr(end, key) for end in ends)
        for key in belief.counted(name, of_node=True)
    }
    return NodeStatus(node=name, values=status.reported, age_s=status.silent_s, believed=believed)


def _own_problems(daemon: Components, now: float) -> Iterator[str]:
    if not daemon.planning.is_set():
        yield "the planner is being compiled, so the stored plans hold and telemetry waits"
    if problem := daemon.saver.obstacle():
        yield f"the state cannot be saved: {problem}"
    for part in daemon.hung(_HUNG_S, now):
        yield f"the {part} has been at one piece of work for over {_HUNG_S:g} s"
    if daemon.folder.set_aside and daemon.folder.set_aside.exists():
        yield f"the store was damaged, and is kept as {daemon.folder.set_aside}"
    if now < daemon.agents.held_until:
        yield f"state was lost, so agents are held idle for another {daemon.agents.held_until - now:.1f} s"
    if daemon.recorder and daemon.recorder.problem:
        yield f"the recording cannot be written: {daemon.recorder.problem}"
    if daemon.reload_error:
        yield f"the last reload failed, so an older config is running: {daemon.reload_error}"
    for name, reason in daemon.request_list.unfit.items():
        yield f"request {name!r}, from run time, does not fit the config: {reason}"
    if count := daemon.counters.counts["internal_errors"]:
        yield f"internal errors, which the log describes: {count}"


def _network_findings(
    paths: Sequence[PathStatus], links: Sequence[LinkStatus], agents: Sequence[AgentStatus], stale_s: float
) -> _Findings:
    # Nodes are only asked about a plan that meets its target, so a switch shows that it is within reach.
    below_target = [one for one in paths if one.version and not one.feasible]
    corrected = [(one.path, one.correction) for one in paths if one.correction]
    return {
        "target out of reach": [one.path for one in below_target if not one.switch],
        "below target until the nodes take a newer plan": [one.path for one in below_target if one.switch],
        "a newer plan is blocked": [one.path for one in paths if one.switch and one.switch.refusals],
        "on trial, as nothing else can measure its links": [path for path, one in corrected if one.on_trial],
        "cut-offs let no pair through, so plans do without": [
            path for path, one in corrected if one.without_cutoffs
        ],
        "over ten times slower than the config describes": [
            path for path, one in corrected if one.rate_factor < _FAR_SLOWER
        ],
        "no report has come of the corrected plan": [one.path for one in paths if _is_unheard(one, stale_s)],
        "delivers under half of its predicted rate": [one.path for one in paths if _is_slow(one)],
        "link down": [one.link for one in links if not (one.values["up"] or one.dark)],
        "link dark, as its heralds have stopped": [one.link for one in links if one.dark],
        "stale telemetry": [one.link for one in links if one.stale],
        "silent agent": [one.node for one in agents if one.state == "silent"],
        "agent refuses a plan in force": [one.node for one in agents if one.refusals],
        "node waits for a peer": [
            f"{one.node} for {peer}" for one in agents for peer in one.waiting_for if one.state == "live"
        ],
    }


def _is_slow(path: PathStatus) -> bool:
    measured = path.measured
    return bool(
        measured and measured.same_steps and 2 * measured.rate_interval_hz[1] < (path.goodput_hz or 0)
    )


def _is_unheard(path: PathStatus, stale_s: float) -> bool:
    is_running = path.feasible and path.share and (path.age_s or 0.0) > stale_s
    return bool(is_running and path.correction and path.measured and not path.measured.same_steps)


def _worded(findings: _Findings, joint: str) -> Iterator[str]:
    for finding, names in findings.items():
        if names:
            more = f" and {len(names) - _NAMES_PER_PROBLEM} more" if len(names) > _NAMES_PER_PROBLEM else ""
            yield f"{finding}: {joint.join(names[:_NAMES_PER_PROBLEM])}{more}"

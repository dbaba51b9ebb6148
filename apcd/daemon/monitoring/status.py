"""The reply to ``status``."""

import math
import time
from collections.abc import Collection

from msgspec import structs

from apcd.core.engine.estimation.metrics import LIFETIMES, METRICS
from apcd.core.network.link import Link
from apcd.core.network.node import NODE_METRICS
from apcd.daemon.components import Components
from apcd.daemon.monitoring.paths import path_status
from apcd.daemon.monitoring.problems import current_problems, in_lines
from apcd.daemon.monitoring.turns import in_turns
from apcd.daemon.state.reported import link_values, with_raw_pair
from apcd.protocol.wire.replies import LinkStatus, NodeStatus, Status

_LIMITS = ("memory_qubits", "interfaces")


async def read_status(daemon: Components) -> Status:
    engine = daemon.engine
    paths = await in_turns(lambda: engine.requests, lambda name: path_status(daemon, name))
    found = await in_turns(lambda: daemon.config.network.neighbours, lambda name: _node(daemon, name))
    nodes = {one.node: one for one in found if one}
    links = await in_turns(lambda: engine.links, lambda name: _link(daemon, name, nodes))
    problems = await current_problems(daemon, paths)
    now, paused = time.monotonic(), engine.telemetry.paused
    return Status(
        epoch=daemon.epoch,
        uptime_s=now - daemon.started,
        problems=tuple(in_lines(problems)),
        ranked_problems=problems,
        paths=paths,
        links=links,
        agents=tuple(
            structs.replace(one, paused=("node", one.node) in paused) for one in daemon.agents.statuses(now)
        ),
        counters=dict(daemon.counters.counts),
        jobs=daemon.jobs.statuses(now),
        nodes=tuple(nodes.values()),
        pauses=tuple(daemon.pauses.current.values()),
    )


def _link(daemon: Components, name: str, nodes: dict[str, NodeStatus]) -> LinkStatus:
    engine, belief, now = daemon.engine, daemon.engine.telemetry.belief, time.monotonic()
    status = engine.telemetry.status(name, now, in_use=engine.loop.is_in_use(name))
    link, said, up = belief.links[name], belief.said[name], engine.loop.is_up(name)
    counted = belief.counted(name) if name in belief.watches else []
    values = link_values(link)
    given = (
        link_values(said.updated(status.newest))
        if status.newest
        else values
        if said is link
        else link_values(said)
    )
    believed = {
        key: values[key]
        for key in METRICS
        if key in values
        and (key in status.doubts or key in counted or status.newest.get(key, values[key]) != values[key])
    }
    read = with_raw_pair(status.reported)
    measured = read.union(counted)
    if ends := [{*nodes[node].values, *nodes[node].believed} for node in link.nodes if node in nodes]:
        believed |= _worst(
            [link.at(node) for node in link.nodes], set.union(*ends).intersection(NODE_METRICS)
        )
        measured.update(*ends)
    return LinkStatus(
        link=name,
        values=given | {key: values[key] for key in counted if key not in read} | {"up": up},
        age_s=daemon.reported.age_s(name, status),
        stale=status.stale,
        nodes=link.nodes,
        believed=believed,
        f0_sd=math.hypot(status.doubts.get("f0", 0.0), belief.f0_sd(name, now) if counted else 0.0),
        dark=said.up and not up,
        unmeasured=tuple(key for key in METRICS if key in values and key not in measured),
        paused=engine.telemetry.is_paused(name),
    )


def _node(daemon: Components, name: str) -> NodeStatus | None:
    """None if only the config has spoken of it."""
    table, known = daemon.engine.telemetry, daemon.abilities.by_node.get(name)
    counted = table.belief.counted(name, of_node=True) if table.belief.watches else []
    device = known.device if known else None
    limits = {key: value for key in _LIMITS if (value := getattr(device, key, None)) is not None}
    if not (counted or limits or name in table.nodes):
        return None
    status = table.node_status(name, time.monotonic())
    ends = [table.believed[link.name].at(name) for link in daemon.config.network.neighbours[name].values()]
    return NodeStatus(
        node=name,
        values=status.reported,
        age_s=status.silent_s,
        believed=_worst(ends, counted),
        limits=limits,
    )


def _worst(ends: list[Link], metrics: Collection[str]) -> dict[str, float]:
    """Each end of a link, and each link of a node, may have its own values."""
    given = {key: [one for end in ends if (one := getattr(end, key)) is not None] for key in metrics}
    return {key: (min if key in LIFETIMES else max)(each) for key, each in given.items() if each}

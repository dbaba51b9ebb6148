"""What each control request does."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable
from typing import Any, assert_never, cast

import msgspec

from apcd.daemon.components import Components
from apcd.daemon.control.socket import Answer
from apcd.daemon.monitoring.status import read_status
from apcd.daemon.monitoring.timeline import Timekeeper
from apcd.protocol.errors import RefusedError
from apcd.protocol.wire import requests
from apcd.protocol.wire.messages import PlanUpdate
from apcd.protocol.wire.replies import Frontier, Learnt, Paused, PauseStatus, Reply, Snapshot

_LOOK_AGAIN_S = 0.02  # About what a switch takes.


def answer(
    daemon: Components, timekeeper: Timekeeper, request: requests.Request
) -> Answer | Awaitable[Answer]:
    """A request that changes something is answered once that is saved."""
    match request:
        case requests.Ack():
            return daemon.agents.acknowledge(request)
        case requests.GetSnapshot():
            if daemon.first_plans.is_set() or daemon.has_plans(request.paths):
                return _snapshot(daemon, request.paths)
            return _first_snapshot(daemon, request.paths)
        case requests.GetStatus():
            return read_status(daemon)
        case requests.GetHistory():
            return daemon.saver.history(request.path, request.limit, request.before)
        case requests.GetTimeline():
            return timekeeper.read(request)
        case requests.GetLearnt():
            return _learnt(daemon)
        case requests.GetFrontier():
            return _frontier(daemon, request.path)
        case requests.Join():
            daemon.config.network.check_node(request.node)
            return daemon.agents.join(request)
        case requests.FindPeers():
            return daemon.agents.find_peers(request)
        case requests.AskJob():
            return daemon.jobs.ask(request)
        case requests.TellJobs():
            return daemon.jobs.tell(request)
        case requests.Pause():
            return _pause(daemon, request)
        case requests.Resume():
            daemon.pauses.end(request.kind, request.name)
        case requests.Leave():
            daemon.agents.leave(request)
        case requests.ForgetAgent():
            daemon.agents.forget(request.node)
        case requests.AddPath():
            daemon.engine.set_request(daemon.request_list.add(request.kind, request.request))
        case requests.ChangePath():
            daemon.engine.set_request(daemon.request_list.change(request.path, request.changes))
        case requests.RemovePath():
            _remove(daemon, request.path)
        case requests.Replan():
            daemon.engine.mark_due(None if request.path is None else [request.path], force=True)
        case requests.ResetCorrection():
            daemon.learnt.reset(request.path)
        case _:
            assert_never(request)
    daemon.searches.poke()
    return _once_saved(daemon)


def _remove(daemon: Components, path: str) -> None:
    daemon.request_list.remove(path)
    if path in daemon.engine.requests:
        daemon.engine.remove_request(path)
        daemon.dispatcher.withdraw_orphans("the request was removed")


def _pause(daemon: Components, request: requests.Pause) -> Awaitable[Paused]:
    until_ts = request.for_s and time.time() + request.for_s
    daemon.pauses.begin(PauseStatus(kind=request.kind, name=request.name, until_ts=until_ts))
    daemon.searches.poke()
    return _once_moved(daemon, request, _running_on(daemon, request))


def _running_on(daemon: Components, request: requests.Pause) -> set[str]:
    """With the paths whose plans are on their way to the nodes."""
    switcher, parts = daemon.dispatcher.switcher, "links" if request.kind == "link" else "nodes"
    versions = (*switcher.in_force.values(), *(one.versioned for one in switcher.transitions.values()))
    plans = (*(one.plan for one in versions), *daemon.engine.plans.values())
    return {one.path for one in plans if one and one.feasible and request.name in getattr(one, parts)}


async def _once_moved(daemon: Components, request: requests.Pause, names: set[str]) -> Paused:
    in_force, deadline = daemon.dispatcher.switcher.in_force, time.monotonic() + requests.MOVING_S
    await daemon.saver.saved()
    while True:
        on_it = _running_on(daemon, request)
        names = (names | on_it).intersection(daemon.engine.requests, in_force)
        plans = {name: plan for name in sorted(names) if (plan := in_force[name].plan)}
        stopped = {name: str(plan.reason) for name, plan in plans.items() if not plan.feasible}
        late = on_it or {name for name in stopped if daemon.engine.is_on_its_way(name, plans[name].links)}
        if not late:
            return Paused(
                moved={name: one.nodes for name, one in plans.items() if one.feasible}, stopped=stopped
            )
        if time.monotonic() > deadline or (request.kind, request.name) not in daemon.engine.telemetry.paused:
            raise RefusedError(f"path {min(late)!r} has not moved in time: see the status", "failed")
        await asyncio.sleep(_LOOK_AGAIN_S)


async def _once_saved(daemon: Components) -> Reply:
    await daemon.saver.saved()
    return Reply()


def _snapshot(daemon: Components, paths: tuple[str, ...] | None) -> Snapshot:
    bodies = daemon.dispatcher.bodies
    chosen = (
        bodies.values()
        if paths is None
        else [bodies[path] for path in dict.fromkeys(paths) if path in bodies]
    )
    return Snapshot(epoch=daemon.epoch, plans=cast(tuple[PlanUpdate, ...], tuple(map(msgspec.Raw, chosen))))


async def _first_snapshot(daemon: Components, paths: tuple[str, ...] | None) -> Snapshot:
    with contextlib.suppress(TimeoutError):  # Clients wait no longer, even if the kernels are compiling.
        await asyncio.wait_for(daemon.first_plans.wait(), requests.FIRST_PLANS_S)
    return _snapshot(daemon, paths)


def _learnt(daemon: Components) -> Learnt:
    links, values = daemon.config.network.links, msgspec.structs.asdict
    pairs = {name: (values(link), values(links[name])) for name, link in daemon.engine.links.items()}
    return Learnt(links={name: dict(now.items() - said.items()) for name, (now, said) in pairs.items()})


async def _frontier(daemon: Components, path: str) -> Frontier:
    await daemon.planning.wait()
    points = await daemon.searches.frontier(path)
    return Frontier(path=path, points=cast(tuple[dict[str, Any], ...], points))  # Each is encoded as a map.

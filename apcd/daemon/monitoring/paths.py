"""The status of one path."""

import time

from msgspec import structs

from apcd.daemon.components import Components
from apcd.daemon.state.requests import request_kind
from apcd.protocol.wire.replies import PathStatus, SwitchStatus


def path_status(daemon: Components, name: str) -> PathStatus:
    request, now = daemon.engine.requests[name], time.monotonic()
    status = PathStatus(
        path=name,
        kind=request_kind(request),
        target_fidelity=request.target_fidelity,
        switch=_switch(daemon, name),
        resting=daemon.engine.is_resting(name),
    )
    versioned = daemon.dispatcher.switcher.in_force.get(name)
    if versioned is None or (plan := versioned.plan) is None:
        return status
    is_paused = any(map(daemon.engine.telemetry.is_paused, plan.links))
    down = (f"link {one!r} makes no pairs" for one in plan.links if not daemon.engine.loop.is_up(one))
    is_wanted = plan.feasible and not is_paused
    not_running = (daemon.agents.stoppage(versioned, now) or next(down, None)) if is_wanted else None
    measured, correction = daemon.engine.loop.feedback(name, plan, now)
    bounds = measured.fidelity_interval if measured and measured.same_steps else None
    interval, verdict, confirm_s, goodput_hz, limit = None, None, None, plan.predicted.goodput_hz, None
    if daemon.planning.is_set():  # Else these would wait for the kernels.
        interval, verdict, confirm_s, goodput_hz = daemon.engine.assurance(name, plan, now)
        limit = daemon.engine.limit(name)
    if is_paused or not_running:
        verdict = confirm_s = None
    elif not plan.feasible or (bounds and bounds[1] < request.target_fidelity):
        verdict, confirm_s = "missed", None
    return structs.replace(
        status,
        version=versioned.version,
        steps_version=versioned.steps_version,
        nodes=plan.nodes,
        links=plan.links,
        feasible=plan.feasible,
        reason=plan.reason,
        fidelity=plan.predicted.fidelity,
        share=plan.share,
        why=versioned.steps_why,
        age_s=max(0.0, time.time() - versioned.steps_ts),
        measured=measured,
        correction=correction,
        limited_by=limit,
        fidelity_interval=interval,
        verdict=verdict,
        confirm_s=confirm_s,
        goodput_hz=goodput_hz if is_wanted and not not_running else 0.0,
        paused=is_paused,
        not_running=not_running,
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

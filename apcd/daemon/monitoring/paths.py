"""The status of one path."""

import time

from msgspec import structs

from apcd.daemon.components import Components
from apcd.daemon.state.requests import request_kind
from apcd.protocol.wire.replies import PathStatus, SwitchStatus


def path_outline(daemon: Components, name: str, now: float) -> PathStatus:
    """All that is cheap to say. Its goodput is before tests and probes, and its only verdict is a miss."""
    request = daemon.engine.requests[name]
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
    not_running = daemon.agents.stoppage(versioned, now) if plan.feasible and not is_paused else None
    measured, correction = daemon.engine.loop.feedback(name, plan, now)
    bounds = measured.fidelity_interval if measured and measured.same_steps else None
    misses = not plan.feasible or (bounds and bounds[1] < request.target_fidelity)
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
        verdict="missed" if misses and not (is_paused or not_running) else None,
        goodput_hz=plan.predicted.goodput_hz if plan.feasible and not (is_paused or not_running) else 0.0,
        paused=is_paused,
        not_running=not_running,
    )


def assured(daemon: Components, path: PathStatus, now: float) -> PathStatus:
    """An outline with the rest filled in, unless that would wait for the kernels."""
    versioned = daemon.dispatcher.switcher.in_force.get(path.path)
    if not (versioned and versioned.plan and daemon.planning.is_set()):
        return path
    interval, verdict, confirm_s, goodput_hz = daemon.engine.assurance(path.path, versioned.plan, now)
    is_judged = path.verdict or path.paused or path.not_running
    return structs.replace(
        path,
        limited_by=daemon.engine.limit(path.path),
        fidelity_interval=interval,
        verdict=path.verdict if is_judged else verdict,
        confirm_s=None if is_judged else confirm_s,
        goodput_hz=path.goodput_hz and goodput_hz,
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

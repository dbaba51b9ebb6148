"""What the status calls a problem. A target that is not yet confirmed is none, and nor is what is paused."""

from collections.abc import Iterator, Sequence

from apcd.daemon.components import Components
from apcd.protocol.wire.replies import AgentStatus, LinkStatus, PathStatus, Status

_NAMES_PER_PROBLEM = 5  # So that a problem stays one line.
_HUNG_S = 30.0  # Far longer than a usual search or write.
_FAR_SLOWER = 0.1  # The "ten times" of the problems' words.

Findings = dict[str, list[str]]
"""Each kind of problem, and who has it."""


def problems(daemon: Components, status: Status, mistakes: Findings, now: float) -> Iterator[str]:
    """``mistakes`` are those of telemetry's senders."""
    stale_s, configured = daemon.config.replan.stale_s, daemon.config.network.links
    faint = [
        name
        for name, link in daemon.engine.links.items()
        if link.is_usable and link.attempt_success < _FAR_SLOWER * configured[name].attempt_success
    ]
    refused = [f"{name}: {cause}" for name, cause in daemon.receiver.refusals.current(now, stale_s)]
    paths = [one for one in status.paths if not one.paused or one.switch]
    links = [one for one in status.links if not one.paused]
    agents = [one for one in status.agents if not one.paused]
    undisturbed = [one for one in paths if now - daemon.engine.loop.paused_at(one.path) > stale_s]
    yield from _own_problems(daemon, now)
    yield from _worded(_network_findings(paths, undisturbed, links, agents, stale_s), ", ")
    yield from _worded({"heralds come over ten times less often than the config describes": faint}, ", ")
    yield from (f"node {one.node!r} has stopped: {one.fault}" for one in agents if one.fault)
    yield from _worded(mistakes | {"telemetry is refused": refused}, "; ")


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
    paths: Sequence[PathStatus],
    undisturbed: Sequence[PathStatus],
    links: Sequence[LinkStatus],
    agents: Sequence[AgentStatus],
    stale_s: float,
) -> Findings:
    """``undisturbed`` are the paths that no job has paused of late."""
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
        "no report has come of the plan in force": [
            one.path for one in undisturbed if _is_unheard(one, stale_s)
        ],
        "delivers under half of its predicted rate": [one.path for one in undisturbed if _is_slow(one)],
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


def _worded(findings: Findings, joint: str) -> Iterator[str]:
    for finding, names in findings.items():
        if names:
            more = f" and {len(names) - _NAMES_PER_PROBLEM} more" if len(names) > _NAMES_PER_PROBLEM else ""
            yield f"{finding}: {joint.join(names[:_NAMES_PER_PROBLEM])}{more}"

"""What the status calls a problem. A target that is not yet confirmed is none, and nor is what is paused."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from apcd.daemon.components import Components
from apcd.daemon.monitoring.kinds import ABOUT, CRITICAL, KINDS
from apcd.daemon.monitoring.turns import in_turns
from apcd.protocol.wire.replies import PathStatus, Problem, Severity

_NAMES_PER_LINE = 5
_HUNG_S = 30.0  # Far longer than a usual search or write.
_FAR_SLOWER = 0.1  # The "ten times" of the problems' words.
_FAR_WORSE = 0.1  # In fidelity. Configs are often wrong by a few hundredths, and plans make up for that.
_RANKS = {kind: rank for rank, kind in enumerate(KINDS)}

_Findings = Iterator[tuple[str, str, object]]
"""A kind, a subject, and a detail in words. ``True`` is no detail, and what is false is no problem."""


async def current_problems(daemon: Components, paths: Iterable[PathStatus]) -> tuple[Problem, ...]:
    """The gravest first, and causes before what follows from them."""
    of_links = await in_turns(lambda: daemon.engine.links, lambda name: list(_of_link(daemon, name)))
    now, requests = time.monotonic(), daemon.engine.requests
    users: dict[tuple[str, str], list[str]] = defaultdict(list)
    sources = [_of_daemon(daemon, now), chain(*of_links), _of_nodes(daemon, now)]
    for one in paths:
        if one.path in requests and (one.switch or not one.paused):
            sources.append(_of_path(daemon, one, now))
            for about, names in (("link", one.links), ("node", one.nodes)):
                for name in names:
                    users[about, name].append(one.path)
    details: dict[tuple[str, str], list[str]] = defaultdict(list)
    for kind, subject, detail in chain(*sources):
        if detail:
            details[kind, subject].append("" if detail is True else str(detail))
    found = (_problem(*key, "; ".join(words), users) for key, words in details.items())
    return tuple(sorted(found, key=lambda one: (one.severity != "critical", _RANKS[one.kind])))


def _problem(kind: str, subject: str, detail: str, users: Mapping[tuple[str, str], list[str]]) -> Problem:
    about = ABOUT.get(kind.partition("_")[0], "daemon")
    paths = (subject,) if about == "path" else tuple(users.get((about, subject), ()))
    words, has_heading, _ = KINDS[kind][-1].partition(": |")
    words = (f"{about} {{0}}: {words}{': {1}' * bool(detail)}" if has_heading else words).format(
        subject, detail
    )
    severity: Severity = "critical" if kind in CRITICAL and (paths or about == "daemon") else "warning"
    return Problem(kind, severity, about, subject, f"{words[0].upper()}{words[1:]}.", detail, paths)


def in_lines(problems: Iterable[Problem]) -> Iterator[str]:
    """A line for each kind, with the first few that have it."""
    lines: dict[str, list[str]] = defaultdict(list)
    for one in problems:
        heading, entry = (
            part.format(one.subject, one.detail) for part in KINDS[one.kind][0].partition("|")[::2]
        )
        lines[heading].append(entry)
    for heading, entries in lines.items():
        more = f" and {len(entries) - _NAMES_PER_LINE} more" if len(entries) > _NAMES_PER_LINE else ""
        yield heading + ("; " if ": " in entries[0] else ", ").join(entries[:_NAMES_PER_LINE]) + more


def _of_daemon(daemon: Components, now: float) -> _Findings:
    set_aside = daemon.folder.set_aside
    yield "compiling", "", not daemon.planning.is_set()
    yield "not_saved", "", (obstacle := daemon.saver.obstacle())
    yield from (("hung", part, f"{_HUNG_S:g} s") for part in daemon.hung(_HUNG_S, now))
    yield "store_damaged", "", set_aside and set_aside.exists() and set_aside
    yield "state_lost", "", now < daemon.agents.held_until and f"{daemon.agents.held_until - now:.1f} s"
    yield "not_recorded", "", daemon.recorder and daemon.recorder.problem
    yield "no_timeline", "", not obstacle and daemon.timeline_error  # One folder, so one cause.
    yield "reload_failed", "", daemon.reload_error
    yield from (("path_unfit", *one) for one in daemon.request_list.unfit.items())
    yield "internal_errors", "", daemon.counters.counts["internal_errors"]
    for name, cause in daemon.receiver.refusals.current(now, daemon.config.replan.stale_s):
        yield "telemetry_refused", name, cause


def _of_link(daemon: Components, name: str) -> _Findings:
    table, link, loop = daemon.engine.telemetry, daemon.engine.links[name], daemon.engine.loop
    status = table.status(name, time.monotonic(), in_use=loop.is_in_use(name))
    yield from ((f"link_{kind.name}", name, detail) for kind, detail in status.problems)
    if not table.is_paused(name):
        yield "link_dark" if table.belief.said[name].up else "link_down", name, not loop.is_up(name)
        yield "link_stale", name, status.stale
        is_faint = link.attempt_success < _FAR_SLOWER * daemon.config.network.links[name].attempt_success
        yield "link_faint", name, link.is_usable and is_faint
        f0, said = link.state[0], table.belief.said[name].state[0]
        yield "link_noisy", name, f0 < said - _FAR_WORSE and f"their fidelity is {f0:.2f}, not {said:.2f}"


def _of_nodes(daemon: Components, now: float) -> _Findings:
    table = daemon.engine.telemetry
    for name in table.nodes:
        for kind, detail in table.node_status(name, now).problems:
            yield f"node_{kind.name}", name, detail
    for name in daemon.config.network.neighbours:
        yield "node_left", name, daemon.agents.has_left(name) and ("node", name) not in table.paused
    for one in daemon.agents.statuses(now):
        if one.state != "superseded" and ("node", one.node) not in table.paused:
            was_heard = daemon.dispatcher.switcher.registry.newest(one.node).has_spoken
            silence = "no longer answers" if was_heard else "has not answered since the daemon started"
            yield "node_silent", one.node, one.state == "silent" and silence
            yield "node_fault", one.node, one.fault
            yield "node_refuses", one.node, "; ".join(map(": ".join, one.refusals.items()))
            yield "node_waits", one.node, one.state == "live" and " and ".join(one.waiting_for)


def _of_path(daemon: Components, path: PathStatus, now: float) -> _Findings:
    name, measured, stale_s = path.path, path.measured, daemon.config.replan.stale_s
    if path.version and not path.feasible:
        # Nodes are only asked about a plan that meets its target, so a switch shows that it is within reach.
        yield "path_awaits_plan" if path.switch else "path_stopped", name, path.reason or "it has no plan"
    yield "path_unplanned", name, not path.version and daemon.first_plans.is_set()
    yield "path_not_running", name, path.not_running
    if path.health == "below_target" and measured:
        yield "path_below_target", name, f"{measured.fidelity:.4f}, below its target {path.target_fidelity:g}"
    refusals = path.switch.refusals.items() if path.switch else ()
    yield "path_blocked", name, "; ".join(f"node {node}: {reason}" for node, reason in refusals)
    if path.feasible and (correction := path.correction):
        yield "path_on_trial", name, correction.on_trial
        yield "path_without_cutoffs", name, correction.without_cutoffs
        yield "path_far_slower", name, correction.rate_factor < _FAR_SLOWER
    if measured and path.goodput_hz and now - daemon.engine.loop.paused_at(name) > stale_s:  # By no job.
        if not measured.same_steps:
            yield (
                "path_unreported",
                name,
                path.feasible and bool(path.correction) and (path.age_s or 0) > stale_s,
            )
        else:
            yield "path_slow", name, 2 * measured.rate_interval_hz[1] < path.goodput_hz

"""A daemon's status and history, for a terminal."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import msgspec
from rich.console import Group, RenderableType
from rich.text import Text

from apcd.commands.render import Row, table
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.words import counted
from apcd.protocol.wire.messages import PlanUpdate
from apcd.protocol.wire.replies import (
    AgentStatus,
    Change,
    Correction,
    JobStatus,
    LinkStatus,
    Measured,
    NodeStatus,
    PathStatus,
    Status,
)
from apcd.protocol.wire.timeline import Period
from apcd.terminal import (
    HEALTH,
    format_duration,
    format_rate,
    format_seconds,
    format_share,
    local_time,
    printable,
)

_MOST_OF_A_KIND = 5  # So that many of one kind leave the others on the screen.


def status_view(status: Status, plans: Mapping[str, PlanUpdate]) -> RenderableType:
    counters = status.counters
    samples = ", ".join(f"{counters[f'samples_{fate}']:,} {fate}" for fate in ("taken", "ignored", "refused"))
    uptime, changes = format_duration(round(status.uptime_s)), counters["plan_changes"]
    parts: list[RenderableType] = [Text(f"Up {uptime}. Samples: {samples}. Plan changes: {changes:,}.")]
    parts += _problems(status) if status.problems else [Text("No problems.", "green")]
    for one in status.pauses:
        until = local_time(one.until_ts) if one.until_ts else "it is resumed"
        parts.append(_text(f"Planned: {one.kind} {one.name} is paused until {until}.", "yellow"))
    if status.paths:
        headings = ("path", "state", ">version", ">fidelity", ">target", ">goodput", ">share", "last change")
        parts += ["", table(headings, map(_path_row, status.paths))]
        parts.append(
            Text("Fidelity and goodput are predicted. Goodput is what tests leave for applications.", "dim")
        )
        for path in status.paths:
            parts += [_text(f"{path.path}: {note}") for note in _path_notes(path, plans.get(path.path))]
    if counts := status.job_counts():
        parts += ["", Text(f"Jobs: {counts}.")]
    if status.jobs:
        parts.append(table(("job", "asks for", "state", ">time", "why"), map(job_row, status.jobs)))
    metrics = ("link", ">f0", ">loss", ">T2", ">p1", ">p2", ">p_meas", "last sample")
    parts += ["", table(metrics, map(_link_row, status.links))]
    if any(link.unmeasured for link in status.links):
        parts.append(Text("* is still the config's value, since nothing has measured it.", "dim"))
    parts.append("")
    if status.nodes:
        parts += [table(("node", "believed", "reported", "last sample"), map(_node_row, status.nodes)), ""]
    agents = table(("agent", "state", "last heard"), map(_agent_row, status.agents))
    return Group(*parts, agents if status.agents else Text("No node is connected."))


def _problems(status: Status) -> Iterator[Text]:
    for (severity, _), group in groupby(status.ranked_problems, lambda one: (one.severity, one.kind)):
        lines = [one.sentence for one in group]
        if len(lines) > _MOST_OF_A_KIND:
            lines[_MOST_OF_A_KIND:] = [f"And {len(lines) - _MOST_OF_A_KIND:,} more of this kind."]
        yield from (
            _text(f"{severity}: {one}", "red" if severity == "critical" else "yellow") for one in lines
        )


def history_view(changes: Sequence[Change]) -> RenderableType:
    headings = ("path", "time", ">version", "outcome", "why")
    return table(headings, map(_change_row, changes)) if changes else Text("No plan changes.")


def _path_row(path: PathStatus) -> Row:
    target, state = f"{path.target_fidelity:g}", Text(*HEALTH[path.health])
    if path.version is None:
        return (path.path, state, "-", "-", target, "-", "-", "")
    steps = "" if path.steps_version == path.version else f" (steps {path.steps_version})"
    return (
        path.path,
        state,
        f"{path.version}{steps}",
        f"{path.fidelity:.4f}" if path.goodput_hz or path.health == "resting" else "-",
        target,
        format_rate(path.goodput_hz or 0.0),
        format_share(path.share or 0.0),
        f"{ago(path.age_s)}: {path.why}",
    )


def _path_notes(path: PathStatus, update: PlanUpdate | None) -> Iterator[str]:
    if update and update.plan and path.feasible:
        yield msgspec.convert(update.plan, AnyPlan).summary()
    if why := path.not_running or path.reason:
        yield why
    elif path.health == "unmeasured":
        yield "nothing is measured yet, so its figures rest on the config alone"
    elif path.fidelity_interval and path.health != "below_target":
        low, high = path.fidelity_interval
        yield f"the true fidelity is {low:.4f} to {high:.4f}, with 95% confidence ({verdict_words(path)})"
    if path.limited_by:
        yield f"it takes turns on {path.limited_by}, which limits its share"
    if path.measured:
        yield _feedback(path.measured, path.correction)
    if path.switch and path.switch.waiting_for:
        yield f"version {path.switch.version} waits for an answer from {', '.join(path.switch.waiting_for)}"


def _feedback(measured: Measured, correction: Correction | None = None) -> str:
    figures = f"rate {format_rate(measured.rate_hz)}"
    if measured.fidelity is not None and measured.fidelity_interval:
        low, high = measured.fidelity_interval
        figures = f"fidelity {measured.fidelity:.4f} ({low:.4f} to {high:.4f}), {figures}"
    words = f"measured {figures} in {counted(measured.reports, 'report')}"
    if not measured.same_steps:
        return f"the previous plan {words}"
    return f"{words}; {correction_words(correction)}" if correction else words


def correction_words(one: Correction) -> str:
    return (
        f"tests correct the predicted fidelity by {one.fidelity:+.4f} and the rate by ×{one.rate_factor:.3g}"
    )


def verdict_words(path: PathStatus) -> str:
    words = HEALTH[path.health][0]
    if path.health == "unconfirmed" and path.confirm_s is not None:
        return f"{words}, for about {format_duration(math.ceil(path.confirm_s))} more"
    return words


def _link_row(link: LinkStatus) -> Row:
    values = link.values | link.believed
    flags = (", dark" if link.dark else "" if values["up"] else ", down") + (", stale" if link.stale else "")
    cells = {
        "f0": f"{values['f0']:.4f}" + (f" ± {link.f0_sd:.4f}" if link.f0_sd else ""),
        "loss_db": f"{values['loss_db']:.3g} dB",
        **{key: _figure(key, values[key]) for key in ("t2_s", "p1", "p2", "p_meas")},
    }
    marked = (Text(f"{cell}*", "dim") if key in link.unmeasured else cell for key, cell in cells.items())
    flags, style = (", paused", "yellow") if link.paused else (flags, "red" if flags else "")
    return (link.link, *marked, Text(ago(link.age_s) + flags, style))


def job_row(job: JobStatus) -> list[str]:
    route, seconds = " – ".join(job.nodes), format_seconds(job.seconds)
    return [route, job.request.summary(), job.state, seconds, job.reason or ""]


def _node_row(node: NodeStatus) -> Row:
    return (node.node, _listed(node.believed), _listed({**node.limits, **node.values}), ago(node.age_s))


def _listed(values: Mapping[str, float]) -> Text:
    return Text("\n".join(printable(f"{key} {_figure(key, values[key])}") for key in sorted(values)))


def _figure(key: str, value: float) -> str:
    return format_seconds(value) if key.endswith("_s") and 0.0 < value < math.inf else f"{value:.3g}"


def _agent_row(agent: AgentStatus) -> Row:
    refusals = "".join(f"; refuses {path}: {reason}" for path, reason in agent.refusals.items())
    refusals += f"; peer messages refused: {agent.peers_refused:,}" if agent.peers_refused else ""
    state = Text(agent.state, "green" if agent.state == "live" else "yellow" if agent.paused else "red")
    return (agent.node, state, f"{ago(agent.age_s)}{refusals}")


def _change_row(change: Change) -> Row:
    outcome = Text(change.event, "red" if change.event == "refused" else "")
    if change.event == "in_force":
        figures = f"fidelity {change.fidelity:.4f}, {format_rate(change.goodput_hz or 0.0)}"
        outcome = Text(figures) if change.feasible else Text("stopped", "red")
    why = f"{change.why}; {_feedback(change.measured)}" if change.measured else change.why
    return (change.path, local_time(change.ts), str(change.version), outcome, why)


def _text(words: str, style: str = "") -> Text:
    return Text(printable(words), style)


def ago(age_s: float | None) -> str:
    return "never" if age_s is None else f"{format_duration(round(age_s))} ago"


def lasted(period: Period, now: float) -> str:
    return format_duration((period.end_ts or now) - period.start_ts) + " so far" * (period.end_ts is None)

"""Paths, links, nodes and changes of plan, as tables."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar
from xml.etree.ElementTree import Element

from apcd.protocol.wire.replies import AgentStatus, Change, JobStatus, LinkStatus, Measured, PathStatus
from apcd.terminal import format_duration, format_rate, format_seconds
from apcd.tools.report.markup import Content, element, format_moment, remark, table
from apcd.tools.view.network_map import LINK_HEALTH, NODE_HEALTH, link_health, node_health, path_address

_MOST_ROWS = 50  # The page is drawn again each second, and a search finds the rest.
_JOB_STYLES = {"running": "good", "done": "good", "timeout": "bad", "failed": "bad"}

Row = TypeVar("Row")


def path_link(name: str, text: str | None = None) -> Element:
    return element("a", text or name, href=path_address(name))


def misses_as_measured(path: PathStatus) -> bool:
    bounds = path.measured.fidelity_interval if path.measured and path.measured.same_steps else None
    return bounds is not None and bounds[1] < path.target_fidelity


def path_health(path: PathStatus) -> tuple[str, str]:
    """A style, and the state in a word or two."""
    if path.version is None:
        return "absent", "no plan yet"
    if not path.feasible:
        return "bad", "stopped"
    if misses_as_measured(path):
        return "bad", "measured low"
    if path.switch and path.switch.refusals:
        return "stale", "blocked"
    if path.resting:
        return "good", "waiting for applications"
    if path.fidelity_interval is None and not (path.measured and path.measured.fidelity):
        return "good", "on target by the config's word"
    return ("good", "confirmed") if path.verdict == "confirmed" else ("stale", "unconfirmed")


def verdict_words(path: PathStatus) -> str:
    words = path_health(path)[1]
    if words == "unconfirmed" and path.confirm_s is not None:
        return f"{words}, for about {format_duration(math.ceil(path.confirm_s))} more"
    return words


def fidelity_words(path: PathStatus) -> str:
    """What to say beside the fidelity."""
    bounds = path.fidelity_interval
    return f"{bounds[0]:.3f} to {bounds[1]:.3f}" if bounds else "the config's word"


def badge(style: str, text: str) -> Element:
    return element("span", text, class_=f"badge {style}")


def route_words(path: PathStatus) -> str:
    nodes = path.nodes if len(path.nodes) <= 8 else (*path.nodes[:2], "…", *path.nodes[-2:])
    return (", " if path.kind == "ghz" else " – ").join(nodes)


def paths_table(paths: Sequence[PathStatus]) -> Iterator[Element]:
    def row(path: PathStatus) -> list[Content]:
        return [
            element("div", path_link(path.path), element("small", route_words(path))),
            badge(path_health(path)[0], verdict_words(path)),
            f"{path.target_fidelity:g}",
            element(
                "div", figure(path.fidelity), element("small", fidelity_words(path)) if path.version else None
            ),
            _measured(path.measured),
            "" if path.goodput_hz is None else format_rate(path.goodput_hz),
            "" if path.share is None else f"{path.share:.0%}",
        ]

    return _listed(
        "paths", ("path", "state", "target", "fidelity", "tested pairs", "net goodput", "share"), paths, row
    )


def links_table(links: Sequence[LinkStatus]) -> Iterator[Element]:
    def row(link: LinkStatus) -> list[Content]:
        health, values = link_health(link), link.values
        return [
            link.link,
            badge(health, "dark" if link.dark else LINK_HEALTH[health] if values["up"] else "down"),
            figure(values["f0"]),
            f"{values['loss_db']:.3g} dB",
            format_seconds(values["t2_s"]) if math.isfinite(values["t2_s"]) else "∞",
            _ago(link.age_s),
        ]

    ordered = sorted(links, key=lambda link: link_health(link) == "good")
    return _listed("links", ("link", "state", "raw fidelity", "loss", "T2", "last sample"), ordered, row)


def agents_table(agents: Sequence[AgentStatus]) -> Iterator[Element]:
    def row(agent: AgentStatus) -> list[Content]:
        health = node_health(agent)
        return [agent.node, badge(health, NODE_HEALTH[health]), _ago(agent.age_s)]

    current = (agent for agent in agents if agent.state != "superseded")
    ordered = sorted(current, key=lambda agent: node_health(agent) == "good")
    return _listed("agents", ("node", "state", "last heard"), ordered, row)


def jobs_table(jobs: Sequence[JobStatus]) -> Iterator[Element]:
    def row(job: JobStatus) -> list[Content]:
        state = badge(_JOB_STYLES.get(job.state, "absent"), job.state)
        return [" – ".join(job.nodes), job.request.summary(), state, format_seconds(job.seconds), job.reason]

    return _listed("jobs", ("route", "asks for", "state", "time", "why"), jobs, row)


def changes_table(changes: Sequence[Change]) -> Iterator[Element]:
    def row(change: Change) -> list[Content]:
        outcome = {"refused": ("stale", "refused"), "removed": ("absent", "removed")}.get(change.event)
        return [
            format_moment(round(change.ts)),
            change.why,
            badge(*(outcome or (("good", "in force") if change.feasible else ("bad", "stopped")))),
            figure(change.fidelity),
            _measured(change.measured),
            "" if change.goodput_hz is None else format_rate(change.goodput_hz),
        ]

    return _listed(
        "changes", ("time (UTC)", "why", "outcome", "predicted", "measured", "goodput"), changes[::-1], row
    )


def figure(fidelity: float | None) -> str:
    return "" if fidelity is None else f"{fidelity:.4f}"


def interval(measured: Measured) -> str:
    bounds = " to ".join(f"{bound:.3f}" for bound in measured.fidelity_interval or ())
    return bounds if measured.same_steps else f"{bounds}, of an earlier plan"


def _measured(measured: Measured | None) -> Element | None:
    if measured is None or measured.fidelity is None:
        return None
    return element("div", figure(measured.fidelity), element("small", interval(measured)))


def _ago(age_s: float | None) -> str:
    return "never" if age_s is None else f"{format_duration(round(age_s))} ago"


def _listed(
    kind: str, headings: Sequence[str], items: Sequence[Row], row: Callable[[Row], list[Content]]
) -> Iterator[Element]:
    yield table(kind, headings, map(row, items[:_MOST_ROWS])) if items else remark("There are none.")
    if len(items) > _MOST_ROWS:
        yield remark(f"These are {_MOST_ROWS} of {len(items):,}, with problems first. Search to see others.")

"""Paths, links, nodes and changes of plan, as tables."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar
from xml.etree.ElementTree import Element

from msgspec.structs import replace

from apcd.commands.status_view import ago, job_row, verdict_words
from apcd.protocol.wire.replies import (
    AgentStatus,
    Change,
    History,
    JobStatus,
    LinkStatus,
    Measured,
    PathStatus,
)
from apcd.terminal import HEALTH, format_rate, format_seconds
from apcd.tools.report.markup import Content, element, format_moment, remark, table
from apcd.tools.view.network_map import LINK_HEALTH, NODE_HEALTH, link_health, node_health
from apcd.tools.view.query import Query

MOST_ROWS = 50  # The page is drawn again each second, and a search finds the rest.
SEVERITIES = {"critical": "bad", "warning": "stale"}
_STYLES = {"green": "good", "yellow": "stale", "red": "bad"}
_WIDEST = 0.1  # The middle of a wider interval says nothing about a target.
_JOB_STYLES = {"running": "good", "done": "good", "timeout": "bad", "failed": "bad"}

Row = TypeVar("Row")


def path_link(name: str) -> Element:
    return element("a", name, href=Query(name).address())


def path_health(path: PathStatus) -> tuple[str, str]:
    """A style, and the state in a word or two."""
    words, colour = HEALTH[path.health]
    return _STYLES.get(colour, "absent"), words


def path_badge(path: PathStatus) -> Element:
    return badge(path_health(path)[0], verdict_words(path))


def fidelity_words(path: PathStatus) -> str:
    """What to say beside the fidelity."""
    if not path.feasible:
        return "of the closest plan"
    bounds = path.fidelity_interval
    return f"{bounds[0]:.3f} to {bounds[1]:.3f}" if bounds else "the config's word"


def limit_words(path: PathStatus) -> str:
    return f"limited by {path.limited_by}" if path.limited_by else ""


def measured_words(measured: Measured | None, *, earlier: bool = False) -> tuple[str, str] | None:
    """A figure, and what to say beside it. The tests of an earlier plan say nothing of this one."""
    if not (measured and (measured.same_steps or earlier) and measured.fidelity_interval):
        return None
    low, high = measured.fidelity_interval
    if high - low > _WIDEST:
        return f"{low:.2f} to {high:.2f}", "few tests so far"
    return figure(measured.fidelity), f"{low:.3f} to {high:.3f}"


def badge(style: str, text: str) -> Element:
    return element("span", text, class_=f"badge {style}")


def route_words(path: PathStatus) -> str:
    nodes = path.nodes if len(path.nodes) <= 8 else (*path.nodes[:2], "…", *path.nodes[-2:])
    return (", " if path.kind == "ghz" else " – ").join(nodes)


def paths_table(paths: Sequence[PathStatus]) -> Iterator[Element]:
    def row(path: PathStatus) -> list[Content]:
        return [
            _noted(path_link(path.path), route_words(path)),
            path_badge(path),
            f"{path.target_fidelity:g}",
            _noted(figure(path.fidelity), fidelity_words(path)) if path.version else None,
            _noted(*words) if (words := measured_words(path.measured)) else None,
            "" if path.goodput_hz is None else format_rate(path.goodput_hz),
            None if path.share is None else _noted(f"{path.share:.0%}", limit_words(path)),
        ]

    return _listed(
        "paths", ("path", "state", "target", "fidelity", "tested pairs", "net goodput", "share"), paths, row
    )


def links_table(links: Sequence[LinkStatus]) -> Iterator[Element]:
    def row(link: LinkStatus) -> list[Content]:
        health, values = link_health(link), link.values | link.believed
        doubt = f"± {link.f0_sd:.4f}" if link.f0_sd else ""
        return [
            element("a", link.link, href=Query(q=link.link).address()),
            badge(health, LINK_HEALTH[health] if health != "bad" else "dark" if link.dark else "down"),
            _noted(figure(values["f0"]), "the config's" if "f0" in link.unmeasured else doubt),
            f"{values['loss_db']:.3g} dB",
            format_seconds(values["t2_s"]) if math.isfinite(values["t2_s"]) else "∞",
            ago(link.age_s),
        ]

    return _listed("links", ("link", "state", "raw fidelity", "loss", "T2", "last sample"), links, row)


def agents_table(agents: Sequence[AgentStatus]) -> Iterator[Element]:
    def row(agent: AgentStatus) -> list[Content]:
        health = node_health(agent)
        state = badge(health, "paused" if agent.paused else NODE_HEALTH[health])
        return [agent.node, state, ago(agent.age_s)]

    return _listed("agents", ("node", "state", "last heard"), agents, row)


def jobs_table(jobs: Sequence[JobStatus]) -> Iterator[Element]:
    def row(job: JobStatus) -> list[Content]:
        route, asked, state, *rest = job_row(job)
        return [route, asked, badge(_JOB_STYLES.get(state, "absent"), state), *rest]

    return _listed("jobs", ("route", "asks for", "state", "time", "why"), jobs, row)


def changes_table(history: History, query: Query) -> Iterator[Element]:
    def row(change: Change) -> list[Content]:
        outcome = {"refused": ("stale", "refused"), "removed": ("absent", "removed")}.get(change.event)
        return [
            format_moment(round(change.ts)),
            change.why,
            badge(*(outcome or (("good", "in force") if change.feasible else ("bad", "stopped")))),
            figure(change.fidelity),
            _noted(*words) if (words := measured_words(change.measured, earlier=True)) else None,
            "" if change.goodput_hz is None else format_rate(change.goodput_hz),
        ]

    headings = ("time (UTC)", "why", "outcome", "predicted", "measured before", "goodput")
    yield from _listed("changes", headings, history.changes[::-1], row)
    pages: dict[str, int | None] = {"Latest": None} if query.before is not None else {}
    pages |= {} if history.earlier is None else {"Earlier": history.earlier}
    links = (element("a", key, href=replace(query, before=pages[key]).address("changes")) for key in pages)
    yield element("nav", *links)


def figure(fidelity: float | None) -> str:
    return "" if fidelity is None else f"{fidelity:.4f}"


def _noted(content: Content, note: str) -> Element:
    return element("div", content, element("small", note))


def _listed(
    kind: str, headings: Sequence[str], items: Sequence[Row], row: Callable[[Row], list[Content]]
) -> Iterator[Element]:
    yield table(kind, headings, map(row, items[:MOST_ROWS])) if items else remark("There are none.")
    if len(items) > MOST_ROWS:
        yield remark(f"These are {MOST_ROWS} of {len(items):,}, with problems first. Search to see others.")

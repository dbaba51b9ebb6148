"""The overview and a path's page, as named sections. A page keeps its sections whatever the daemon does."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar
from xml.etree.ElementTree import Element

from apcd.commands.status_view import ago, correction_words
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.words import counted
from apcd.protocol.wire.replies import Frontier, History, PathStatus, Problem, Status
from apcd.protocol.wire.requests import GetFrontier, GetHistory, GetTimeline
from apcd.protocol.wire.timeline import Timeline
from apcd.terminal import HEALTH, format_duration, format_rate
from apcd.tools.report.markup import Content, bullets, element, format_moment, page, remark
from apcd.tools.view import charts, tables
from apcd.tools.view.mirror import Mirror
from apcd.tools.view.network_map import COLOURS, network_map
from apcd.tools.view.plan_tree import plan_drawing
from apcd.tools.view.query import SPANS_S, Query
from apcd.tools.view.record import record, spans

_OVERVIEW = ("summary", "map", "paths", "record", "jobs", "timetable", "links", "agents")
_OF_A_SEARCH = ("summary", "paths", "links", "agents", "jobs", "map", "record", "timetable")
_OF_A_PATH = ("summary", "map", "plan", "record", "changes", "frontier", "timetable", "links")
_MOST_PROBLEMS = 8  # More would push the map off the screen.

_Parts = dict[str, Iterable[Content]]
Answer = TypeVar("Answer")


def document(query: Query, parts: Mapping[str, Element]) -> str:
    path = query.path
    head = (
        element("link", rel="icon", href="data:,"),
        *(element("link", rel="stylesheet", href=name) for name in ("report.css", "view.css")),
        element("script", src="view.js", defer=""),
    )
    hint = "Find a path, link or node"
    box = element("input", type="search", name="q", value=query.q, placeholder=hint, aria_label=hint)
    title = element("h1", element("a", "apcd", href="."), path and f" / {path}")
    unreachable = "This page has lost apcd view, so what it shows is out of date. It keeps trying."
    body = (
        element("header", title, element("form", box, action=".", role="search")),
        element("p", unreachable, id="unreachable", class_="alarm", role="alert", hidden=""),
        *parts.values(),
    )
    return page(f"{path} – apcd" if path else "apcd", head, body)


async def sections(mirror: Mirror, query: Query) -> dict[str, Element]:
    path = query.path
    link = query.q if mirror.status and any(one.link == query.q for one in mirror.status.links) else None
    asked = GetTimeline(window_s=SPANS_S[query.span], until_ts=query.until, path=path, link=link)
    timeline = await mirror.ask(asked, Timeline)
    parts: _Parts = {}
    if path is not None:
        history = await mirror.ask(
            GetHistory(path=path, limit=tables.MOST_ROWS, before=query.before), History
        )
        parts["changes"] = _answered("Changes of plan", history, lambda one: tables.changes_table(one, query))
        if isinstance(plan := mirror.plans.get(path), Plan):
            frontier = await mirror.ask(GetFrontier(path=path), Frontier, wait_s=0, about=plan.links)
            parts["frontier"] = _answered("Frontier", frontier, lambda one: charts.frontier_chart(one, plan))
    matches = _matcher(mirror, query.q)
    heading, *drawn = _answered("What happened", timeline, lambda one: record(one, query, matches))
    parts |= {"state": _state(mirror), "record": [heading, spans(query), *drawn]}
    if (status := mirror.status) and path is None:
        parts |= _overview(mirror, status, query, timeline)
    elif status and path:
        parts["problems"] = _problems(status, lambda one: one.bears_on(path))
        parts["summary"] = [element("p", f"The daemon has no path named {path} now.")]
        parts |= _path_page(mirror, status, mirror.paths[path]) if path in mirror.paths else {}
    names = _OF_A_PATH if path is not None else _OF_A_SEARCH if query.q else _OVERVIEW
    return {name: element("section", *parts.get(name, ()), id=name) for name in ("state", "problems", *names)}


def _answered(title: str, answer: Answer | str, draw: Callable[[Answer], Iterable[Content]]) -> list[Content]:
    return _titled(title, [remark(answer)] if isinstance(answer, str) else draw(answer))


def _matcher(mirror: Mirror, search: str) -> Callable[..., bool]:
    """A path also matches by its nodes and links. Node 1 is not to be lost among nodes 10 to 199."""
    wanted, is_exact = search.strip().casefold(), search in mirror.layout.places
    parts = {one.link: one.nodes for one in mirror.status.links} if mirror.status and wanted else {}
    parts |= {name: (*one.nodes, *one.links) for name, one in mirror.paths.items() if wanted}

    def matches(*names: str) -> bool:
        found = (one.casefold() for name in names for one in (name, *parts.get(name, ())))
        return not wanted or any(wanted == one if is_exact else wanted in one for one in found)

    return matches


def _state(mirror: Mirror) -> Iterator[Element]:
    if mirror.failure:
        heard = format_moment(round(mirror.heard_ts))[11:]
        since = f" What follows is from {heard} UTC." if mirror.status else ""
        words = f"The daemon is not answering.{since} This page keeps trying."
        yield element("p", words, element("small", mirror.failure), class_="alarm", role="alert")
    elif mirror.status:
        uptime = format_duration(round(mirror.status.uptime_s))
        yield element(
            "p", tables.badge("good", "live"), f" {mirror.bus.control}, up for {uptime}", class_="remark"
        )
    else:
        yield remark(f"Asking the daemon at {mirror.bus.control}…")


def _problems(status: Status, belongs: Callable[[Problem], bool]) -> Iterator[Element]:
    def item(problem: Problem) -> Element:
        query = Query(problem.subject) if problem.about == "path" else Query(q=problem.subject)
        words = element("a", problem.sentence, href=None if problem.about == "daemon" else query.address())
        return element(
            "span", tables.badge(tables.SEVERITIES[problem.severity], problem.severity), " ", words
        )

    found = [one for one in status.ranked_problems if belongs(one)]
    if found:
        style = f"alarm {tables.SEVERITIES[found[0].severity]}"
        yield bullets("ul", map(item, found[:_MOST_PROBLEMS]), class_=style)
    elif not status.ranked_problems:
        yield element("p", "There are no problems.", class_="calm")
    if rest := found[_MOST_PROBLEMS:]:
        critical = sum(one.severity == "critical" for one in rest)
        more = f"{len(rest):,} more, {critical:,} critical"
        last = remark("Search to see others.") if len(rest) > tables.MOST_ROWS else None
        yield element(
            "details", element("summary", more), bullets("ul", map(item, rest[: tables.MOST_ROWS])), last
        )
    if others := len(status.ranked_problems) - len(found):
        yield element("p", element("a", f"{counted(others, 'problem')} elsewhere", href="."), class_="remark")
    for pause in status.pauses:
        until = f"{format_moment(round(pause.until_ts))} UTC" if pause.until_ts else "it is resumed"
        yield remark(f"{pause.kind.title()} {pause.name} is paused until {until}.")


def _overview(mirror: Mirror, status: Status, query: Query, timeline: Timeline | str) -> _Parts:
    ranks = {(one.about, one.subject): -rank for rank, one in enumerate(status.ranked_problems[::-1], 1)}
    matches = _matcher(mirror, query.q)
    paths = sorted(
        (one for one in status.paths if matches(one.path)), key=lambda one: ranks.get(("path", one.path), 0)
    )
    links = sorted(
        (one for one in status.links if matches(one.link)), key=lambda one: ranks.get(("link", one.link), 0)
    )
    agents = [one for one in status.agents if one.state != "superseded" and matches(one.node)]
    agents.sort(key=lambda one: ranks.get(("node", one.node), 0))
    jobs, counts = [one for one in status.jobs if matches(*one.nodes)], status.job_counts()
    routes = {one.path: one.links for one in paths if one.feasible}
    drawn = dict(list(routes.items())[:COLOURS])
    more = f"{len(drawn)} of {len(routes):,} routes are drawn. Search, or choose a node, to see others."
    drawing = network_map(status, mirror.layout, drawn, close_up=bool(query.q))
    plans = [mirror.plans[name] for name in routes if name in mirror.plans]
    found = "Showing what matches" if paths or links or agents else "No path, link or node now matches"
    searched = element("p", f"{found} “{query.q}”. ", element("a", "Show all", href="."))
    return {
        "problems": _problems(status, lambda one: one.about == "daemon" or matches(one.subject)),
        "summary": [searched if query.q else _sums(status, query, timeline)],
        "map": _titled("Network", [drawing, remark(more) if drawn != routes else None])
        if links or paths
        else (),
        "paths": _titled("Paths", tables.paths_table(paths)) if paths else (),
        "jobs": _titled("Jobs", [remark(f"{counts}."), *tables.jobs_table(jobs)]) if counts else (),
        "timetable": _titled("Timetable", charts.timetable(plans)) if plans else (),
        "links": _titled("Links", tables.links_table(links)) if links else (),
        "agents": _titled("Agents", tables.agents_table(agents)) if agents else (),
    }


def _sums(status: Status, query: Query, timeline: Timeline | str) -> Element:
    health = [one.health for one in status.paths]
    others = ("unconfirmed", "unmeasured", "resting")
    words = "".join(f", {health.count(one):,} {HEALTH[one][0]}" for one in others if one in health)
    agents = [one.state == "live" for one in status.agents if one.state != "superseded"]
    agents += [False for one in status.ranked_problems if one.kind == "node_left"]
    outages = "–"
    if not isinstance(timeline, str):  # Nodes stop when the daemon does.
        outages = f"{len(timeline.outages) + len(timeline.stops):,}{'+' * bool(timeline.left_out)}"
    when = f"in {'that' if query.until else 'the last'} {query.span}"
    return _tiles(
        (_count(one == "confirmed" for one in health), f"paths confirmed on target{words}"),
        (_count(link.values["up"] and not link.paused for link in status.links), "links up"),
        (_count(agents), "agents live"),
        (outages, element("a", f"outage{'s' * (outages != '1')} {when}", href="#record")),
    )


def _path_page(mirror: Mirror, status: Status, path: PathStatus) -> _Parts:
    if (plan := mirror.plans.get(path.path)) is None:
        return {"summary": [element("p", "This path has no plan yet.")]}
    links, nodes = set(plan.links), set(plan.nodes)
    neighbours = [one for one in mirror.plans.values() if one is not plan and not nodes.isdisjoint(one.nodes)]
    neighbours.sort(key=lambda one: links.isdisjoint(one.links))
    measured = tables.measured_words(path.measured)
    tiles = _tiles(
        (f"{path.target_fidelity:g}", "target fidelity"),
        (tables.figure(path.fidelity), f"fidelity: {tables.fidelity_words(path)}"),
        (measured[0], f"measured: {measured[1]}") if measured else ("–", "no fidelity measured"),
        (format_rate(path.goodput_hz or 0.0), "goodput, after tests and probes"),
        (f"{plan.share:.0%}", f"share of the time, {tables.limit_words(path)}".removesuffix(", ")),
    )
    return {
        "summary": [
            element("p", tables.path_badge(path), f" {tables.route_words(path)}: {plan.summary()}"),
            element("p", f"Its plan last changed {ago(path.age_s)}: {path.why}."),
            tiles,
            remark(f"{correction_words(path.correction).capitalize()}.") if path.correction else None,
        ],
        "map": _titled("Route", [network_map(status, mirror.layout, {path.path: plan.links}, close_up=True)]),
        "plan": _titled("Plan" if plan.feasible else "The closest plan", plan_drawing(plan)),
        "timetable": _titled("Timetable", charts.timetable([plan, *neighbours])) if plan.turns else (),
        "links": _titled("Links", tables.links_table([one for one in status.links if one.link in links])),
    }


def _titled(title: str, content: Iterable[Content]) -> list[Content]:
    return [element("h2", title), *content]


def _tiles(*tiles: tuple[str, Content]) -> Element:
    return element(
        "div", *(element("p", element("strong", big), small) for big, small in tiles), class_="tiles"
    )


def _count(flags: Iterable[bool]) -> str:
    found = list(flags)
    return f"{sum(found):,} of {len(found):,}"

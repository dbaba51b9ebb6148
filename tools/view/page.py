"""The overview and a path's page, as named sections. A page keeps its sections whatever the daemon does."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from xml.etree.ElementTree import Element

from apcd.protocol.plans.plan import Plan
from apcd.protocol.wire.replies import Change, PathStatus, Status
from apcd.terminal import format_duration, format_rate
from apcd.tools.report.markup import Content, bullets, element, format_moment, page, remark
from apcd.tools.view import charts, tables
from apcd.tools.view.mirror import Mirror
from apcd.tools.view.network_map import network_map
from apcd.tools.view.plan_tree import plan_drawing
from apcd.tools.view.problems import Problem, problems

_OVERVIEW = ("summary", "map", "paths", "jobs", "timetable", "links", "agents")
_OF_A_PATH = ("summary", "map", "plan", "over-time", "frontier", "timetable", "changes", "links")
_MOST_PROBLEMS = 8  # More would push the map off the screen.
_MOST_ROUTES = 8  # The style sheet has eight colours.

_Parts = dict[str, Iterable[Content]]


def document(path: str | None, search: str, parts: Mapping[str, Element]) -> str:
    head = (
        element("link", rel="icon", href="data:,"),
        *(element("link", rel="stylesheet", href=name) for name in ("report.css", "view.css")),
        element("script", src="view.js", defer=""),
    )
    hint = "Find a path, link or node"
    box = element("input", type="search", name="q", value=search, placeholder=hint, aria_label=hint)
    title = element("h1", element("a", "apcd", href="."), path and f" / {path}")
    unreachable = "This page has lost apcd view, so what it shows is out of date. It keeps trying."
    body = (
        element("header", title, element("form", box, action=".", role="search")),
        element("p", unreachable, id="unreachable", class_="alarm", role="alert", hidden=""),
        *parts.values(),
    )
    return page(f"{path} – apcd" if path else "apcd", head, body)


async def sections(mirror: Mirror, path: str | None, search: str) -> dict[str, Element]:
    changes = await mirror.changes(path) if path in mirror.paths and path else ()
    parts: _Parts = {"state": _state(mirror)}
    if (status := mirror.status) and path is None:
        parts |= _overview(mirror, status, search)
    elif status and path in mirror.paths and path:
        parts |= _path_page(mirror, status, mirror.paths[path], changes)
    elif status:
        parts["summary"] = [element("p", f"The daemon has no path named {path}.")]
    names = ("state", "problems", *(_OVERVIEW if path is None else _OF_A_PATH))
    return {name: element("section", *parts.get(name, ()), id=name) for name in names}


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


def _problems(found: Sequence[Problem]) -> list[Element]:
    if not found:
        return [element("p", "There are no problems.", class_="calm")]
    items = [tables.path_link(path, text) if path else text for text, path in found[:_MOST_PROBLEMS]]
    if len(found) > _MOST_PROBLEMS:
        items.append(f"There are {len(found) - _MOST_PROBLEMS:,} more, which the tables list first.")
    return [bullets("ul", items, class_="alarm")]


def _overview(mirror: Mirror, status: Status, search: str) -> _Parts:
    def matches(*names: str) -> bool:
        return any(wanted == name.casefold() if is_exact else wanted in name.casefold() for name in names)

    def links_of(path: PathStatus) -> tuple[str, ...]:
        return mirror.plans[path.path].links if path.path in mirror.plans else ()

    # Node 1 is not to be lost among nodes 10 to 199.
    wanted, is_exact = search.strip().casefold(), search in mirror.layout.places
    paths = [one for one in status.paths if not wanted or matches(one.path, *one.nodes, *links_of(one))]
    paths.sort(key=lambda one: tables.path_health(one)[0] == "good")
    routes = {one.path: links_of(one) for one in paths if one.feasible}
    drawn = dict(list(routes.items())[:_MOST_ROUTES])
    more = f"{len(drawn)} of {len(routes):,} routes are drawn. Search, or choose a node, to see others."
    states = [tables.path_health(one) for one in status.paths]
    by_config = sum(words.endswith("the config's word") for _, words in states)
    on_target = "paths on target" + f", {by_config:,} by the config's word" * bool(by_config)
    tiles = _tiles(
        (_count(style == "good" for style, _ in states), on_target),
        (_count(link.values["up"] for link in status.links), "links up"),
        (_count(one.state == "live" for one in status.agents if one.state != "superseded"), "agents live"),
        (f"{status.counters['plan_changes']:,}", "changes of plan"),
    )
    searched = element("p", f"Showing what matches “{search}”. ", element("a", "Show all", href="."))
    drawing = network_map(status, mirror.layout, drawn, close_up=bool(wanted))
    plans = [mirror.plans[name] for name in routes if name in mirror.plans]
    links = [one for one in status.links if matches(one.link, *one.nodes)]
    jobs, counts = [one for one in status.jobs if matches(*one.nodes)], status.job_counts()
    return {
        "problems": _problems(list(problems(status))),
        "summary": [tiles, searched if wanted else None],
        "map": _titled("Network", [drawing, remark(more) if drawn != routes else None]),
        "paths": _titled("Paths", tables.paths_table(paths)),
        "jobs": _titled("Jobs", [remark(f"{counts}."), *tables.jobs_table(jobs)]) if counts else (),
        "timetable": _titled("Timetable", charts.timetable(plans)),
        "links": _titled("Links", tables.links_table(links)),
        "agents": _titled("Agents", tables.agents_table([one for one in status.agents if matches(one.node)])),
    }


def _path_page(mirror: Mirror, status: Status, path: PathStatus, changes: Sequence[Change]) -> _Parts:
    plan, found = mirror.plans.get(path.path), list(problems(status))
    shown = [one for about in (path.path, None) for one in found if one.path == about]
    if others := {one.path for one in found} - {path.path, None}:
        shown.append(Problem(f"The overview has the problems of {len(others):,} more of the paths."))
    parts: _Parts = {
        "problems": _problems(shown),
        "changes": _titled("Changes of plan", tables.changes_table(changes)),
    }
    if plan is None:
        return parts | {"summary": [element("p", "This path has no plan yet.")]}
    links, nodes = set(plan.links), set(plan.nodes)
    neighbours = [one for one in mirror.plans.values() if one is not plan and not nodes.isdisjoint(one.nodes)]
    neighbours.sort(key=lambda one: links.isdisjoint(one.links))
    tiles = _tiles(
        (f"{path.target_fidelity:g}", "target fidelity"),
        (tables.figure(path.fidelity), f"fidelity: {tables.fidelity_words(path)}"),
        _measured(path),
        (format_rate(path.goodput_hz or 0.0), "goodput, after tests and probes"),
        (f"{plan.share:.0%}", "share of the time"),
    )
    about = f" {tables.route_words(path)}: {plan.summary()}"
    if isinstance(plan, Plan):
        parts["frontier"] = _titled("Frontier", charts.frontier_chart(mirror.frontier(path.path), plan))
    return parts | {
        "summary": [
            element("p", tables.badge(tables.path_health(path)[0], tables.verdict_words(path)), about),
            tiles,
            _correction(path),
        ],
        "map": _titled("Route", [network_map(status, mirror.layout, {path.path: plan.links}, close_up=True)]),
        "plan": _titled("Plan" if plan.feasible else "The closest plan", plan_drawing(plan)),
        "over-time": _titled(
            "Over time", charts.over_time(mirror.readings[path.path], changes, mirror.heard_ts)
        ),
        "timetable": _titled("Timetable", charts.timetable([plan, *neighbours])) if plan.turns else (),
        "links": _titled("Links", tables.links_table([one for one in status.links if one.link in links])),
    }


def _measured(path: PathStatus) -> tuple[str, str]:
    if path.measured is None or path.measured.fidelity is None:
        return "–", "no fidelity measured"
    return tables.figure(path.measured.fidelity), f"measured: {tables.interval(path.measured)}"


def _correction(path: PathStatus) -> Element | None:
    if (learnt := path.correction) is None:
        return None
    return remark(
        f"The prediction includes a correction from measured pairs: {learnt.fidelity:+.4f} in fidelity, "
        f"and {learnt.rate_factor:.2f} times the rate."
    )


def _titled(title: str, content: Iterable[Content]) -> list[Content]:
    return [element("h2", title), *content]


def _tiles(*tiles: tuple[str, str]) -> Element:
    return element(
        "div", *(element("p", element("strong", big), small) for big, small in tiles), class_="tiles"
    )


def _count(flags: Iterable[bool]) -> str:
    found = list(flags)
    return f"{sum(found):,} of {len(found):,}"

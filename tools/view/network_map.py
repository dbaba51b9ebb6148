"""The network as a map."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from os.path import commonprefix
from xml.etree.ElementTree import Element

from apcd.protocol.wire.replies import AgentStatus, LinkStatus, Status
from apcd.tools.report.markup import element
from apcd.tools.view.layout import FLATTEST, Layout
from apcd.tools.view.query import Query

COLOURS = 8  # The style sheet has as many for lines.
_MOST_NAMED = 40  # More names would cover each other.
_LONGEST_NAME = 18  # Half of a phone's map.
_LETTER_PX, _LINE_PX = 8.5, 15  # Of a wide font, at the style sheet's size.
_TALLEST_PX = 416  # Leaves room for the problems on a laptop's screen.
_WIDTHS_PX = {"narrow": 300, "medium": 620, "wide": 960}  # The least that the map has on each sort of screen.
_ROUTE_SPACING_PX = 4  # A little more than a line is wide.
_MARGIN = 2.5
"""Around the routes of a close-up, in lengths of a link."""

LINK_HEALTH = {"good": "up", "stale": "no telemetry of late", "bad": "down or dark", "absent": "paused"}
NODE_HEALTH = {
    "good": "agent live",
    "stale": "agent held up",
    "bad": "agent silent, failed or gone",
    "absent": "no agent, or paused",
}

_Places = Mapping[str, tuple[float, float]]


def link_health(link: LinkStatus) -> str:
    return "absent" if link.paused else "bad" if not link.values["up"] else "stale" if link.stale else "good"


def node_health(agent: AgentStatus) -> str:
    if agent.paused:
        return "absent"
    if agent.state == "silent" or agent.fault:
        return "bad"
    return "stale" if agent.refusals or agent.waiting_for else "good"


def network_map(
    status: Status, layout: Layout, routes: Mapping[str, Sequence[str]], *, close_up: bool = False
) -> Element:
    """``routes`` has the links of each path to draw. A close-up of a large network shows only their area."""
    links = {link.link: link for link in status.links if link.nodes}
    on_route = {
        node for names in routes.values() for name in names if name in links for node in links[name].nodes
    }
    places, height = layout.places, layout.height
    if close_up and on_route and len(places) > _MOST_NAMED:
        places, height = _around(on_route, layout)
    shown = {name: link for name, link in links.items() if all(node in places for node in link.nodes)}
    health = dict.fromkeys(places, "absent")
    health |= {agent.node: node_health(agent) for agent in status.agents if agent.state != "superseded"}
    health |= {one.subject: "bad" for one in status.ranked_problems if one.kind == "node_left"}
    is_small = len(places) <= _MOST_NAMED
    wanted = places if is_small else on_route if len(on_route) <= _MOST_NAMED else ()
    named = sorted(wanted, key=lambda one: (health[one] != "bad", one not in on_route, places[one]))
    bad_last = sorted(shown.values(), key=lambda one: link_health(one) != "good")
    drawing = element(
        "svg",
        *(_link(link, places, height) for link in bad_last),
        *_routes(routes, shown, places, height),
        *(_node(node, at, height, health[node]) for node, at in places.items()),
        *(label for screen in _WIDTHS_PX for label in _labels(named, places, height, screen)),
        style=f"aspect-ratio: {1 / height:.3f}; max-width: {_TALLEST_PX / height:.0f}px",
        class_="small" if is_small else "large",
        role="group",
        aria_label="The network",
    )
    seen = set(map(link_health, bad_last))
    keys = [(f"stroke {style}", text) for style, text in LINK_HEALTH.items() if style in seen]
    keys += [(f"spot {style}", text) for style, text in NODE_HEALTH.items() if style in health.values()]
    names = ((f"stroke link{number}", path) for number, path in enumerate(routes))
    return element("div", drawing, legend(names), legend(keys), class_="map")


def _around(nodes: Collection[str], layout: Layout) -> tuple[dict[str, tuple[float, float]], float]:
    lengths = sorted(math.dist(layout.places[a], layout.places[b]) for a, b in layout.edges)
    margin = _MARGIN * lengths[len(lengths) // 2]
    across, down = zip(*(layout.places[node] for node in nodes), strict=True)
    near = {
        node: (x, y)
        for node, (x, y) in layout.places.items()
        if min(across) - margin <= x <= max(across) + margin and min(down) - margin <= y <= max(down) + margin
    }
    across, down = zip(*near.values(), strict=True)
    left, top, tall = min(across), min(down), max(down) - min(down)
    width = max(max(across) - left, tall / 2, 1e-9)
    places = {node: ((x - left) / width, (y - top) / width) for node, (x, y) in near.items()}
    return places, max(tall / width, FLATTEST)


def _line(link: LinkStatus, places: _Places, height: float, tip: str, **attributes: str) -> Element:
    (x1, y1), (x2, y2) = (_percent(places[node], height) for node in link.nodes)
    return element("line", element("title", tip), x1=x1, y1=y1, x2=x2, y2=y2, **attributes)


def _link(link: LinkStatus, places: _Places, height: float) -> Element:
    health = link_health(link)
    return _line(link, places, height, f"{link.link}: {LINK_HEALTH[health]}", class_=f"link {health}")


def _routes(
    routes: Mapping[str, Sequence[str]], links: Mapping[str, LinkStatus], places: _Places, height: float
) -> Iterator[Element]:
    """Routes run beside a link, on alternate sides, so that its own health stays in sight."""
    drawn = Counter[str]()
    for number, (path, names) in enumerate(routes.items()):
        lines = []
        for name in filter(links.__contains__, names):
            (x1, y1), (x2, y2) = (places[node] for node in links[name].nodes)
            aside = _ROUTE_SPACING_PX * (drawn[name] // 2 + 1) * (-1) ** drawn[name]
            angle = math.atan2(y2 - y1, x2 - x1)
            shift = f"translate({aside * math.sin(angle):.1f} {-aside * math.cos(angle):.1f})"
            lines.append(_line(links[name], places, height, path, transform=shift))
            drawn[name] += 1
        yield element("a", *lines, href=Query(path).address(), class_=f"route link{number}", tabindex=-1)


def _node(node: str, at: tuple[float, float], height: float, health: str) -> Element:
    x, y = _percent(at, height)
    spot = element("circle", element("title", f"{node}: {NODE_HEALTH[health]}"), cx=x, cy=y, r=4)
    return element("a", spot, href=Query(q=node).address(), class_=f"node {health}", tabindex=-1)


def _labels(nodes: Sequence[str], places: _Places, height: float, screen: str) -> Iterator[Element]:
    """Each on the nearest free line above or below its node. One that finds none is left to the tooltip."""
    width = min(_WIDTHS_PX[screen], _TALLEST_PX / height)
    taken = [(width * places[node][0], width * places[node][1], 8.0) for node in nodes]
    for node, (x, y, _) in zip(nodes, taken.copy(), strict=True):
        name = _shortened(node, nodes)
        half = _LETTER_PX * (len(name) + 1) / 2
        middle = min(max(x, half - _LINE_PX), width + _LINE_PX - half)
        for dy in (-19, 19, -35, 35):
            if all(abs(middle - a) > half + c or abs(y + dy - b) >= _LINE_PX for a, b, c in taken):
                taken.append((middle, y + dy, half))
                across, down = _percent(places[node], height)
                leader = element("line", y1=math.copysign(8, dy), y2=dy - math.copysign(7, dy))
                text = element("text", name, x=round(middle - x), y=dy)
                yield element("svg", leader, text, x=across, y=down, class_=f"name {screen}")
                break


def _shortened(name: str, names: Collection[str]) -> str:
    """To the part that tells it from the name most like it."""
    starts = (commonprefix([name, other]) for other in names if other != name)  # noqa: RUF071
    alike = max(map(len, starts), default=0)
    start = alike - _LONGEST_NAME // 3 if len(name) > _LONGEST_NAME and alike > _LONGEST_NAME / 2 else 0
    end = start + _LONGEST_NAME
    return "…" * (start > 0) + name[start:end] + "…" * (end < len(name))


def _percent(at: tuple[float, float], height: float) -> tuple[str, str]:
    return f"{100 * at[0]:.2f}%", f"{100 * at[1] / height:.2f}%"


def legend(keys: Iterable[tuple[str, str]]) -> Element:
    """Each key is a style and its meaning."""
    entries = (element("span", element("i", class_=style), text) for style, text in keys)
    return element("div", *entries, class_="legend")

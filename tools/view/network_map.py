"""The network as a map."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from urllib.parse import urlencode
from xml.etree.ElementTree import Element

from apcd.protocol.wire.replies import AgentStatus, LinkStatus, Status
from apcd.tools.report.markup import element
from apcd.tools.view.layout import FLATTEST, Layout

_MOST_NAMED = 40  # More names would cover each other.
_ROUTE_SPACING_PX = 4  # A little more than a line is wide.
_MARGIN = 2.5
"""Around the routes of a close-up, in lengths of a link."""

LINK_HEALTH = {"good": "up", "stale": "no telemetry of late", "bad": "down or dark"}
NODE_HEALTH = {
    "good": "agent live",
    "stale": "agent held up",
    "bad": "agent silent or failed",
    "absent": "no agent",
}

_Places = Mapping[str, tuple[float, float]]


def path_address(name: str) -> str:
    return f"?{urlencode({'path': name})}"


def link_health(link: LinkStatus) -> str:
    return "bad" if not link.values["up"] else "stale" if link.stale else "good"


def node_health(agent: AgentStatus | None) -> str:
    if agent is None:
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
    agents = {agent.node: agent for agent in status.agents if agent.state != "superseded"}
    is_small = len(places) <= _MOST_NAMED
    named = places if is_small else on_route if len(on_route) <= _MOST_NAMED / 2 else ()
    bad_last = sorted(shown.values(), key=lambda one: link_health(one) != "good")
    drawing = element(
        "svg",
        *(_link(link, places, height) for link in bad_last),
        *_routes(routes, shown, places, height),
        *(_node(node, at, height, agents.get(node), named=node in named) for node, at in places.items()),
        style=f"aspect-ratio: {1 / height:.3f}; max-width: {26 / height:.1f}rem",
        class_="small" if is_small else "large",
        role="group",
        aria_label="The network",
    )
    keys = [(f"stroke {health}", text) for health, text in LINK_HEALTH.items()]
    keys += [(f"spot {health}", text) for health, text in NODE_HEALTH.items()]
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
        yield element("a", *lines, href=path_address(path), class_=f"route link{number}", tabindex=-1)


def _node(
    node: str, at: tuple[float, float], height: float, agent: AgentStatus | None, *, named: bool
) -> Element:
    (x, y), health = _percent(at, height), node_health(agent)
    spot = element("circle", element("title", f"{node}: {NODE_HEALTH[health]}"), cx=x, cy=y, r=4)
    side = "first" if at[0] < 0.05 else "last" if at[0] > 0.95 else None
    label = element("text", _shortened(node), x=x, y=y, dy=-15, class_=side) if named else None
    return element("a", spot, label, href=f"?{urlencode({'q': node})}", class_=f"node {health}", tabindex=-1)


def _shortened(name: str) -> str:
    return name if len(name) <= 18 else f"{name[:17]}…"


def _percent(at: tuple[float, float], height: float) -> tuple[str, str]:
    return f"{100 * at[0]:.2f}%", f"{100 * at[1] / height:.2f}%"


def legend(keys: Iterable[tuple[str, str]]) -> Element:
    """Each key is a style and its meaning."""
    entries = (element("span", element("i", class_=style), text) for style, text in keys)
    return element("div", *entries, class_="legend")

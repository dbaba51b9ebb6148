"""Which links join which nodes."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from apcd.core.network.link import Link, node_tables
from apcd.core.network.node import Node
from apcd.core.network.resource import Resource, load_of
from apcd.errors import InputError, suggestion
from apcd.protocol.plans.steps import Generate, Step
from apcd.protocol.plans.tree import Tree


class Route(NamedTuple):
    """A path with its links' values: ``links[i]`` joins ``nodes[i]`` and ``nodes[i + 1]``."""

    nodes: tuple[str, ...]
    links: tuple[Link, ...]

    @property
    def by_name(self) -> dict[str, Link]:
        return {link.name: link for link in self.links}

    @property
    def is_usable(self) -> bool:
        return all(link.is_usable for link in self.links)

    def may_be_together(self, start: int, middle: int, end: int) -> bool:
        """Whether shared resources let both sides of a swap be made at once, whatever each side's steps."""
        left, right = load_of(self.links[start:middle]), load_of(self.links[middle:end])
        return all(left[each] + right[each] <= each[1] for each in left.keys() & right.keys())

    def tree(self, steps: Sequence[Step]) -> Tree:
        """Raises ``InputError``, naming the step, if the steps do not suit the route."""
        tree = Tree(self.nodes, steps, [link.name for link in self.links])
        for branch in tree.branches:
            if isinstance(step := branch.step, Generate):
                allowed, where = self.links[branch.start].alpha, f"step {branch.index}: link {step.link!r}"
                if allowed is None and step.alpha is not None:
                    raise InputError(f"{where} has no alpha: alpha needs a single-click link")
                if allowed and not allowed[0] <= (step.alpha or 0.0) <= allowed[1]:
                    raise InputError(f"{where} needs an alpha from {allowed[0]:g} to {allowed[1]:g}")
        return tree

    def with_values(self, links: Mapping[str, Link]) -> "Route":
        """The same route on other values of its links."""
        return Route(self.nodes, tuple([links[link.name] for link in self.links]))


def _with_resources(links: list[Link], resources: Iterable[Resource]) -> list[Link]:
    """A resource that can serve all its links at once is left out, so that it makes no difference."""
    needs, names = {link.name: link.resources for link in links}, set[str]()
    for resource in resources:
        if resource.name in names:
            raise InputError(f"name {resource.name!r} is given to two resources")
        names.add(resource.name)
        for name in resource.links:
            if name not in needs:
                raise InputError(
                    f"links of {resource.name!r}: there is no link {name!r}{suggestion(name, needs)}"
                )
            others = tuple(each for each in needs[name] if each[0] != resource.name)
            is_scarce = resource.capacity < len(resource.links)
            needs[name] = others + ((resource.name, resource.capacity),) * is_scarce
    return [link.unchecked({"resources": needs[link.name]}) for link in links] if names else links


class Network:
    """A fixed topology, with the values that its links were configured with."""

    def __init__(
        self, links: Iterable[Link], nodes: Iterable[Node] = (), resources: Iterable[Resource] = ()
    ) -> None:
        self.links: dict[str, Link] = {}
        self.neighbours: dict[str, dict[str, Link]] = {}
        self.sharers: dict[str, list[Link]] = {}
        """By resource, the links that need it."""
        self.nodes: dict[str, Node] = {}
        """The nodes that have a ``[[node]]`` table."""
        for node in nodes:
            if node.name in self.nodes:
                raise InputError(f"name {node.name!r} is given to two nodes")
            self.nodes[node.name] = node
        links = _with_resources(list(links), resources)
        self.nodes = node_tables(links) | self.nodes
        for link in links:
            for name in link.nodes:
                link = link.with_node(self.nodes[name]) if name in self.nodes else link
            self._add(link)
        for name in self.nodes:
            self.check_node(name)
        self._component = self._label_components()

    def _add(self, link: Link) -> None:
        if link.name in self.links:
            raise InputError(f"name {link.name!r} is given to two links")
        a, b = link.nodes
        if twin := self.neighbours.get(a, {}).get(b):
            raise InputError(
                f"links {twin.name!r} and {link.name!r} both join nodes {a!r} and {b!r}; "
                "two nodes may have one link"
            )
        self.links[link.name] = link
        for resource, _ in link.resources:
            self.sharers.setdefault(resource, []).append(link)
        self.neighbours.setdefault(a, {})[b] = link
        self.neighbours.setdefault(b, {})[a] = link

    def _label_components(self) -> dict[str, str]:
        component: dict[str, str] = {}
        for root in self.neighbours:
            unvisited = [root]
            while unvisited:
                node = unvisited.pop()
                if node not in component:
                    component[node] = root
                    unvisited.extend(self.neighbours[node])
        return component

    def link(self, name: str) -> Link:
        if name not in self.links:
            raise InputError(f"there is no link {name!r}{suggestion(name, self.links)}")
        return self.links[name]

    def check_node(self, node: str) -> None:
        if node not in self.neighbours:
            raise InputError(f"no link ends at node {node!r}{suggestion(node, self.neighbours)}")

    def check_connected(self, source: str, destination: str) -> None:
        self.check_node(source)
        self.check_node(destination)
        if self._component[source] != self._component[destination]:
            raise InputError(f"there is no route from {source!r} to {destination!r}")

    def links_at(self, nodes: Iterable[str]) -> list[Link]:
        """A link between two of them comes twice, and a node that is gone has none."""
        return [link for node in nodes for link in self.neighbours.get(node, {}).values()]

    def route(self, nodes: Sequence[str]) -> Route:
        if len(nodes) < 2:
            raise InputError("nodes must name at least two nodes")
        seen: set[str] = set()
        for node in nodes:
            self.check_node(node)
            if node in seen:
                raise InputError(f"nodes visits {node!r} twice")
            seen.add(node)
        for a, b in pairwise(nodes):
            if b not in self.neighbours[a]:
                raise InputError(f"nodes has {a!r} next to {b!r}, but no link joins them")
        return Route(tuple(nodes), tuple(self.neighbours[a][b] for a, b in pairwise(nodes)))

"""What the engine believes of all links and nodes."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from apcd.core.engine.estimation.belief import SavedBelief, Trust
from apcd.core.engine.estimation.metrics import limits
from apcd.core.engine.estimation.monitor import Arrival, Estimator, LinkMonitor, NodeMonitor, believe
from apcd.core.engine.estimation.reading import Reading, movement
from apcd.core.engine.estimation.senders import Problem
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.topology import Network


class SourceStatus(NamedTuple):
    """The telemetry of a link or a node."""

    reported: dict[str, Any]
    """The believed values that came from telemetry."""
    stamps: dict[str, float]
    """When the newest value of each was measured."""
    newest: dict[str, float]
    """The last sample of each metric that comes as a plain number."""
    doubts: dict[str, float]
    silent_s: float | None
    """None if nothing was heard since the start."""
    stale: bool
    problems: tuple[Problem, ...]


class SavedBeliefs(NamedTuple):
    by_series: Mapping[str, SavedBelief] = {}
    wall_offset: float = 0.0
    """What the wall clock is ahead of the engine's."""


class LinkTable:
    def __init__(self, network: Network, policy: ReplanPolicy, estimator: Estimator = believe) -> None:
        self.believed: dict[str, Link] = {}
        self.changed: dict[str, None] = {}
        """The links with changes that no request has been told of."""
        self._estimator, self._trust = estimator, Trust()
        self._links: dict[str, LinkMonitor] = {}
        self._nodes: dict[str, NodeMonitor] = {}
        """Only those that have reported."""
        self._expected_since: dict[str, float] = {}
        self.configure(network, policy)

    @property
    def nodes(self) -> Collection[str]:
        return self._nodes.keys()

    def configure(self, network: Network, policy: ReplanPolicy) -> None:
        """What telemetry reported stays, for nodes that remain and links that still join the same nodes."""
        monitors = {}
        for name, link in network.links.items():
            if name in self._links and set(self.believed[name].nodes) == set(link.nodes):
                monitors[name] = self._links[name]
                monitors[name].reconfigure(link, policy.smoothing_s)
            else:
                monitors[name] = LinkMonitor(link, policy.smoothing_s, self._estimator, self._trust)
        self._network, self._links, self._policy = network, monitors, policy
        self._limits = limits(policy.thresholds)
        self.believed = {name: monitor.believed for name, monitor in monitors.items()}
        self._nodes = {name: monitor for name, monitor in self._nodes.items() if name in network.neighbours}
        for name, node in self._nodes.items():
            node.reconfigure(network.nodes.get(name) or Node(name=name), policy.smoothing_s)
            self._tell_links(node.believed)

    def expect_samples(self, now: float) -> None:
        """Links that have never reported count their silence from the first such call."""
        self._expected_since = {name: self._expected_since.get(name, now) for name in self._links}

    def observe(self, link: str, values: Mapping[str, Any], arrival: Arrival) -> bool:
        monitor = self._links.get(link) or self._link(link)
        counted = monitor.observe(values, arrival)
        if monitor.believed is not self.believed[link]:
            self.believed[link], self.changed[link] = monitor.believed, None
        return counted

    def observe_node(self, node: str, values: Mapping[str, Any], arrival: Arrival) -> bool:
        monitor = self._node(node)
        before = monitor.believed
        counted = monitor.observe(values, arrival)
        self._nodes[node] = monitor
        if monitor.believed is not before:
            self.changed.update(dict.fromkeys(self._tell_links(monitor.believed)))
        return counted

    def restore(
        self, link: str, values: Mapping[str, Any], stamps: Mapping[str, float], beliefs: SavedBeliefs
    ) -> None:
        monitor = self._link(link)
        monitor.restore(values, stamps)
        monitor.restore_beliefs(*beliefs)
        self.believed[link] = monitor.believed
        self._trust.holds &= bool(beliefs.by_series) or not values  # Values alone may be estimates.

    def restore_node(
        self, node: str, values: Mapping[str, Any], stamps: Mapping[str, float], beliefs: SavedBeliefs
    ) -> None:
        """Start the node's telemetry again from these values."""
        self._nodes.pop(node, None)
        monitor = self._nodes[node] = self._node(node)
        monitor.restore(values, stamps)
        monitor.restore_beliefs(*beliefs)
        self._tell_links(monitor.believed)

    def saved_beliefs(self, name: str, wall_offset: float, *, of_node: bool) -> dict[str, SavedBelief]:
        return (self._node(name) if of_node else self._link(name)).saved_beliefs(wall_offset)

    def status(self, link: str, now: float) -> SourceStatus:
        return self._status(self._link(link), now, self._is_silent(link, now))

    def node_status(self, node: str, now: float) -> SourceStatus:
        return self._status(self._node(node), now, silent=False)

    def is_stale(self, link: str, now: float) -> bool:
        return self._is_silent(link, now) or bool(self._stopped(self._links[link], now))

    def readings(self, links: Iterable[str]) -> dict[str, Reading]:
        return {name: self._reading(self._links[name]) for name in links if name in self._links}

    def movement(self, planned_on: Mapping[str, Reading]) -> str | None:
        """What has crossed its threshold, in words."""
        for name, then in planned_on.items():
            monitor = self._links[name]
            if monitor.believed is not then.link and (
                why := movement(then, self._reading(monitor), self._limits)
            ):
                return why
        return None

    def _reading(self, monitor: LinkMonitor) -> Reading:
        link, doubts = monitor.believed, {("", key): sd for key, sd in monitor.doubts.items()}
        for name in link.nodes if self._nodes else ():
            if node := self._nodes.get(name):
                doubts |= {(name, key): sd for key, sd in node.doubts.items()}
        return Reading(link, doubts)

    def _status(self, monitor: LinkMonitor | NodeMonitor, now: float, silent: bool) -> SourceStatus:
        problems = list(monitor.senders.problems(now, self._policy.stale_s))
        if stopped := [] if silent else self._stopped(monitor, now):
            problems.append(Problem("an instrument has stopped", f"{', '.join(stopped)} no longer comes"))
        silent_s = None if monitor.heard_at is None else now - monitor.heard_at
        stamps = dict(monitor.senders.stamps)
        return SourceStatus(
            monitor.reported,
            stamps,
            dict(monitor.newest),
            monitor.doubts,
            silent_s,
            silent or bool(stopped),
            tuple(problems),
        )

    def _stopped(self, monitor: LinkMonitor | NodeMonitor, now: float) -> list[str]:
        """A link that is down has nothing to measure."""
        is_down = isinstance(monitor, LinkMonitor) and not monitor.believed.up
        return [] if is_down else monitor.senders.stopped(now, self._policy.stale_s)

    def _is_silent(self, link: str, now: float) -> bool:
        heard_at = self._links[link].heard_at
        since = self._expected_since.get(link, now) if heard_at is None else heard_at
        return now - since > self._policy.stale_s

    def _tell_links(self, node: Node) -> list[str]:
        names = [link.name for link in self._network.neighbours[node.name].values()]
        for name in names:
            self.believed[name] = self._links[name].believed = self.believed[name].with_node(node)
        return names

    def _link(self, link: str) -> LinkMonitor:
        return self._links[self._network.link(link).name]

    def _node(self, name: str) -> NodeMonitor:
        if name in self._nodes:
            return self._nodes[name]
        self._network.check_node(name)
        configured = self._network.nodes.get(name) or Node(name=name)
        links = self._network.neighbours[name].values()
        monitor = NodeMonitor(configured, self._policy.smoothing_s, self._estimator, self._trust)
        monitor.usual_t2_s = max(link.t2_s for link in links)
        return monitor

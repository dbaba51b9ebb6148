"""The telemetry of all links and nodes."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from apcd.core.belief.counts import BASES, admixture
from apcd.core.belief.hardware import Belief
from apcd.core.belief.learner import Learner
from apcd.core.engine.estimation.bases import in_frame, other_state
from apcd.core.engine.estimation.level import SavedLevel, Trust
from apcd.core.engine.estimation.metrics import LIFETIMES, limits
from apcd.core.engine.estimation.monitor import Arrival, Estimator, LinkMonitor, NodeMonitor, believe
from apcd.core.engine.estimation.reading import Reading, movement
from apcd.core.engine.estimation.sample import COUNTED_KEYS, PLAIN_KEYS, alpha_of, checked_sample
from apcd.core.engine.estimation.senders import Mistake, Problem
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.link import Link
from apcd.core.network.node import NODE_METRICS, Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network


class SourceStatus(NamedTuple):
    """The telemetry of a link or a node."""

    reported: dict[str, Any]
    """The values that came from telemetry."""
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
    by_series: Mapping[str, SavedLevel] = {}
    wall_offset: float = 0.0
    """What the wall clock is ahead of the engine's."""


class LinkTable:
    """Instruments' readings go to its monitors, and counts to its learner. ``believed`` has both."""

    def __init__(
        self, network: Network, options: PlannerOptions, policy: ReplanPolicy, estimator: Estimator = believe
    ) -> None:
        self.belief = Belief(network)
        self.learner = Learner(self.belief, options)
        self.changed = self.belief.changed
        self._estimator, self._trust = estimator, Trust()
        self._links: dict[str, LinkMonitor] = {}
        self._nodes: dict[str, NodeMonitor] = {}
        """Only those that have reported."""
        self._expected_since: dict[str, float] = {}
        self._excused_until: dict[tuple[str, str], float] = {}
        """By kind and name, until when a silence is no fault. It is infinite during a pause."""
        self.configure(network, options, policy)

    @property
    def believed(self) -> dict[str, Link]:
        return self.belief.links

    @property
    def nodes(self) -> Collection[str]:
        return self._nodes.keys()

    @property
    def paused(self) -> list[tuple[str, str]]:
        """What an operator has taken out, by kind and name."""
        return [key for key, until in self._excused_until.items() if until == math.inf]

    def configure(self, network: Network, options: PlannerOptions, policy: ReplanPolicy) -> None:
        """What telemetry reported stays, for nodes that remain and links that still join the same nodes."""
        monitors = {}
        for name, link in network.links.items():
            if name in self._links and set(self.believed[name].nodes) == set(link.nodes):
                monitors[name] = self._links[name]
                monitors[name].reconfigure(link, policy.smoothing_s)
            else:
                monitors[name] = LinkMonitor(link, policy.smoothing_s, self._estimator, self._trust)
        self._network, self._links, self._policy = network, monitors, policy
        # Nothing need be heard while a link calibrates, of it or of the links that wait for it.
        self._stale_s = policy.stale_s + max(
            (one.calibrate_s or 0.0 for one in network.links.values()), default=0.0
        )
        self._limits, self._unmoved = limits(policy.thresholds), dict[str, tuple[Reading, Link]]()
        self.belief.configure(network, {name: monitor.said for name, monitor in monitors.items()})
        self.learner.configure(options)
        self._nodes = {name: monitor for name, monitor in self._nodes.items() if name in network.neighbours}
        for name, node in self._nodes.items():
            node.reconfigure(network.nodes.get(name) or Node(name=name), policy.smoothing_s)
            self._tell_links(node.said)
        known: dict[str, Collection[str]] = {"link": network.links, "node": network.neighbours}
        self._excused_until = {key: at for key, at in self._excused_until.items() if key[1] in known[key[0]]}
        for kind, name in self.paused:
            self._pause(kind, name, True, 0.0)

    def _pause(self, kind: str, name: str, is_paused: bool, now: float) -> bool:
        network = self._network
        links = [network.link(name)] if kind == "link" else network.links_at([self._node(name).said.name])
        self._excused_until[kind, name] = math.inf if is_paused else now + self._policy.stale_s
        for link in links:
            monitor, why = self._links[link.name], self._excuse(link, math.inf)
            monitor.said = monitor.said.unchecked({"barred": why or link.barred})
            self.belief.say(monitor.said)
        return True

    def is_paused(self, link: str) -> bool:
        return link in self._links and bool(self._excuse(self._links[link].said, math.inf))

    def _excuse(self, part: Link | Node, until: float) -> str | None:
        """In words, a pause of it or of one of its nodes that excuses it until then."""
        if not self._excused_until:
            return None
        keys = [(part.table, part.name), *(("node", node) for node in getattr(part, "nodes", ()))]
        found = (key for key in keys if self._excused_until.get(key, -math.inf) >= until)
        return next((f"{kind} {name!r} is paused" for kind, name in found), None)

    def expect_samples(self, links: Iterable[str], now: float) -> None:
        """A plan starts on these links, so their silence counts from now."""
        self._expected_since |= dict.fromkeys(links, now)

    def observe(self, link: str, values: Mapping[str, Any], arrival: Arrival) -> bool:
        if "paused" in values:  # Only the daemon itself says so, and its recordings.
            return self._pause("link", link, values["paused"], arrival.now)
        monitor, checked = self._links.get(link) or self._link(link), checked_sample(values)
        is_plain, alpha = PLAIN_KEYS.issuperset(checked), None
        if not is_plain:  # All that can refuse a sample comes before anything changes.
            alpha, checked = alpha_of(monitor.said, checked), in_frame(monitor.said, checked)
            self.learner.check_sample(link, checked)
            if not COUNTED_KEYS.isdisjoint(checked) and self.is_paused(link):
                return False
        if (sample := monitor.in_order(checked, arrival)) is None:
            return False
        if "heralds" in sample:  # First, since what a pair at an alpha says depends on the loss.
            self.belief.take_heralds(link, sample["attempts"], sample["heralds"], alpha, arrival.now)
        mixed = None
        if alpha:
            loss = {key: sample[key] for key in ("loss_db",) if key in sample}
            mixed = admixture(self.believed[link].updated(loss), alpha)
        counted = monitor.observe(sample, mixed, arrival)
        if monitor.said is not self.belief.said[link]:
            self.belief.say(monitor.said)
        if monitor.read_anew:
            self._note_readings(monitor, [link], monitor.said.nodes)
        if not (is_plain or COUNTED_KEYS.isdisjoint(sample)):
            monitor.retire(arrival.now - self._policy.stale_s)
            self.learner.take_sample(link, sample, alpha, arrival.now, probes=self._policy.feedback)
            if counts := sample.get("counts"):  # Nodes, which send heralds too, test in every basis.
                monitor.note_counted(
                    BASES if "heralds" in sample else counts, self.believed[link], arrival.now
                )
        return counted

    def observe_node(self, node: str, values: Mapping[str, Any], arrival: Arrival) -> bool:
        if "paused" in values:
            return self._pause("node", node, values["paused"], arrival.now)
        monitor = self._node(node)
        before = monitor.said
        counted = monitor.observe(values, arrival)
        self._nodes[node] = monitor
        if monitor.said is not before:
            self._note_readings(monitor, self._tell_links(monitor.said), [node])
        return counted

    def _note_readings(
        self, monitor: LinkMonitor | NodeMonitor, links: Sequence[str], nodes: Sequence[str]
    ) -> None:
        for metric in monitor.read_anew:
            self.belief.read_anew(metric, nodes if metric in NODE_METRICS else links)
        monitor.read_anew.clear()

    def restore(
        self, link: str, values: Mapping[str, Any], stamps: Mapping[str, float], beliefs: SavedBeliefs
    ) -> None:
        monitor = self._link(link)
        monitor.restore(values, stamps, *beliefs)
        self.belief.say(monitor.said)
        self._note_readings(monitor, [link], monitor.said.nodes)
        self._trust.holds &= bool(beliefs.by_series) or not values  # Values alone may be estimates.

    def restore_node(
        self, node: str, values: Mapping[str, Any], stamps: Mapping[str, float], beliefs: SavedBeliefs
    ) -> None:
        """Start the node's telemetry again from these values."""
        self._nodes.pop(node, None)
        monitor = self._nodes[node] = self._node(node)
        monitor.restore(values, stamps, *beliefs)
        self._note_readings(monitor, self._tell_links(monitor.said), [node])

    def saved_beliefs(self, name: str, wall_offset: float, *, of_node: bool) -> dict[str, SavedLevel]:
        return (self._node(name) if of_node else self._link(name)).saved_beliefs(wall_offset)

    def status(self, link: str, now: float, *, in_use: bool = True) -> SourceStatus:
        return self._status(self._link(link), now, self._is_silent(link, now, in_use))

    def is_stale(self, link: str, now: float, *, in_use: bool) -> bool:
        return self._is_silent(link, now, in_use) or bool(self._stopped(self._links[link], now))

    def is_read(self, link: str) -> bool:
        """Whether an instrument has spoken of its pairs."""
        return not self._links[link].reported.keys().isdisjoint(("f0", "bell"))

    def node_status(self, node: str, now: float) -> SourceStatus:
        return self._status(self._node(node), now, silent=False)

    def readings(self, links: Iterable[str]) -> dict[str, Reading]:
        return {name: self._reading(self._links[name]) for name in links if name in self._links}

    def movement(self, planned_on: Mapping[str, Reading]) -> str | None:
        """What has crossed its threshold, in words."""
        for name, then in planned_on.items():
            monitor, (since, seen) = self._links[name], self._unmoved.get(name, (None, None))
            if monitor.said is not then.link and (monitor.said is not seen or then is not since):
                if why := movement(then, self._reading(monitor), self._limits):
                    return why
                self._unmoved[name] = then, monitor.said
        return None

    def _reading(self, monitor: LinkMonitor) -> Reading:
        link, doubts = monitor.said, {("", key): sd for key, sd in monitor.doubts.items()}
        for name in link.nodes if self._nodes else ():
            if node := self._nodes.get(name):
                doubts |= {(name, key): sd for key, sd in node.doubts.items()}
        return Reading(link, doubts)

    def _status(self, monitor: LinkMonitor | NodeMonitor, now: float, silent: bool) -> SourceStatus:
        problems = list(monitor.senders.problems(now, self._policy.stale_s))
        if stopped := [] if silent else self._stopped(monitor, now):
            problems.append(Problem(Mistake.instrument_stopped, f"{', '.join(stopped)} no longer comes"))
        if isinstance(monitor, LinkMonitor) and (seen := other_state(self.believed[monitor.said.name])):
            problems.append(Problem(Mistake.wrong_bell_state, f"they look like {seen}"))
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
        is_down = isinstance(monitor, LinkMonitor) and not monitor.said.up
        stopped = [] if is_down else monitor.senders.stopped(now, self._stale_s)
        return [] if stopped and self._excuse(monitor.said, now) else stopped

    def _is_silent(self, link: str, now: float, in_use: bool) -> bool:
        """Nodes speak of a link only while a plan uses it. An instrument is always expected to."""
        monitor = self._links[link]
        if self._excuse(monitor.said, now):
            return False
        if monitor.senders.has_instruments:
            return monitor.heard_at is not None and now - monitor.heard_at > self._stale_s
        times = (monitor.heard_at, self._expected_since.get(link)) if in_use else ()
        return now - max((one for one in times if one is not None), default=now) > self._stale_s

    def _tell_links(self, node: Node) -> list[str]:
        names = [link.name for link in self._network.neighbours[node.name].values()]
        for name in names:
            self._links[name].said = self._links[name].said.with_node(node)
            self.belief.say(self._links[name].said)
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
        monitor.usual_s = {key: max(getattr(link, key) for link in links) for key in LIFETIMES}
        return monitor

"""What the engine knows about all links."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from apcd.core.engine.estimation.link import LinkMonitor, LinkStatus, Reading
from apcd.core.engine.estimation.metrics import limits
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.link import Link
from apcd.core.network.topology import Network


class LinkTable:
    def __init__(self, network: Network, policy: ReplanPolicy) -> None:
        self.newest: dict[str, Link] = {}
        self.changed: dict[str, None] = {}
        """The links with samples that no request has been told of."""
        self._monitors: dict[str, LinkMonitor] = {}
        self._expected_since: dict[str, float] = {}
        self.configure(network, policy)

    def configure(self, network: Network, policy: ReplanPolicy) -> None:
        """What telemetry reported stays, for links that still join the same nodes."""
        monitors = {}
        for name, link in network.links.items():
            if name in self._monitors and set(self.newest[name].nodes) == set(link.nodes):
                monitors[name] = self._monitors[name]
                monitors[name].reconfigure(link, policy.smoothing_s)
            else:
                monitors[name] = LinkMonitor(link, policy.smoothing_s)
        self._network, self._monitors = network, monitors
        self._limits, self._stale_s = limits(policy.thresholds), policy.stale_s
        self.newest = {name: monitor.link for name, monitor in monitors.items()}

    def expect_samples(self, now: float) -> None:
        """Links that have never reported count their silence from the first such call."""
        self._expected_since = {name: self._expected_since.get(name, now) for name in self._monitors}

    def observe(
        self, link: str, values: Mapping[str, Any], now: float, ts: float | None, wall: float | None
    ) -> bool:
        monitor = self._monitors.get(link) or self._monitor(link)
        if not monitor.observe(values, now, ts, wall):
            return False
        self.newest[link] = monitor.link
        self.changed[link] = None
        return True

    def restore(self, link: str, values: Mapping[str, Any], stamps: Mapping[str, float]) -> None:
        monitor = self._monitor(link)
        monitor.restore(values, stamps)
        self.newest[link] = monitor.link

    def status(self, link: str, now: float) -> LinkStatus:
        return self._monitor(link).status(now, self.is_stale(link, now))

    def is_stale(self, link: str, now: float) -> bool:
        heard_at = self._monitors[link].heard_at
        return now - (self._expected_since.get(link, now) if heard_at is None else heard_at) > self._stale_s

    def readings(self, links: Iterable[str], now: float) -> dict[str, Reading]:
        return {name: self._monitors[name].reading(now) for name in links if name in self._monitors}

    def movement(self, planned_on: Mapping[str, Reading], now: float, *, raw: bool) -> str | None:
        """What has crossed its threshold, in words. ``raw`` looks at the newest values, unsmoothed."""
        for name, then in planned_on.items():
            monitor = self._monitors[name]
            if (monitor.link is not then.link or then.estimates) and (
                why := monitor.movement(then, now, self._limits, raw=raw)
            ):
                return why
        return None

    def next_quiet(self, links: Iterable[str], now: float) -> float:
        """When silence will next make a doubted value of these links believed."""
        return min([self._monitors[name].next_quiet(now) for name in links], default=math.inf)

    def _monitor(self, link: str) -> LinkMonitor:
        return self._monitors[self._network.link(link).name]

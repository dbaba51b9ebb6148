"""Keeping what links and nodes reported across restarts and reloads."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, Literal

from apcd.core.engine.estimation.sample import METRIC_OF
from apcd.core.engine.estimation.table import LinkTable, SavedBeliefs, SourceStatus
from apcd.core.network.link import Link
from apcd.core.network.node import NODE_METRICS
from apcd.core.network.topology import Network
from apcd.daemon.state.saver import Saver
from apcd.daemon.state.store import Contents, StoredLink, StoredNode
from apcd.protocol.wire.messages import NODE_TIMES
from apcd.trace_file import Sample

Kind = Literal["link", "node"]

_RAW_PAIR = {"f0", "bell"}  # Two ways to say one thing, so an edit of either is an edit of both.


def link_values(link: Link) -> dict[str, Any]:
    """All its metrics, with those that the link only implies filled in."""
    plain = {key: value for key in (*NODE_METRICS, "up") if (value := getattr(link, key)) is not None}
    if link.t1_s == math.inf:
        del plain["t1_s"]
    plain["attempt_s"] = link.attempt_time_s
    return {"loss_db": link.total_loss_db, "f0": link.f0 or link.state[0], "bell": list(link.state), **plain}


def stored_stamps(kept: StoredLink | StoredNode, heard_ts: float | None = None) -> dict[str, float]:
    """An older store has no stamp for what came without ``ts``, but says when it was heard."""
    metrics = (METRIC_OF.get(key, key) for key in kept.reported)
    heard = {key: kept.beliefs[key].at if key in kept.beliefs else heard_ts for key in metrics}
    return {key: ts for key, ts in heard.items() if ts is not None} | kept.stamps


class ReportedValues:
    """The later word wins: a reported value holds until the config's value of that metric is edited."""

    def __init__(self, table: LinkTable, network: Network, stored: Contents, saver: Saver) -> None:
        self.network = network
        self.unsaved: dict[Kind, dict[str, None]] = {"link": {}, "node": {}}
        """Those that have had a sample since they were saved, oldest first."""
        self._table = table
        self._saver = saver
        self._heard_ts: dict[str, float | None] = {}
        """When each link last had a sample in an earlier run."""
        for name, node in stored.nodes.items():
            if name in network.neighbours:
                self._restore("node", name, node)
            else:
                self._forget("node", name)
        for name, link in stored.links.items():
            if self._joins(name, link.nodes):
                self._heard_ts[name] = link.heard_ts
                self._restore("link", name, link, link.heard_ts)
            else:
                self._forget("link", name)

    def configure(self, network: Network) -> None:
        """Call after the engine has taken the same network."""
        nodes = {name: self._stored("node", name) for name in self._table.nodes}
        old, self.network = self.network, network
        for name in old.neighbours.keys() - network.neighbours.keys():
            self._forget("node", name)
        for name, kept in nodes.items():
            if self._edited("node", name, kept.configured):
                self._restore("node", name, kept)
        for name, before in old.links.items():
            if not self._joins(name, before.nodes):
                self._heard_ts.pop(name, None)
                self._forget("link", name)
            elif (link := network.links[name]) != before:
                edited = self._edited("link", name, _configured(old, "link", name))
                overridden = edited & with_raw_pair(self._table.status(name, 0.0).reported)
                overridden.discard("bell" if link.bell is None else "f0")
                values = {key: link_values(link)[key] for key in overridden}
                self._table.restore(name, values, {}, SavedBeliefs())
                self.unsaved["link"][name] = None

    def age_s(self, link: str, status: SourceStatus) -> float | None:
        """The time since the link's last sample, in this run or an earlier one."""
        if status.silent_s is None and (heard_ts := self._heard_ts.get(link)) is not None:
            return max(0.0, time.time() - heard_ts)
        return status.silent_s

    def samples(self) -> Iterator[Sample]:
        """Each link and node that telemetry has changed, read only when its turn comes.

        A sample bears its oldest value's stamp, so as to outdate nothing in a trace that the daemon takes.
        """
        for kind in self.unsaved:
            for name in list(self._names(kind)):
                if name in self._names(kind) and (status := self._status(kind, name)).reported:
                    stamp = min(status.stamps.values(), default=None)
                    yield Sample(time.time(), name, status.reported, stamp, kind=kind)
            paused = (name for its_kind, name in self._table.paused if its_kind == kind)
            yield from (Sample(time.time(), name, {"paused": True}, kind=kind) for name in paused)

    def save(self, links: Iterable[str] = (), *, oldest: int | None = None) -> None:
        """Save these links, and so many others or else all, and all nodes."""
        for kind, unsaved in self.unsaved.items():
            for name in [*links, *islice(unsaved, oldest)] if kind == "link" else list(unsaved):
                if name in unsaved:
                    del unsaved[name]
                    self._saver.put(f"{kind}s", name, self._stored(kind, name))

    def _restore(
        self, kind: Kind, name: str, kept: StoredLink | StoredNode, heard_ts: float | None = None
    ) -> None:
        edited = self._edited(kind, name, kept.configured)
        values = {key: value for key, value in kept.reported.items() if key not in edited}
        restore = self._table.restore if kind == "link" else self._table.restore_node
        restore(name, values, stored_stamps(kept, heard_ts), SavedBeliefs(kept.beliefs, _wall_offset()))
        if edited:
            self.unsaved[kind][name] = None

    def _stored(self, kind: Kind, name: str) -> StoredLink | StoredNode:
        status, configured = self._status(kind, name), _configured(self.network, kind, name)
        beliefs = self._table.saved_beliefs(name, _wall_offset(), of_node=kind == "node")
        if kind == "node":
            return StoredNode(status.reported, status.stamps, configured, beliefs)
        heard_ts = None if (age_s := self.age_s(name, status)) is None else time.time() - age_s
        nodes = self.network.links[name].nodes
        return StoredLink(nodes, status.reported, status.stamps, configured, heard_ts, beliefs)

    def _forget(self, kind: Kind, name: str) -> None:
        self.unsaved[kind].pop(name, None)
        self._saver.put(f"{kind}s", name, None)

    def _joins(self, link: str, nodes: Iterable[str]) -> bool:
        return link in self.network.links and set(self.network.links[link].nodes) == set(nodes)

    def _edited(self, kind: Kind, name: str, before: Mapping[str, Any]) -> set[str]:
        configured = _configured(self.network, kind, name)
        return with_raw_pair(key for key, value in configured.items() if before.get(key) != value)

    def _names(self, kind: Kind) -> Iterable[str]:
        return self._table.believed if kind == "link" else self._table.nodes

    def _status(self, kind: Kind, name: str) -> SourceStatus:
        return (self._table.status if kind == "link" else self._table.node_status)(name, time.monotonic())


def _configured(network: Network, kind: Kind, name: str) -> dict[str, Any]:
    if kind == "node":
        return {key: getattr(network.nodes.get(name), key, None) for key in (*NODE_METRICS, *NODE_TIMES)}
    # A loss that the length only implies was not edited when the length was.
    link = network.links[name]
    return link_values(link) | {"loss_db": link.loss_db, "attempt_s": link.attempt_s}


def with_raw_pair(metrics: Iterable[str]) -> set[str]:
    keys = set(metrics)
    return keys | _RAW_PAIR if keys & _RAW_PAIR else keys


def _wall_offset() -> float:
    return time.time() - time.monotonic()

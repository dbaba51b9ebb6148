"""Keeping reported link values across restarts and reloads."""

import time
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any, Literal

from apcd.core.engine.estimation.table import SavedBeliefs, SourceStatus
from apcd.core.engine.machine import Engine
from apcd.core.network.link import Link
from apcd.core.network.topology import Network
from apcd.daemon.state.node_values import NodeValues, stored_stamps, wall_offset
from apcd.daemon.state.saver import Saver
from apcd.daemon.state.store import StoredLink
from apcd.trace_file import Sample


def link_values(link: Link) -> dict[str, Any]:
    """All its metrics, with those that the link only implies filled in."""
    plain = {key: getattr(link, key) for key in ("p1", "p2", "p_meas", "t2_s", "up")}
    return {"loss_db": link.total_loss_db, "f0": link.f0 or link.state[0], "bell": list(link.state), **plain}


class LinkValues:
    """The later word wins: a reported value holds until the config's value of that metric is edited."""

    def __init__(
        self,
        engine: Engine,
        network: Network,
        stored: Mapping[str, StoredLink],
        saver: Saver,
        nodes: NodeValues,
    ) -> None:
        self.nodes = nodes
        self._engine = engine
        self._network = network
        self._saver = saver
        self.unsaved: dict[str, None] = {}
        """The links that have had a sample since they were saved, oldest first."""
        self._heard_ts: dict[str, float] = {}
        """When each link last had a sample in an earlier run."""
        for name, kept in stored.items():
            link = network.links.get(name)
            if link is None or set(link.nodes) != set(kept.nodes):
                saver.put("links", name, None)
                continue
            if kept.heard_ts is not None:
                self._heard_ts[name] = kept.heard_ts
            edited = _edited(kept.configured, link)
            values = {key: value for key, value in kept.reported.items() if key not in edited}
            stamps = stored_stamps(kept, kept.heard_ts)
            engine.restore_link(name, values, stamps, SavedBeliefs(kept.beliefs, wall_offset()))
            if edited:
                self.unsaved[name] = None

    def configure(self, network: Network) -> None:
        """Call after the engine has taken the same network."""
        self.nodes.configure(network)
        old, self._network = self._network, network
        for name, before in old.links.items():
            link = network.links.get(name)
            if link is None or set(link.nodes) != set(before.nodes):
                self._heard_ts.pop(name, None)
                self.unsaved.pop(name, None)
                self._saver.put("links", name, None)
            elif link != before:
                edited = _edited(_configured(before), link) - {"bell" if link.bell is None else "f0"}
                reported = self._reported(name).keys()
                overridden = {k for k in edited if k in reported or (k in _RAW_PAIR and _RAW_PAIR & reported)}
                self._engine.restore_link(name, {key: link_values(link)[key] for key in overridden})
                self.unsaved[name] = None

    def age_s(self, link: str, status: SourceStatus) -> float | None:
        """The time since the link's last sample, in this run or an earlier one."""
        if status.silent_s is None and (heard_ts := self._heard_ts.get(link)) is not None:
            return max(0.0, time.time() - heard_ts)
        return status.silent_s

    def all_reported(self) -> Iterable[Sample]:
        """Each link and node that telemetry has changed, read only when its turn comes."""
        for name in list(self._engine.links):
            if name in self._engine.links:
                yield from _as_sample(name, self._engine.link_status(name, 0.0), "link")
        for name in list(self._engine.reporting_nodes):
            if name in self._engine.reporting_nodes:
                yield from _as_sample(name, self._engine.node_status(name, 0.0), "node")

    def save(self, links: Iterable[str] = (), *, oldest: int = 0) -> None:
        """Save these links, and so many others, and all nodes."""
        self.nodes.save()
        for name in (*links, *islice(self.unsaved, oldest)):
            if name in self.unsaved:
                del self.unsaved[name]
                status, link = self._engine.link_status(name, time.monotonic()), self._network.links[name]
                heard_ts = None if (age_s := self.age_s(name, status)) is None else time.time() - age_s
                beliefs = self._engine.saved_beliefs(name, wall_offset())
                kept = StoredLink(
                    link.nodes, status.reported, status.stamps, _configured(link), heard_ts, beliefs
                )
                self._saver.put("links", name, kept)

    def _reported(self, name: str) -> dict[str, Any]:
        return self._engine.link_status(name, 0.0).reported


_RAW_PAIR = {"f0", "bell"}


def _as_sample(name: str, status: SourceStatus, kind: Literal["link", "node"]) -> Iterable[Sample]:
    """It bears its oldest value's stamp, so as to outdate nothing in a trace that the daemon takes."""
    if status.reported:
        yield Sample(time.time(), name, status.reported, min(status.stamps.values(), default=None), kind=kind)


def _configured(link: Link) -> dict[str, Any]:
    """A loss that the length only implies was not edited when the length was."""
    return link_values(link) | {"loss_db": link.loss_db}


def _edited(before: Mapping[str, Any], link: Link) -> set[str]:
    edited = {key for key, value in _configured(link).items() if before.get(key) != value}
    return edited | _RAW_PAIR if edited & _RAW_PAIR else edited

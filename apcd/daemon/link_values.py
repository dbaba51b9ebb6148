"""Keeping reported link values across restarts and reloads."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from apcd.core.engine.machine import Engine
from apcd.core.link import Link
from apcd.core.network import Network
from apcd.daemon.keeper import Keeper
from apcd.daemon.store import StoredLink


def link_values(link: Link) -> dict[str, Any]:
    """All its metrics, with those that the link only implies filled in."""
    plain = {key: getattr(link, key) for key in ("p1", "p2", "p_meas", "t2_s", "up")}
    return {"loss_db": link.total_loss_db, "f0": link.f0 or link.state[0], "bell": list(link.state), **plain}


class LinkValues:
    """The later word wins: a reported value holds until the config's value of that metric is edited."""

    def __init__(
        self, engine: Engine, network: Network, stored: Mapping[str, StoredLink], keeper: Keeper
    ) -> None:
        self._engine = engine
        self._network = network
        self._keeper = keeper
        self.unsaved: dict[str, None] = {}
        """The links that have had a sample since they were saved, oldest first."""
        for name, kept in stored.items():
            link = network.links.get(name)
            if link is None or set(link.nodes) != set(kept.nodes):
                keeper.put("links", name, None)
                continue
            edited = _edited(kept.configured, link)
            engine.restore_link(
                name, {k: v for k, v in kept.reported.items() if k not in edited}, kept.stamps
            )
            if edited:
                self.unsaved[name] = None

    def configure(self, network: Network) -> None:
        """Call after the engine has taken the same network."""
        old, self._network = self._network, network
        for name, before in old.links.items():
            link = network.links.get(name)
            if link is None:
                self.unsaved.pop(name, None)
                self._keeper.put("links", name, None)
            elif link != before:
                edited = _edited(link_values(before), link) - {"bell" if link.bell is None else "f0"}
                reported = self._reported(name).keys()
                overridden = {k for k in edited if k in reported or (k in _RAW_PAIR and _RAW_PAIR & reported)}
                self._engine.restore_link(name, {key: link_values(link)[key] for key in overridden})
                self.unsaved[name] = None

    def all_reported(self) -> Iterable[tuple[str, dict[str, Any]]]:
        """Each link that telemetry has changed, read only when its turn comes."""
        for name in list(self._engine.links):
            if name in self._engine.links and (values := self._reported(name)):
                yield name, values

    def save(self, links: Iterable[str] = (), *, oldest: int = 0) -> None:
        """Save these links, and so many others."""
        for name in (*links, *islice(self.unsaved, oldest)):
            if name in self.unsaved:
                del self.unsaved[name]
                status, link = self._engine.link_status(name, 0.0), self._network.links[name]
                self._keeper.put(
                    "links", name, StoredLink(link.nodes, status.reported, status.stamps, link_values(link))
                )

    def _reported(self, name: str) -> dict[str, Any]:
        return self._engine.link_status(name, 0.0).reported


_RAW_PAIR = {"f0", "bell"}


def _edited(before: Mapping[str, Any], link: Link) -> set[str]:
    edited = {key for key, value in link_values(link).items() if before.get(key) != value}
    return edited | _RAW_PAIR if edited & _RAW_PAIR else edited

"""Keeping reported node values across restarts and reloads."""

import time
from collections.abc import Mapping
from typing import Any

from apcd.core.engine.estimation.sample import METRIC_OF
from apcd.core.engine.estimation.table import SavedBeliefs
from apcd.core.engine.machine import Engine
from apcd.core.network.node import NODE_METRICS
from apcd.core.network.topology import Network
from apcd.daemon.state.saver import Saver
from apcd.daemon.state.store import StoredLink, StoredNode


def wall_offset() -> float:
    return time.time() - time.monotonic()


def stored_stamps(kept: StoredLink | StoredNode, heard_ts: float | None = None) -> dict[str, float]:
    """An older store has no stamp for what came without ``ts``, but says when it was heard."""
    metrics = (METRIC_OF.get(key, key) for key in kept.reported)
    heard = {key: kept.beliefs[key].at if key in kept.beliefs else heard_ts for key in metrics}
    return {key: ts for key, ts in heard.items() if ts is not None} | kept.stamps


class NodeValues:
    """As for links, a reported value holds until the config's value of that metric is edited."""

    def __init__(
        self, engine: Engine, network: Network, stored: Mapping[str, StoredNode], saver: Saver
    ) -> None:
        self.unsaved: set[str] = set()
        self._engine, self._network, self._saver = engine, network, saver
        self._restore(stored)

    def configure(self, network: Network) -> None:
        """Call after the engine has taken the same network."""
        before = {name: self._stored(name) for name in self._engine.reporting_nodes}
        for name in self._network.neighbours.keys() - network.neighbours.keys():
            self.unsaved.discard(name)
            self._saver.put("nodes", name, None)
        self._network = network
        self._restore(
            {name: kept for name, kept in before.items() if kept.configured != self._configured(name)}
        )

    def save(self) -> None:
        while self.unsaved:
            name = self.unsaved.pop()
            self._saver.put("nodes", name, self._stored(name))

    def _restore(self, stored: Mapping[str, StoredNode]) -> None:
        for name, kept in stored.items():
            if name not in self._network.neighbours:
                self._saver.put("nodes", name, None)
                continue
            configured = self._configured(name)
            values = {
                key: one for key, one in kept.reported.items() if kept.configured[key] == configured[key]
            }
            beliefs = SavedBeliefs(kept.beliefs, wall_offset())
            self._engine.restore_node(name, values, stored_stamps(kept), beliefs)
            if configured != kept.configured:
                self.unsaved.add(name)

    def _stored(self, name: str) -> StoredNode:
        status = self._engine.node_status(name, 0.0)
        beliefs = self._engine.saved_beliefs(name, wall_offset(), of_node=True)
        return StoredNode(status.reported, status.stamps, self._configured(name), beliefs)

    def _configured(self, name: str) -> dict[str, Any]:
        return {key: getattr(self._network.nodes.get(name), key, None) for key in NODE_METRICS}

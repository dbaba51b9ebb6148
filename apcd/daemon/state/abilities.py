"""Keeping what nodes can do while they are away, or each restart of one would change the plans twice."""

from collections.abc import Callable

from apcd.core.engine.machine import Engine
from apcd.daemon.state.saver import Saver
from apcd.daemon.state.store import Contents, StoredAbilities


class KnownAbilities:
    """``poke`` says that the engine has something new to work on."""

    def __init__(self, engine: Engine, stored: Contents, saver: Saver, poke: Callable[[], None]) -> None:
        self._engine, self._saver, self._poke = engine, saver, poke
        # An older store has only what its agents can run.
        of_agents = {node: StoredAbilities(agents[-1].can_run) for node, agents in stored.agents.items()}
        self.by_node = of_agents | stored.abilities
        for node, known in self.by_node.items():
            engine.set_abilities(node, known.device, known.can_run)

    def set(self, node: str, known: StoredAbilities) -> None:
        if known != self.by_node.get(node):
            self.by_node[node] = known
            self._saver.put("abilities", node, known)
            self._engine.set_abilities(node, known.device, known.can_run)
            self._poke()

    def forget(self, node: str) -> bool:
        """Says whether anything was known."""
        self._saver.put("abilities", node, None)
        self._engine.set_abilities(node, None, None)
        return self.by_node.pop(node, None) is not None

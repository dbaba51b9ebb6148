"""Which agents are registered. Free of I/O; ``switch`` has the theory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from apcd.protocol.errors import RefusedError
from apcd.protocol.wire.requests import FindPeers

_MAX_SESSIONS_PER_NODE = 64  # An agent that restarts in a loop must not fill the store.


@dataclass(eq=False)
class Session:
    """One agent process."""

    node: str
    token: str
    superseded: bool = False
    heard: float = 0.0
    expires: float = 0.0
    """When its plans' lifetime ends at the latest."""
    has_spoken: bool = False
    """To this daemon. One from the store may have died."""
    refusals: dict[str, str] = field(default_factory=dict)
    """By path: why it does not run the plan in force."""
    can_run: frozenset[str] = frozenset()
    wants_program: bool = False
    margin_s: float = 0.0
    peering: FindPeers | None = None
    """What it last said of itself, if it has peers."""


class AgentRegistry:
    """``changed`` is told a node's name and all its sessions whenever they need saving."""

    def __init__(self, changed: Callable[[str, tuple[Session, ...]], None]) -> None:
        self._changed = changed
        self._by_node: dict[str, list[Session]] = {}

    def __iter__(self) -> Iterator[Session]:
        return (session for sessions in self._by_node.values() for session in sessions)

    def __contains__(self, node: str) -> bool:
        return node in self._by_node

    def of(self, node: str) -> Iterable[Session]:
        return self._by_node.get(node, ())

    def newest(self, node: str) -> Session:
        return self._by_node[node][-1]

    def can_run(self, node: str) -> frozenset[str]:
        """What all of its agents can run. Of one that listens but has not joined, nothing is known."""
        known = [session.can_run for session in self.of(node)]
        return frozenset.intersection(*known) if known else frozenset()

    def restore(self, session: Session) -> None:
        self._by_node.setdefault(session.node, []).append(session)

    def join(self, node: str, token: str, resume: bool, can_run: Iterable[str] = ()) -> Session:
        """The newest agent of a node takes over. Those before it stay listed until they must have stopped."""
        others = self._by_node.get(node, [])
        if any(session.token == token for session in others):
            return self.current(node, token)
        if resume and not all(session.superseded for session in others):
            raise _superseded(node)
        if len(others) >= _MAX_SESSIONS_PER_NODE:
            raise RefusedError(f"the agent of node {node!r} restarts too often", "busy")
        for session in others:
            session.superseded = True
        session = Session(node, token, can_run=frozenset(can_run))
        self._set(node, [*others, session])
        return session

    def current(self, node: str, token: str) -> Session:
        for session in self.of(node):
            if session.token == token:
                if session.superseded:
                    raise _superseded(node)
                return session
        raise RefusedError(f"this agent of node {node!r} is not registered: join first", "rejoin")

    def drop(self, node: str, is_gone: Callable[[Session], bool]) -> bool:
        """Says whether any session was dropped."""
        sessions = self._by_node.get(node, [])
        remaining = [session for session in sessions if not is_gone(session)]
        if len(remaining) == len(sessions):
            return False
        self._set(node, remaining)
        return True

    def _set(self, node: str, sessions: list[Session]) -> None:
        if sessions:
            self._by_node[node] = sessions
        else:
            del self._by_node[node]
        self._changed(node, tuple(sessions))


def _superseded(node: str) -> RefusedError:
    return RefusedError(f"another agent has taken over node {node!r}", "superseded")

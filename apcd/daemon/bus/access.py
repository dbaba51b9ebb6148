"""Who may do what, and how often."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import zmq

from apcd.protocol.errors import RefusedError
from apcd.settings import Client, DaemonSettings


@dataclass(frozen=True, slots=True)
class Role:
    """What one key may do besides reading. None means all."""

    name: str
    links: frozenset[str] | None = None
    nodes: frozenset[str] | None = None
    admin: bool = True

    def check_link(self, link: str) -> None:
        if self.links is not None and link not in self.links:
            raise RefusedError(f"the key {self.name!r} may not report link {link!r}", "forbidden")

    def check_node(self, *nodes: str) -> None:
        """Any one of them will do."""
        if self.nodes is not None and self.nodes.isdisjoint(nodes):
            names = " or ".join(map(repr, nodes))
            raise RefusedError(f"the key {self.name!r} may not act for node {names}", "forbidden")

    def check_report(self, subject: str, nodes: Iterable[str], links: Iterable[str]) -> None:
        """To report on a node or a path, it must act for one of these nodes, or report all these links."""
        if self.nodes is None or self.links is None:
            return
        if self.nodes.isdisjoint(nodes) and not self.links.issuperset(links):
            raise RefusedError(f"the key {self.name!r} may not report on {subject}", "forbidden")

    def check_admin(self) -> None:
        if not self.admin:
            raise RefusedError(
                f"the key {self.name!r} may not administer: it needs admin = true", "forbidden"
            )


_ANYONE = Role("anyone")


class Access:
    def __init__(self, settings: DaemonSettings) -> None:
        self._secured = settings.key is not None
        self._roles: dict[str, Role] = {}
        self.configure(settings)

    def configure(self, settings: DaemonSettings) -> bool:
        """Says whether a key was revoked."""
        before, self._roles = self._roles, {client.key: _role(client) for client in settings.client}
        return not before.keys() <= self._roles.keys()

    def admits(self, key: str) -> bool:
        return key in self._roles

    def role_of(self, frame: zmq.Frame) -> Role:
        """Asked for every message, because a connection outlives the revocation of its key."""
        if not self._secured:
            return _ANYONE
        try:
            return self._roles[str(frame.get("User-Id"))]
        except (KeyError, zmq.ZMQError):
            raise RefusedError("this key is no longer admitted", "forbidden") from None


class RateLimit:
    """At most ``per_s`` uses of each key in each second."""

    def __init__(self, per_s: float) -> None:
        self.per_s = per_s
        self._second = 0
        self._used: dict[Hashable, int] = {}

    def allows(self, key: Hashable, now: float) -> bool:
        if int(now) != self._second:
            self._second = int(now)
            self._used.clear()
        self._used[key] = used = self._used.get(key, 0) + 1
        return used <= self.per_s


def _role(client: Client) -> Role:
    links, nodes = (None if names == "all" else frozenset(names) for names in (client.links, client.nodes))
    return Role(client.name, links, nodes, client.admin)

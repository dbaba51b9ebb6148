"""One run's numbered messages: sent once, taken once, in any order, and missed if one is lost."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from apcd.protocol.runtime.messages import Beat, PeerMessage, Result, Tested, Wear
from apcd.protocol.runtime.tasks import Scheduler, Scope, Signal

_Kind = Callable[..., Result | Tested]

_MOST_UNCLAIMED = 1024
"""News of a try that was given up is never claimed. News that is merely early is claimed within a round."""


class News(NamedTuple):
    sender: str
    value: int | None
    arrived: float
    pair: str | None = None
    wear: Wear = None


@dataclass(slots=True)
class _Peer:
    heard: float
    sent: int = 0
    received: int = 0
    """All of its messages up to this number are here."""
    ahead: set[int] = field(default_factory=set)
    announced: int = 0
    due: int = 0
    """What it had announced by the last beat."""


class Mail:
    def __init__(
        self, node: str, path: str, run: str, scheduler: Scheduler, send: Callable[[str, PeerMessage], None]
    ) -> None:
        self._node, self._path, self._run = node, path, run
        self._scheduler, self._send = scheduler, send
        self._peers: dict[str, _Peer] = {}
        self._unclaimed: dict[str, deque[News]] = {}
        self._awaited: dict[str, Signal[News]] = {}

    def peer(self, name: str) -> _Peer:
        """From now on the two exchange beats."""
        if name not in self._peers:
            self._peers[name] = _Peer(self._scheduler.now)
        return self._peers[name]

    def post(
        self,
        to: str,
        name: str,
        value: int | None,
        pair: str | None = None,
        wear: Wear = None,
        kind: _Kind = Result,
    ) -> None:
        if to == self._node:
            self.file(to, name, value, wear=wear)
            return
        peer = self.peer(to)
        peer.sent += 1
        about = (
            {"name": name, "value": value}
            | ({"pair": pair} if pair else {})
            | ({"wear": wear} if wear else {})
        )
        self._send(to, kind(sender=self._node, path=self._path, run=self._run, number=peer.sent, **about))

    def is_new(self, message: Beat | Result | Tested) -> bool:
        """Note its arrival, and say whether it brings something that has not come before."""
        peer = self.peer(message.sender)
        peer.heard = self._scheduler.now
        if isinstance(message, Beat):
            peer.announced = max(peer.announced, message.sent)
            return False
        if message.number <= peer.received or message.number in peer.ahead:
            return False
        peer.announced = max(peer.announced, message.number)
        peer.ahead.add(message.number)
        while peer.received + 1 in peer.ahead:
            peer.received += 1
            peer.ahead.remove(peer.received)
        return True

    def file(
        self, sender: str, name: str, value: int | None, pair: str | None = None, wear: Wear = None
    ) -> None:
        news = News(sender, value, self._scheduler.now, pair, wear)
        if awaited := self._awaited.pop(name, None):
            awaited.set(news)
            return
        self._unclaimed.setdefault(name, deque(maxlen=2)).append(news)
        if len(self._unclaimed) > _MOST_UNCLAIMED:
            del self._unclaimed[next(iter(self._unclaimed))]

    async def next(self, scope: Scope, name: str) -> News:
        if waiting := self._unclaimed.get(name):
            if len(waiting) == 1:
                del self._unclaimed[name]
            return waiting.popleft()
        awaited = self._awaited[name] = Signal()
        scope.own(awaited, lambda: self._awaited.pop(name, None))
        news = await awaited
        scope.disown(awaited)
        return news

    async def next_from(self, sender: str, scope: Scope, name: str) -> News:
        while (news := await self.next(scope, name)).sender != sender:
            pass
        return news

    def beat(self, silence_s: float, more: Callable[[str], dict[str, Any]]) -> str | None:
        """Send the beats, each with ``more`` keys for its peer, or say why the run cannot go on."""
        for name, peer in self._peers.items():
            if self._scheduler.now - peer.heard > silence_s:
                return f"node {name!r} fell silent"
            if peer.received < peer.due:
                return f"a message from node {name!r} was lost"
            peer.due = peer.announced
        for name, peer in self._peers.items():
            self._send(
                name, Beat(sender=self._node, path=self._path, run=self._run, sent=peer.sent, **more(name))
            )
        return None

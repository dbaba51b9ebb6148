"""Following the plans in force, without taking part in their changes."""

import logging
import time
from collections import deque
from collections.abc import Iterable
from typing import Self

from apcd.protocol.clients.control import QUEUE_MESSAGES, AsyncControl, receive, subscribe
from apcd.protocol.errors import NoAnswerError, RefusedError
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.wire.framing import HEARTBEAT_TOPIC, decode, topic
from apcd.protocol.wire.messages import Heartbeat, PlanUpdate, SampleEcho
from apcd.protocol.wire.replies import Snapshot
from apcd.protocol.wire.requests import FIRST_PLANS_S, GetSnapshot

_log = logging.getLogger("apcd.subscriber")

_SAMPLE_QUEUE_MESSAGES = 100_000  # A recorder's samples, unlike plans, cannot be fetched again.


class Follower:
    """Yields the plans in force and then each newer one, and with ``samples`` the telemetry as well.

    Entering raises ``NoAnswerError`` if there is no daemon. From then on it outlasts restarts, and repairs
    a missed update by snapshot. ``connected`` is false while the daemon's heartbeats are overdue.
    """

    def __init__(
        self,
        bus: Bus | None = None,
        paths: Iterable[str] | None = None,
        *,
        samples: bool = False,
        timeout_s: float = 5.0,
    ) -> None:
        self._bus = bus or Bus()
        self._paths = None if paths is None else tuple(paths)
        self._topics = [b"plan/"] if self._paths is None else [topic("plan", path) for path in self._paths]
        self._topics += [HEARTBEAT_TOPIC, b"sample/"] if samples else [HEARTBEAT_TOPIC]
        self._queue_messages = _SAMPLE_QUEUE_MESSAGES if samples else QUEUE_MESSAGES
        self._timeout_s = self._lifetime_s = timeout_s
        self._control = AsyncControl(self._bus)
        self._ready: deque[PlanUpdate | SampleEcho] = deque()
        self._seen: dict[str, int] = {}
        self._epoch = ""
        self._heard_at = 0.0
        self.plans: dict[str, PlanUpdate] = {}
        self.connected = False

    async def __aenter__(self) -> Self:
        self._subscribe()
        try:
            # An empty snapshot is never held back, so an absent daemon shows within the usual time.
            await self._control.call(GetSnapshot(paths=()), Snapshot, self._timeout_s)
            await self._take_snapshot(FIRST_PLANS_S + self._timeout_s)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._socket.close()
        self._control.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> PlanUpdate | SampleEcho:
        while not self._ready:
            # Counted from the last message, since the caller may cancel this wait again and again.
            if frames := await receive(self._socket, self._heard_at + self._lifetime_s - time.monotonic()):
                self._heard_at = time.monotonic()
                await self._take(frames[0], frames[-1])
            else:
                if self.connected:
                    _log.warning("no heartbeat from %s for %g s", self._bus.plans, self._lifetime_s)
                self.connected = False
                self._socket.close()
                self._subscribe()
        return self._ready.popleft()

    def _subscribe(self) -> None:
        self._socket = subscribe(self._bus, self._topics, self._queue_messages)
        self._heard_at = time.monotonic()

    async def _take(self, subject: bytes, body: bytes) -> None:
        if subject.startswith(b"sample/"):
            self._ready.append(decode(body, SampleEcho))
        elif subject != HEARTBEAT_TOPIC:
            self._take_plan(decode(body, PlanUpdate))
        elif self._is_behind(decode(body, Heartbeat)):
            try:
                await self._take_snapshot(self._timeout_s)
            except (NoAnswerError, RefusedError) as error:
                _log.warning("cannot repair a missed update yet: %s", error)

    def _is_behind(self, heartbeat: Heartbeat) -> bool:
        self.connected = True
        self._lifetime_s = heartbeat.lifetime_s
        wanted = heartbeat.versions.keys() if self._paths is None else heartbeat.versions.keys() & self._paths
        return (
            heartbeat.epoch != self._epoch
            or not self.plans.keys() <= wanted
            or any(heartbeat.versions[path] > self._seen.get(path, 0) for path in wanted)
        )

    def _take_plan(self, update: PlanUpdate) -> None:
        if update.version <= self._seen.get(update.path, 0):
            return
        self._seen[update.path] = update.version
        if update.plan is None:
            self.plans.pop(update.path, None)
        else:
            self.plans[update.path] = update
        self._ready.append(update)

    async def _take_snapshot(self, timeout_s: float) -> None:
        snapshot = await self._control.call(GetSnapshot(paths=self._paths), Snapshot, timeout_s)
        self.connected = True
        for path in self.plans.keys() - {update.path for update in snapshot.plans}:
            version = self.plans[path].version + 1
            self._take_plan(PlanUpdate(path=path, version=version, plan=None, why="removed", ts=time.time()))
        if snapshot.epoch != self._epoch:
            # A daemon whose state folder was replaced counts from 1 again.
            self._epoch = snapshot.epoch
            self._seen = {one.path: one.version for one in snapshot.plans if one == self.plans.get(one.path)}
        for update in snapshot.plans:
            self._take_plan(update)


class PlanSubscriber(Follower):
    """Yields the plans in force, of all paths or of ``paths``, and then each newer one.

    ``plans`` holds the latest by path. Subscribing does not register an agent, so no switch waits for it.
    """

    def __init__(
        self, bus: Bus | None = None, paths: Iterable[str] | None = None, *, timeout_s: float = 5.0
    ) -> None:
        super().__init__(bus, paths, timeout_s=timeout_s)

    async def __anext__(self) -> PlanUpdate:
        while not isinstance(update := await super().__anext__(), PlanUpdate):
            pass
        return update

"""What the page knows of a daemon, kept up to date through the control socket."""

import asyncio
import contextlib
import time
from typing import NamedTuple

import msgspec

from apcd.protocol.clients.control import AsyncControl
from apcd.protocol.errors import BusError
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Alternative
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.wire import replies, requests
from apcd.tools.view.layout import Layout, lay_out
from apcd.tools.view.readings import Readings

_POLL_S = 1.0  # The page asks as often.
_CHANGES_SHOWN = 50  # As many as a table has rows.

_TIMEOUT_S = 3.0  # The page soon says that the daemon is gone.
_FRONTIER_TIMEOUT_S = 120.0  # A search may wait behind the daemon's own.
_FRONTIER_LIFETIME_S = 10.0
"""A frontier costs the daemon a search."""


class Frontier(NamedTuple):
    points: tuple[Alternative, ...] = ()
    failure: str | None = None
    steps_version: int | None = None
    at: float = 0.0


class Mirror:
    """While the daemon is gone it keeps the last state, and ``failure`` says why."""

    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.status: replies.Status | None = None
        self.heard_ts = 0.0
        self.failure: str | None = None
        self.paths: dict[str, replies.PathStatus] = {}
        self.plans: dict[str, AnyPlan] = {}
        self.readings: dict[str, Readings] = {}
        self.layout = Layout((), {}, 1.0)
        self._versions: dict[str, int] = {}
        self._frontiers: dict[str, Frontier] = {}
        self._changes: dict[str, tuple[replies.Change, ...]] = {}
        self._wanted_frontier: asyncio.Queue[str] = asyncio.Queue(maxsize=1)

    async def follow(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._poll())
            tasks.create_task(self._fetch_frontiers())

    async def _poll(self) -> None:
        with contextlib.closing(AsyncControl(self.bus)) as control:
            while True:
                try:
                    await self._refresh(control)
                except (BusError, msgspec.ValidationError) as error:
                    self.failure = str(error)
                    for readings in self.readings.values():
                        readings.take(self.heard_ts + _POLL_S, None)
                await asyncio.sleep(_POLL_S)

    async def _refresh(self, control: AsyncControl) -> None:
        status = await control.call(requests.GetStatus(), replies.Status, _TIMEOUT_S)
        if self.status and status.epoch != self.status.epoch:
            self._versions.clear()
        paths = {one.path: one for one in status.paths}
        newer = tuple(name for name, one in paths.items() if one.version != self._versions.get(name))
        snapshot = await control.call(requests.GetSnapshot(paths=newer), replies.Snapshot, _TIMEOUT_S)
        edges = tuple((link.nodes[0], link.nodes[1]) for link in status.links if link.nodes)
        if edges != self.layout.edges:
            self.layout = await asyncio.to_thread(lay_out, edges)
        for update in snapshot.plans:
            self.plans[update.path] = msgspec.convert(update.plan, AnyPlan)
            self._versions[update.path] = update.version
        self.status, self.paths, self.heard_ts, self.failure = status, paths, time.time(), None
        for table in (self.plans, self.readings, self._versions, self._frontiers, self._changes):
            for name in table.keys() - paths.keys():
                del table[name]
        for name, path in paths.items():
            self.readings.setdefault(name, Readings()).take(self.heard_ts, path)

    async def changes(self, path: str) -> tuple[replies.Change, ...]:
        """Oldest first. If the daemon does not answer, those that it gave last."""
        if not self.failure:
            request = requests.GetHistory(path=path, limit=_CHANGES_SHOWN)
            with contextlib.suppress(BusError), contextlib.closing(AsyncControl(self.bus)) as control:
                self._changes[path] = (await control.call(request, replies.History, _TIMEOUT_S)).changes
        return self._changes.get(path, ())

    def frontier(self, path: str) -> Frontier | None:
        """The last that was fetched. If that is out of date, another is asked for."""
        known = self._frontiers.get(path)
        if not self.failure and not self._is_fresh(path):
            with contextlib.suppress(asyncio.QueueFull):
                self._wanted_frontier.put_nowait(path)
        return known

    def _is_fresh(self, path: str) -> bool:
        known = self._frontiers.get(path)
        if known is None or known.steps_version != self.paths[path].steps_version:
            return False
        return time.monotonic() - known.at < _FRONTIER_LIFETIME_S

    async def _fetch_frontiers(self) -> None:
        with contextlib.closing(AsyncControl(self.bus)) as control:
            while True:
                path = await self._wanted_frontier.get()
                if path not in self.paths or self._is_fresh(path):
                    continue
                version, failure = self.paths[path].steps_version, None
                points: tuple[Alternative, ...] = ()
                try:
                    request = requests.GetFrontier(path=path)
                    reply = await control.call(request, replies.Frontier, _FRONTIER_TIMEOUT_S)
                    points = msgspec.convert(reply.points, tuple[Alternative, ...])
                except (BusError, msgspec.ValidationError) as error:
                    failure = str(error)
                self._frontiers[path] = Frontier(points, failure, version, time.monotonic())

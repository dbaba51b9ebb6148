"""What the page knows of a daemon, kept up to date through the control socket."""

import asyncio
import contextlib
import time
from collections.abc import Hashable
from typing import Any

import msgspec

from apcd.protocol.clients.control import AsyncControl
from apcd.protocol.errors import BusError
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.wire import replies, requests
from apcd.protocol.wire.framing import Body
from apcd.tools.view.layout import Layout, lay_out

_POLL_S = 1.0  # The page asks as often.
_TIMEOUT_S = 3.0  # The page soon says that the daemon is gone.
_PATIENCE_S = 120.0  # A frontier's search may wait behind the daemon's own.
_REST = 20  # A question rests this many times as long as it took, so an open page costs the daemon little.
_LONGEST_REST_S = 30.0  # An answer that nobody has wanted for as long again is dropped.


class Mirror:
    """While the daemon is gone it keeps the last state, and ``failure`` says why."""

    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.status: replies.Status | None = None
        self.heard_ts = 0.0
        self.failure: str | None = None
        self.paths: dict[str, replies.PathStatus] = {}
        self.plans: dict[str, AnyPlan] = {}
        self.layout = Layout((), {}, 1.0)
        self._versions: dict[str, int] = {}
        self._answers: dict[Hashable, tuple[float, Any]] = {}
        self._asking: dict[type, asyncio.Task[None]] = {}

    async def follow(self) -> None:
        with contextlib.closing(AsyncControl(self.bus)) as control, contextlib.ExitStack() as ending:
            ending.callback(self._give_up)
            while True:
                try:
                    await self._refresh(control)
                except (BusError, msgspec.ValidationError) as error:
                    self.failure = str(error)
                    self._give_up()
                await asyncio.sleep(_POLL_S)

    async def _refresh(self, control: AsyncControl) -> None:
        status = await control.call(requests.GetStatus(), replies.Status, _TIMEOUT_S)
        if self.status and status.epoch != self.status.epoch:
            self._versions.clear()
            self._give_up()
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
        for name in self.plans.keys() - paths.keys():
            del self.plans[name], self._versions[name]
        oldest = time.monotonic() - _LONGEST_REST_S
        self._answers = {key: one for key, one in self._answers.items() if one[0] > oldest}

    async def ask(
        self, request: requests.Request, reply: type[Body], *, wait_s: float = _POLL_S, about: Hashable = None
    ) -> Body | str:
        """The last answer, or why there is none. An old one is asked for again, one of a kind at a time."""
        key = (request, about)
        is_due = self._answers.get(key, (0.0,))[0] <= time.monotonic()
        if is_due and not self.failure and (reply not in self._asking or self._asking[reply].done()):
            self._asking[reply] = asyncio.create_task(self._fetch(key, request, reply))
            await asyncio.wait([self._asking[reply]], timeout=wait_s)
        answer: Body | str = self._answers.get(key, (0.0, "Asking the daemon…"))[1]
        return answer

    async def _fetch(self, key: Hashable, request: requests.Request, reply: type[Body]) -> None:
        start = time.monotonic()
        answer: Body | str
        try:
            with contextlib.closing(AsyncControl(self.bus)) as control:
                answer = await control.call(request, reply, _PATIENCE_S)
        except BusError as error:
            answer = f"This cannot be shown: {error}."
        now = time.monotonic()
        self._answers[key] = (now + min(_POLL_S + _REST * (now - start), _LONGEST_REST_S), answer)

    def _give_up(self) -> None:
        """No answer comes from a daemon that has hung or was replaced."""
        for task in self._asking.values():
            task.cancel()

"""The links and nodes that an operator has taken out, until they are resumed or their time is up."""

import time
from collections.abc import Callable

from apcd.core.engine.machine import Engine
from apcd.daemon.state.saver import Saver
from apcd.errors import InputError
from apcd.protocol.wire.replies import PauseStatus
from apcd.trace_file import Sample


class Pauses:
    """Each change is a sample, which ``record`` gets, so that a replay makes the same change."""

    def __init__(
        self, engine: Engine, stored: dict[str, PauseStatus], saver: Saver, record: Callable[[Sample], None]
    ) -> None:
        self._engine, self._saver, self._record = engine, saver, record
        self.current = stored
        for one in list(filter(self._exists, stored.values())):
            self.begin(one)
        self.tick()

    def begin(self, pause: PauseStatus) -> None:
        self._tell(pause, is_paused=True)
        self.current[key := f"{pause.kind}/{pause.name}"] = pause
        self._saver.put("pauses", key, pause)

    def end(self, kind: str, name: str) -> None:
        if (pause := self.current.pop(key := f"{kind}/{name}", None)) is None:
            raise InputError(f"{kind} {name!r} is not paused")
        self._saver.put("pauses", key, None)
        if self._exists(pause):
            self._tell(pause, is_paused=False)

    def tick(self) -> None:
        """The end is on the wall clock, since it must outlast a restart."""
        for one in list(self.current.values()):
            if not self._exists(one) or (one.until_ts is not None and time.time() >= one.until_ts):
                self.end(one.kind, one.name)

    def _tell(self, pause: PauseStatus, *, is_paused: bool) -> None:
        sample = Sample(time.time(), pause.name, {"paused": is_paused}, kind=pause.kind)
        self._engine.observe(pause.name, sample.values, time.monotonic(), of_node=pause.kind == "node")
        self._record(sample)

    def _exists(self, pause: PauseStatus) -> bool:
        network = self._engine.setup.router.network
        return pause.name in (network.links if pause.kind == "link" else network.neighbours)

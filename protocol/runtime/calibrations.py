"""Which of a node's links are calibrating, by the daemon's windows or by the device's own word."""

import math
from collections.abc import Callable
from functools import partial

from apcd.protocol.plans.plan import Turns
from apcd.protocol.runtime.qubits import Qubits
from apcd.protocol.wire.clock import DaemonClock


class Calibrations:
    """``changed`` must call ``keep``, and end the runs on ``links``."""

    def __init__(self, qubits: Qubits, clock: DaemonClock, changed: Callable[[], None]) -> None:
        self._qubits, self._clock, self._changed = qubits, clock, changed
        self.windows: dict[str, Turns] = {}
        self.links: set[str] = set()
        self._began: dict[str, float] = {}
        self._waiting: dict[str, float] = {}
        """For the device to let go of what was given up. Each has the length of its window."""
        self._called: set[str] = set()
        self._unasked: set[str] = set()
        self._busy_until = -math.inf

    @property
    def busy_until(self) -> float:
        """Until then, any call may be slow."""
        return math.inf if self._unasked else self._busy_until

    def keep(self, now: float) -> float:
        """Says when to call it again."""
        self.links, again = self._called | self._unasked, math.inf
        for link, window in self.windows.items():
            (start, end), last = self._clock.turn(window, now), self._began.get(link)
            due = start
            if last is not None:  # A window that has moved must not make the link wait longer.
                due = min(last + window.cycle_s, start if last < start - (end - start) / 2 else math.inf)
            if now >= due and link not in self._called:
                self._began[link], self._waiting[link] = now, end - start
                self._called.add(link)
            if now >= min(start, due):
                self.links.add(link)
            again = min(again, *(time for time in (start, end, due) if time > now))
        return again

    def admit(self, now: float) -> None:
        while self._waiting and self._qubits.settled:
            link, seconds = self._waiting.popitem()
            self._busy_until = max(self._busy_until, now + seconds)
            self._qubits.start("calibrate", (link,), partial(self._returned, link))

    def _returned(self, link: str, _: object) -> None:
        self._called.remove(link)
        self._changed()

    def say(self, link: str, is_calibrating: bool) -> None:
        """The device's word."""
        (self._unasked.add if is_calibrating else self._unasked.discard)(link)
        self._busy_until = max(self._busy_until, self._qubits.scheduler.now)
        self._changed()

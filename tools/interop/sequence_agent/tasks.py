"""Coroutines on SeQUeNCe's timeline. A task is a generator that yields the signals it waits for."""

from collections.abc import Callable, Generator
from typing import Any, TypeVar

from sequence.kernel.event import Event
from sequence.kernel.process import Process

_PS_PER_S = 1e12

Result = TypeVar("Result")


class Signal:
    """Happens once."""

    def __init__(self, timeline: Any) -> None:
        self.timeline = timeline
        self.happened = False
        self.value: Any = None
        self.waiter: Callable[[], None] | None = None

    def set(self, value: object = None) -> None:
        self.happened, self.value = True, value
        # SeQUeNCe's protocols report from the middle of their work, so the waiter goes on in a later event.
        self.timeline.schedule(Event(self.timeline.now(), Process(self, "wake", [])))

    def wake(self) -> None:
        if self.waiter is not None:
            self.waiter()


Work = Generator[tuple[Signal, ...], None, Result]
"""Goes on when any of the signals that it yields has happened."""


class Task(Signal):
    """Starts at once, and happens when its work returns."""

    def __init__(self, timeline: Any, work: Work[Any]) -> None:
        super().__init__(timeline)
        self._work = work
        self._awaited: tuple[Signal, ...] = ()
        self._advance()

    def cancel(self) -> None:
        self._stop_waiting()
        self._work.close()

    def _advance(self) -> None:
        self._stop_waiting()
        try:
            self._awaited = next(self._work)
        except StopIteration as end:
            self.set(end.value)
        for signal in self._awaited:
            signal.waiter = self._advance

    def _stop_waiting(self) -> None:
        for signal in self._awaited:
            signal.waiter = None
        self._awaited = ()


def timer(timeline: Any, seconds: float) -> Signal:
    signal = Signal(timeline)
    timeline.schedule(Event(timeline.now() + round(seconds * _PS_PER_S), Process(signal, "set", [])))
    return signal


def sleep(timeline: Any, seconds: float) -> Work[None]:
    if seconds > 0:
        yield (timer(timeline, seconds),)


def all_of(*signals: Signal) -> Work[None]:
    for signal in signals:
        if not signal.happened:
            yield (signal,)


def seconds_now(timeline: Any) -> float:
    return float(timeline.now() / _PS_PER_S)

"""The daemon's log: JSON or text on standard error, with repeats held back."""

import contextlib
import logging
import queue
import sys
import threading
import time
from collections import Counter
from typing import Any

import structlog
from structlog.typing import EventDict

from apcd.settings import DaemonSettings
from apcd.terminal import printable

_WINDOW_S = 10.0  # Repeats are counted over this long, and then summed up in a line.
_PER_SUBJECT = 10  # So that one faulty link does not crowd out the others.
_PER_EVENT = 200  # So that a fault of all links does not fill the disk.
_QUEUE_LINES = 10_000  # Bounds the memory that a stalled reader costs.
_PATIENCE_AT_EXIT_S = 0.2  # A stalled reader must not hold up a stop.
_SUBJECTS = ("path", "link", "node", "client")
_NEVER_HELD_BACK = {"reloaded", "reload failed", "repeats held back"}


class Log:
    """Lines are written by a thread, so a reader that stalls costs lines and never stalls the daemon."""

    def __init__(self, settings: DaemonSettings) -> None:
        self._lines: queue.Queue[str | None] = queue.Queue(_QUEUE_LINES)
        self._seen: Counter[object] = Counter()
        self._held_back: Counter[str] = Counter()
        self._window_end = time.monotonic() + _WINDOW_S
        self._writer = threading.Thread(target=self._write, name="apcd-log", daemon=True)
        self._writer.start()
        logging.basicConfig(level=logging.WARNING, handlers=[_LibraryHandler()], force=True)
        logging.captureWarnings(True)
        self.configure(settings)

    def configure(self, settings: DaemonSettings) -> None:
        terminal = sys.stderr.isatty()
        render: list[Any] = [structlog.processors.JSONRenderer()]
        if settings.log_format == "text" or (settings.log_format == "auto" and terminal):
            render = [
                _as_text,
                structlog.dev.ConsoleRenderer(colors=terminal, sort_keys=False, pad_event_to=18),
            ]
        structlog.configure(
            processors=[
                self._limit_repeats,
                structlog.processors.add_log_level,
                structlog.processors.TimeStamper(fmt="iso"),
                structlog.processors.format_exc_info,
                *render,
            ],
            wrapper_class=structlog.make_filtering_bound_logger(settings.log_level),
            logger_factory=lambda *_: self,
        )

    def msg(self, line: str) -> None:
        try:
            self._lines.put_nowait(line)
        except queue.Full:
            self._held_back["any, while the log was not read"] += 1

    debug = info = warning = error = critical = msg

    def tick(self, now: float) -> None:
        if now >= self._window_end:
            self._window_end = now + _WINDOW_S
            self._end_window()

    def close(self) -> None:
        self._end_window()
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(None)
        self._writer.join(_PATIENCE_AT_EXIT_S)

    def _end_window(self) -> None:
        held_back, self._held_back, self._seen = self._held_back, Counter(), Counter()
        for event, count in held_back.items():
            structlog.get_logger().warning("repeats held back", of=event, count=count)

    def _limit_repeats(self, _logger: object, _level: str, record: EventDict) -> EventDict:
        event = record["event"]
        if event in _NEVER_HELD_BACK:
            return record
        subject = (event, *map(record.get, _SUBJECTS))
        if self._seen[event] >= _PER_EVENT or self._seen[subject] >= _PER_SUBJECT:
            self._held_back[event] += 1
            raise structlog.DropEvent
        self._seen.update((event, subject))
        return record

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            with contextlib.suppress(OSError):
                sys.stderr.write(line + "\n")
                sys.stderr.flush()


class _LibraryHandler(logging.Handler):
    """What asyncio, APScheduler and warnings have to say."""

    def emit(self, record: logging.LogRecord) -> None:
        log = structlog.get_logger()
        write = log.error if record.levelno >= logging.ERROR else log.warning
        write("library message", library=record.name, message=record.getMessage(), exc_info=record.exc_info)


def _as_text(_logger: object, _level: str, record: EventDict) -> EventDict:
    """Names come from users, and must not steer a terminal or forge a line."""
    for key, value in record.items():
        if key == "exception":
            record[key] = "\n".join(printable(line) for line in value.split("\n"))
        elif isinstance(value, str):
            record[key] = printable(value)
    return record

"""The telemetry socket.

Every message is checked. In a flood, one that the next for its link outdates within a moment is not shown
to the engine, unless it is being recorded: catching up matters more than a value that is already gone.
"""

import math
import time
from collections.abc import Iterator
from itertools import islice
from operator import attrgetter

import structlog
import zmq
from msgspec import UNSET

from apcd.core.engine.machine import Engine
from apcd.core.validation.errors import InputError
from apcd.daemon.bus.access import Access, RateLimit
from apcd.daemon.bus.publisher import PlanPublisher, Publication
from apcd.daemon.planning.excess import Excess
from apcd.daemon.process.counters import Counters
from apcd.daemon.state.link_values import LinkValues
from apcd.daemon.state.recorder import Recorder
from apcd.protocol.errors import BusError, RefusedError
from apcd.protocol.framing import decode_telemetry, encode, topic
from apcd.protocol.messages import SampleEcho, Telemetry
from apcd.trace_file import Sample

_LINKS_PER_BATCH = 20
_SHOWN_BYTES = 256
_MAX_MERGED_LINKS = 1024
_PROBLEM_S = 60.0

_bytes_of = attrgetter("bytes")
_log = structlog.get_logger()


class TelemetryReceiver:
    def __init__(
        self,
        engine: Engine,
        links: LinkValues,
        access: Access,
        publisher: PlanPublisher,
        recorder: Recorder | None,
        counters: Counters,
        max_samples_per_s: float,
    ) -> None:
        self.rate = RateLimit(max_samples_per_s)
        self._engine = engine
        self._links = links
        self._access = access
        self._publisher = publisher
        self._recorder = recorder
        self._counts = counters.counts
        self._merged: dict[str, tuple[Telemetry, tuple[bool, ...], int]] = {}
        self._merging = False
        self._excess = Excess()
        self._released_second = 0
        self._last_refusal = ""
        self._refused_at = -math.inf

    def take(self, frames: list[zmq.Frame]) -> None:
        """Accept one message, or refuse it whole."""
        role = None
        try:
            role = self._access.role_of(frames[0])
            message = decode_telemetry([*map(_bytes_of, frames)])
            if message.link not in self._engine.links:  # The engine would spend milliseconds on a suggestion.
                raise RefusedError("the config has no such link")
            role.check_link(message.link)
        except BusError as error:
            self._refuse(error, _named_link(frames[0]), role.name if role else None)
            return
        if self.rate.allows(role.name, time.monotonic()):
            if self._excess.by_link:
                self._release(message.link)
            self._accept(message)
        elif self._excess.keep(message):
            limit = f"more than max_samples_per_s, which is {self.rate.per_s:g}; the newest values are kept"
            self._refuse(RefusedError(limit), message.link, role.name)

    def tick(self, now: float) -> None:
        """Samples beyond the rate limit are taken once a second."""
        if self._excess.by_link and int(now) != self._released_second:
            self._released_second = int(now)
            self.flush()

    def flush(self) -> None:
        """Show the engine all that is held back."""
        for link in list(self._excess.by_link):
            self._release(link)
        self.end_batch(flooded=False)

    def problem(self, now: float) -> str | None:
        """Senders get no reply, so the status tells of a refusal for a while."""
        return self._last_refusal if now < self._refused_at + _PROBLEM_S else None

    def _release(self, link: str) -> None:
        for message in self._excess.take(link):
            self._accept(message)

    def _accept(self, message: Telemetry) -> None:
        if self._merging:
            self._merge(message)
        else:
            self._apply(message, 1)

    def end_batch(self, flooded: bool) -> None:
        """While the flood lasts, the links take turns."""
        self._merging = flooded and not (self._recorder or self._publisher.sample_prefixes)
        due = max(_LINKS_PER_BATCH, len(self._merged) - _MAX_MERGED_LINKS) if self._merging else None
        for link in list(islice(self._merged, due)):
            message, _, count = self._merged.pop(link)
            self._apply(message, count)

    def _merge(self, message: Telemetry) -> None:
        shape, count = _shape(message), 0
        if held := self._merged.get(message.link):
            earlier, its_shape, count = held
            in_order = message.ts is None or (earlier.ts or 0.0) < message.ts <= time.time()
            if shape != its_shape or not in_order:
                self._apply(earlier, count)
                count = 0
        self._merged[message.link] = (message, shape, count + 1)

    def _apply(self, message: Telemetry, count: int) -> None:
        """``count`` is how many messages it stands for."""
        link, values, wall = message.link, message.values, time.time()
        try:
            is_news = self._engine.observe(link, values, time.monotonic(), message.ts, wall)
        except InputError as error:
            self._refuse(error, link, None)
            return
        self._counts["samples_taken" if is_news else "samples_ignored"] += count
        if not is_news:
            return
        self._links.unsaved[link] = None
        if self._recorder:
            self._recorder.add(Sample(wall, link, values, message.ts))
        if self._publisher.sample_prefixes:
            number = self._counts["samples_taken"]
            echo = SampleEcho(link=link, received=wall, ts=message.ts, values=values, number=number)
            self._publisher.publish(topic("sample", link), encode(echo))

    def _refuse(self, error: Exception, link: str, client: str | None) -> None:
        self._counts["samples_refused"] += 1
        self._last_refusal, self._refused_at = f"{link}: {error}", time.monotonic()
        _log.warning("telemetry refused", link=link, client=client, error=str(error))

    def retained(self, prefixes: tuple[bytes, ...]) -> Iterator[Publication]:
        """What was reported so far, so that a recording starts from the daemon's values."""
        if wanted := tuple(self._publisher.sample_prefixes.intersection(prefixes)):
            for link, values in self._links.all_reported():
                if (subject := topic("sample", link)).startswith(wanted):
                    yield subject, encode(SampleEcho(link=link, received=time.time(), ts=None, values=values))


def _named_link(subject: zmq.Frame) -> str:
    """The link of the topic, which tells the sender even if the body cannot be read."""
    return subject.bytes[:_SHOWN_BYTES].decode(errors="replace").removeprefix("telemetry/").removesuffix("/")


def _shape(m: Telemetry) -> tuple[bool, ...]:
    """Which keys it lacks. Spelt out, because this runs for every message of a flood."""
    return (
        m.ts is None, m.loss_db is UNSET, m.f0 is UNSET, m.bell is UNSET, m.p1 is UNSET,
        m.p2 is UNSET, m.p_meas is UNSET, m.t2_s is UNSET, m.up is UNSET,
    )  # fmt: skip

"""The telemetry socket."""

import time
from collections.abc import Iterator

import structlog
import zmq

from apcd.core.engine.machine import Engine
from apcd.core.errors import InputError
from apcd.daemon.access import Access, RateLimit
from apcd.daemon.link_values import LinkValues
from apcd.daemon.outlet import Outlet, Publication
from apcd.daemon.recorder import Recorder
from apcd.daemon.tally import Tally
from apcd.protocol.errors import BusError, RefusedError
from apcd.protocol.framing import decode_telemetry, encode, topic
from apcd.protocol.messages import SampleEcho
from apcd.trace_file import Sample

_log = structlog.get_logger()


class Intake:
    def __init__(
        self,
        engine: Engine,
        links: LinkValues,
        access: Access,
        outlet: Outlet,
        recorder: Recorder | None,
        tally: Tally,
        max_samples_per_s: float,
    ) -> None:
        self.rate = RateLimit(max_samples_per_s)
        self._engine = engine
        self._links = links
        self._access = access
        self._outlet = outlet
        self._recorder = recorder
        self._counts = tally.counts

    def take(self, frames: list[zmq.Frame]) -> None:
        """Apply one message, or refuse it whole."""
        now, wall = time.monotonic(), time.time()
        role = link = None
        try:
            role = self._access.role_of(frames[0])
            if not self.rate.allows(role.name, now):
                raise RefusedError(f"more than max_samples_per_s, which is {self.rate.per_s:g}")
            message = decode_telemetry([frame.bytes for frame in frames])
            link, values = message.link, message.values
            if link not in self._engine.links:  # The engine would spend milliseconds on a suggestion.
                raise InputError("the config has no such link")
            role.check_link(link)
            is_news = self._engine.observe(link, values, now, message.ts, wall)
        except (BusError, InputError) as error:
            self._counts["samples_refused"] += 1
            _log.warning("telemetry refused", link=link, client=role and role.name, error=str(error))
            return
        if not is_news:
            self._counts["samples_ignored"] += 1
            return
        self._counts["samples_taken"] += 1
        self._links.unsaved[link] = None
        if self._recorder:
            self._recorder.add(Sample(wall, link, values, message.ts))
        if self._outlet.sample_prefixes:
            number = self._counts["samples_taken"]
            echo = SampleEcho(link=link, received=wall, ts=message.ts, values=values, number=number)
            self._outlet.publish(topic("sample", link), encode(echo))

    def retained(self, prefixes: tuple[bytes, ...]) -> Iterator[Publication]:
        """What was reported so far, so that a recording starts from the daemon's values."""
        if wanted := tuple(self._outlet.sample_prefixes.intersection(prefixes)):
            for link, values in self._links.all_reported():
                if (subject := topic("sample", link)).startswith(wanted):
                    yield subject, encode(SampleEcho(link=link, received=time.time(), ts=None, values=values))

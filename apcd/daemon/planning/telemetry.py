"""The telemetry socket.

Every message is checked. In a flood, plain values that the next for their link outdate within a moment are
not shown to the engine, unless they are being recorded: catching up matters more than a value that is gone.
"""

import time
from collections.abc import Iterator
from itertools import islice
from operator import attrgetter

import structlog
import zmq
from msgspec import UNSET, structs

from apcd.core.engine.machine import Engine
from apcd.daemon.bus.access import Access, RateLimit, Role
from apcd.daemon.bus.publisher import PlanPublisher, Publication
from apcd.daemon.planning.excess import Excess, source
from apcd.daemon.planning.refusals import RefusedTelemetry
from apcd.daemon.planning.reports import Reports
from apcd.daemon.process.counters import Counters
from apcd.daemon.state.recorder import Recorder
from apcd.daemon.state.reported import Kind, ReportedValues
from apcd.errors import InputError
from apcd.protocol.errors import BusError, RefusedError
from apcd.protocol.wire.framing import DELIVERED_PREFIX, decode_delivered, decode_telemetry, encode, topic
from apcd.protocol.wire.messages import NODE_TIMES, SampleEcho, Telemetry
from apcd.trace_file import Sample

_LINKS_PER_BATCH = 20  # More would leave less of a flood's time for reading.
_SHOWN_BYTES = 256  # A topic may be of any length, and goes into the log.
_MAX_MERGED_LINKS = 1024  # With more, a link would wait too long for its turn.

_bytes_of = attrgetter("bytes")
_log = structlog.get_logger()


class TelemetryReceiver:
    def __init__(
        self,
        engine: Engine,
        reported: ReportedValues,
        access: Access,
        publisher: PlanPublisher,
        recorder: Recorder | None,
        counters: Counters,
        max_samples_per_s: float,
        reports: Reports,
    ) -> None:
        self.refusals = RefusedTelemetry()
        self.has_new_times = False
        """Whether a time that programs hold was reported. Whoever takes note clears it."""
        self._reports = reports
        self.rate = RateLimit(max_samples_per_s)
        self._engine = engine
        self._reported = reported
        self._access = access
        self._publisher = publisher
        self._recorder = recorder
        self._counts = counters.counts
        self._merged: dict[str, tuple[Telemetry, tuple[bool, ...], int]] = {}
        self._merging = False
        self._excess = Excess()
        self._released_second = 0

    def take(self, frames: list[zmq.Frame]) -> None:
        """Accept one message, or refuse it whole."""
        role, parts = None, [*map(_bytes_of, frames)]
        try:
            role = self._access.role_of(frames[0])
            if parts[0].startswith(DELIVERED_PREFIX):
                self._take_report(parts, role)
                return
            message = decode_telemetry(parts)
            self._admit(message, role)
        except (BusError, InputError) as error:
            self._refuse(error, _named(parts[0]), role.name if role else None)
            return
        if self.rate.allows(role.name, time.monotonic()):
            if self._excess.by_link:
                self._release(source(message))
            self._accept(message, frames[0])
        elif self._excess.keep(message):
            kept = "the newest values are kept, and counts are added up"
            limit = f"more than max_samples_per_s, which is {self.rate.per_s:g}; {kept}"
            self._refuse(RefusedError(limit), source(message), role.name, until_quiet=True)

    def _admit(self, message: Telemetry, role: Role) -> None:
        """The engine would refuse an unknown name too, but spend milliseconds on a suggestion."""
        if message.link:
            if message.link not in self._engine.links:
                raise RefusedError("the config has no such link")
            role.check_link(message.link)
            if message.probe or message.counts:
                self._reports.check_ready()
        elif at_node := self._reported.network.neighbours.get(message.node):
            role.check_report(
                f"node {message.node!r}", [message.node], (one.name for one in at_node.values())
            )
            if not message.values.keys().isdisjoint(NODE_TIMES):  # A neighbour's key may have all its links.
                role.check_node(message.node)
        else:
            raise RefusedError("the config has no such node")

    def _take_report(self, parts: list[bytes], role: Role) -> None:
        message = decode_delivered(parts)
        if not self.rate.allows(role.name, time.monotonic()):
            raise RefusedError(f"more than max_samples_per_s, which is {self.rate.per_s:g}")
        report = self._reports.take(message, role)
        self.refusals.accepted(_named(parts[0]), ())
        self._counts["samples_taken" if report else "samples_ignored"] += 1
        if report:
            self._counts["reports_taken"] += 1
            self._pass_on(Sample(time.time(), message.path, report, message.ts, kind="path"))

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

    def _release(self, link: str) -> None:
        for message in self._excess.take(link):
            self._accept(message)

    def _accept(self, message: Telemetry, frame: zmq.Frame | None = None) -> None:
        if self._merging and _is_plain(message):
            self._merge(message)
            return
        if held := self._merged.pop(message.link, None):
            self._apply(held[0], held[2])
        self._apply(message, 1, None if frame is None else _connection(frame))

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

    def _apply(self, message: Telemetry, count: int, sender: int | None = None) -> None:
        """``count`` is how many messages it stands for."""
        name, values, wall = message.link or message.node, message.values, time.time()
        kind: Kind = "link" if message.link else "node"
        try:
            is_news = self._engine.observe(
                name, values, time.monotonic(), message.ts, wall, sender, of_node=not message.link
            )
        except InputError as error:
            self._refuse(error, name, None)
            return
        self._counts["samples_taken" if is_news else "samples_ignored"] += count
        if self.refusals.by_name:
            self.refusals.accepted(name, values)
        if not is_news:
            return
        self._reported.unsaved[kind][name] = None
        self.has_new_times |= "attempt_s" in values or "t_store_s" in values
        if self._recorder or self._publisher.sample_prefixes:
            self._pass_on(Sample(wall, name, values, message.ts, kind=kind))

    def record(self, sample: Sample) -> None:
        """One that the daemon has made itself."""
        self._counts["samples_taken"] += 1
        self._pass_on(sample)

    def _pass_on(self, sample: Sample) -> None:
        if self._recorder:
            self._recorder.add(sample)
        if self._publisher.sample_prefixes:
            self._publisher.publish(
                topic("sample", sample.link), _echo(sample, self._counts["samples_taken"])
            )

    def _refuse(self, error: Exception, name: str, client: str | None, *, until_quiet: bool = False) -> None:
        """What is refused ``until_quiet`` is not put right by the samples that are taken meanwhile."""
        self._counts["samples_refused"] += 1
        self.refusals.add(f"{name} (some)" if until_quiet else name, str(error), time.monotonic())
        _log.warning("telemetry refused", link=name, client=client, error=str(error))

    def retained(self, prefixes: tuple[bytes, ...]) -> Iterator[Publication]:
        """What was reported so far, so that a recording starts from the daemon's values."""
        if wanted := tuple(self._publisher.sample_prefixes.intersection(prefixes)):
            for sample in self._reported.samples():
                if (subject := topic("sample", sample.link)).startswith(wanted):
                    yield subject, _echo(sample, 0)


def _echo(sample: Sample, number: int) -> bytes:
    ts, link, values, stamp, _, kind = structs.astuple(sample)
    return encode(SampleEcho(link=link, received=ts, ts=stamp, values=values, number=number, source=kind))


def _named(subject: bytes) -> str:
    """The name in the topic, which tells the sender even if the body cannot be read."""
    return subject[:_SHOWN_BYTES].decode(errors="replace").removeprefix("telemetry/").removesuffix("/")


def _connection(frame: zmq.Frame) -> int | None:
    """Tells senders apart, whether or not they have keys."""
    try:
        return int(frame.get(zmq.SRCFD))
    except zmq.ZMQError:
        return None


def _is_plain(m: Telemetry) -> bool:
    """Counts add up, bases complete one another, and another Bell state is refused. Those are not merged."""
    is_whole = m.qber_x is m.qber_y is m.qber_z is m.as_measured is UNSET and not m.node
    is_whole = is_whole and (m.bell is UNSET or m.bell[0] > 0.5)
    return is_whole and m.f0_sd is m.counts is m.attempts is m.alpha is m.probe is m.attempt_s is UNSET


def _shape(m: Telemetry) -> tuple[bool, ...]:
    """Which keys it lacks. Spelt out, because this runs for every message of a flood."""
    return (
        m.ts is None, m.loss_db is UNSET, m.f0 is UNSET, m.bell is UNSET, m.p1 is UNSET,
        m.p2 is UNSET, m.p_meas is UNSET, m.t2_s is UNSET, m.up is UNSET,
        m.t1_s is UNSET, m.p_meas_0 is UNSET, m.p_meas_1 is UNSET,
    )  # fmt: skip

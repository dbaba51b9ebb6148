"""The daemon's own recording of telemetry and plans."""

import asyncio
from functools import partial

import structlog

from apcd.daemon.process.counters import Counters
from apcd.daemon.process.worker import Worker
from apcd.protocol.wire.messages import PlanUpdate
from apcd.settings import DaemonSettings
from apcd.trace_file import Sample, TraceWriter

_MAX_WAITING = 100_000  # Bounds the memory that a stalled disk costs.

_log = structlog.get_logger()


def open_trace(settings: DaemonSettings) -> TraceWriter | None:
    if settings.record is None:
        return None
    max_bytes = round(settings.record_max_mb * 1e6)
    return TraceWriter(settings.record, max_bytes=max_bytes, keep=settings.record_keep)


class Recorder:
    """Writes on a thread. A slow or full disk costs records, and never stops planning."""

    def __init__(self, writer: TraceWriter, counters: Counters) -> None:
        self.problem: str | None = None
        self._writer = writer
        self._counters = counters
        self._worker = Worker("record")
        self._waiting: list[Sample | PlanUpdate] = []

    def add(self, record: Sample | PlanUpdate) -> None:
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append(record)
        else:
            self._counters.counts["samples_unrecorded"] += isinstance(record, Sample)

    def tick(self) -> None:
        if self._waiting and not self._worker.pending:
            self._flush()

    async def close(self) -> None:
        await asyncio.wait([self._flush()])

    def _flush(self) -> asyncio.Future[None]:
        records, self._waiting = self._waiting, []
        write = self._worker.submit(partial(self._write, records))
        write.add_done_callback(partial(self._written, records))
        return write

    def _write(self, records: list[Sample | PlanUpdate]) -> None:
        for record in records:
            if isinstance(record, Sample):
                self._writer.write_sample(record)
            else:
                self._writer.write_plan(record.ts, record.path, record.version, record.plan, record.why)
        self._writer.flush()

    def _written(self, records: list[Sample | PlanUpdate], write: asyncio.Future[None]) -> None:
        error = write.exception()
        if error:
            self._counters.counts["samples_unrecorded"] += sum(isinstance(one, Sample) for one in records)
            if not self.problem:
                _log.error("cannot record", file=str(self._writer.file), error=str(error))
        self.problem = str(error) if error else None
